"""FRR's pim6d and our daemon, each in turn as the first hop, the RP and the last hop.

pim6d needs ip6mr, which only the slow QEMU guest has. So this test runs only on request:

    scripts/guest --qemu env PIMD_TEST_PIM6D=1 pytest tests/interop/test_frr_pim6d.py
"""

import os
import sys
from contextlib import suppress
from pathlib import Path

import pytest

from netns import LabError
from netns.live import frr
from tests.live.networks import outgoing

pytestmark = [
    pytest.mark.tables,
    pytest.mark.skipif(not os.environ.get("PIMD_TEST_PIM6D"), reason="set PIMD_TEST_PIM6D=1"),
    pytest.mark.timeout(1200),
]

ROUTERS = ["ours1", "frr1", "ours2", "frr2"]  # in a line, each with a host
# Each group's first hop, RP and last hop. An SSM group has no RP.
ROLES = {
    "ff0e::1": ("ours1", "frr1", "ours2"),
    "ff0e::2": ("frr1", "ours2", "frr2"),
    "ff0e::3": ("ours1", "ours2", "frr2"),
    "ff7e:340:2001:db8:255::4": ("frr2", "ours2", "frr1"),  # the RP is embedded
    "ff3e::8000:1": ("ours1", None, "frr2"),
    "ff3e::8000:2": ("frr2", None, "ours1"),
}
COUNT, PPS = 15, 3
LAB = {
    "routers": {name: {"kind": "frr"} if "frr" in name else None for name in ROUTERS},
    "hosts": {f"at-{name}": name for name in ROUTERS},
    "links": [ROUTERS[n : n + 2] for n in range(3)],
    "config": {
        "rp": [
            {"address": "frr1", "groups": ["ff0e::1/128"]},
            {"address": "ours2", "groups": ["ff0e::2/127"]},
        ]
    },
}


def has_join(net, group):
    """Whether the receiver's Join has reached the RP, or for SSM the first hop."""
    first, rp, _ = ROLES[group]
    router = net.plan.nodes[rp or first]
    source = "*" if rp else net.address(f"at-{first}", ipv6=True)
    if router.kind == "pimd":
        return outgoing(net, router.name, source, group)
    joins = frr.query(net.backend._folder.node(router), "pim6d", "show ipv6 pim join")
    return any(source in groups.get(group, ()) for groups in joins.values())


def test_every_packet_arrives_once(lab, monkeypatch, tmp_path):
    monkeypatch.setenv("PIMLAB_FRR", os.environ.get("PIMLAB_FRR", str(Path(sys.prefix, "frr"))))
    net = lab(LAB, out=tmp_path)
    for group, (first, rp, last) in ROLES.items():
        net.join(f"at-{last}", group, None if rp else f"at-{first}")
    net.wait(lambda: all(has_join(net, group) for group in ROLES), "120s")
    for group, (first, _, _) in ROLES.items():
        net.send(f"at-{first}", group, count=COUNT, pps=PPS)
        net.run("1s")

    def has_last_packet(group):
        receiver = f"at-{ROLES[group][2]}"
        flow = net.flow(receiver, group)
        return flow.sent == COUNT and COUNT - 1 not in net.missing(receiver, group)

    with suppress(LabError):  # the assertions below say more
        net.wait(lambda: all(map(has_last_packet, ROLES)), "30s")
    flows = {flow.group: flow for flow in net.result().flows}
    missing = {group: net.missing(flow.receiver, group) for group, flow in flows.items()}
    print(*flows.values(), missing, sep="\n")
    for name in "ours1", "ours2":
        assert not {"bad-checksum", "truncated"} & set(net.show(name, "counters")["dropped"])
    # As the RP, FRR does not forward the packets inside Registers, which are the first ones.
    in_registers = missing.pop("ff0e::1")
    assert in_registers == list(range(len(in_registers)))
    assert len(in_registers) < min(COUNT, net.sent("ours1", "register"))
    assert missing == {group: [] for group in ROLES if group != "ff0e::1"}
    assert [(flow.sent, flow.duplicates) for flow in flows.values()] == [(COUNT, 0)] * len(ROLES)
