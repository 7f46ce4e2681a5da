"""The eBPF plane among other tc filters, and the rules that docs/forwarding.md gives for it."""

import re
from pathlib import Path

import pytest

from pimd.core.io import Forward, Inject
from pimd.forwarding.plane import PlaneError
from pimd.wire.address import parse_address
from tests.forwarding.rig import G, Rig, S, run, udp

pytestmark = pytest.mark.live

PAGE = Path(__file__).parents[2] / "docs" / "forwarding.md"
BLOCKED_GROUP, BLOCKED_SOURCE = parse_address("239.2.1.1"), parse_address("10.9.0.66")


@pytest.fixture
def plane():
    return "ebpf"


def follow_recipe(number):
    section = PAGE.read_text().split("### Firewall\n")[1].split("\n#")[0]
    for line in re.findall(r"```sh\n(.*?)```", section, re.DOTALL)[number].splitlines():
        run(line.replace("dev eth", "dev r"))


@pytest.mark.ipmr  # the guest has act_gact
@pytest.mark.parametrize("before_the_start", [True, False])
def test_the_pages_egress_rules_hold_for_held_forwarded_fragmented_and_injected(before_the_start):
    with Rig("ebpf") as rig:
        run("ip link set dev r1 mtu 600")
        run("ip link set dev r2 mtu 600")
        if before_the_start:
            follow_recipe(0)
        rig.start()
        if not before_the_start:
            follow_recipe(0)
        everything = [1, 2, 3, 3, 4]
        for group, expected in (
            (G, {1: everything, 2: everything}),
            (BLOCKED_GROUP, {2: everything}),
        ):
            rig.send(0, udp(1, group=group))
            rig.upcalls(1)
            rig.set(0, [1, 2], group=group)
            rig.send(0, udp(2, group=group), udp(3, group=group, size=1000))
            rig.upcalls()
            rig.plane.inject(Inject(udp(4, group=group), frozenset(rig.index[1:3])))
            assert rig.numbers() == expected


@pytest.mark.ipmr
def test_the_pages_ingress_rule_keeps_a_source_out_of_registers(rig):
    follow_recipe(1)
    rig.plane.apply([Forward(s, G, rig.entry(0, [1], punt=True)) for s in (S, BLOCKED_SOURCE)])
    rig.send(0, udp(1, source=BLOCKED_SOURCE), udp(2))
    assert [call.source for call in rig.upcalls(1)] == [S]
    assert rig.numbers() == {1: [2]}


@pytest.mark.parametrize(
    "removal",
    ["filter del dev r0 ingress", "filter del dev r0 egress", "qdisc del dev r0 clsact"],
)
def test_a_removed_filter_is_put_back_with_one_warning(rig, removal):
    rig.set(0, [1])
    run(f"tc {removal}")
    with pytest.raises(PlaneError, match=r"^r0: the tc filter .* has been put back$"):
        rig.plane.tick()
    rig.plane.tick()
    rig.send(0, udp(1))
    assert rig.numbers() == {1: [1]}
    assert "pimd_egress" in run("tc filter show dev r0 egress")


def test_under_an_ingress_qdisc_it_forwards_and_says_what_is_missing(rig):
    rig.set(0, [1])
    run("tc qdisc del dev r0 clsact")
    run("tc qdisc add dev r0 ingress")
    with pytest.raises(PlaneError, match="r0: its ingress qdisc has no egress hook"):
        rig.plane.tick()
    rig.plane.tick()
    rig.send(0, udp(1))
    assert rig.numbers() == {1: [1]}
    assert "pimd_egress" not in run("tc filter show dev r0 ingress")

    run("tc qdisc del dev r0 ingress")
    with pytest.raises(PlaneError, match="has been put back"):
        rig.plane.tick()
    assert "pimd_egress" in run("tc filter show dev r0 egress")


def test_a_deleted_device_is_no_cause_for_a_warning(rig):
    run("ip link del dev r3")
    rig.plane.tick()
    rig.stop()
    assert run("tc filter show dev r0 egress") == ""
