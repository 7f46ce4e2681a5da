"""One daemon serves several VRFs. These tests run in the guests, whose kernels have VRFs."""

import pytest

from pimd.forwarding.choose import has_ipmr_tables
from pimd.host.client import ControlError, request
from pimd.wire import pim
from tests.forwarding.rig import run
from tests.live.daemon.dual_stack import PEER_MAC, Wire, batch, events, show, sysctl, udp

pytestmark = pytest.mark.ipmr

RPS = """rp = [
    {address = "10.0.0.1"}, {address = "10.9.9.9", groups = ["239.9.0.0/16"]},
    {address = "2001:db8::1"}, {address = "2001:db8:9::9", groups = ["ff05::/16"]},
]"""
SETTINGS = f"""
ipv6 = true
timers.triggered_hello_delay = "0s"
vrfs.red.{RPS}
vrfs.red.qos.enabled = true
vrfs.blue.{RPS}
"""
# For each family: a source, a host on the second link, a group whose RP is the router, and a group
# whose RP is remote.
FAMILIES = [
    ("10.0.0.9", "10.0.1.9", "239.1.1.1", "239.9.1.1"),
    ("2001:db8::9", "fe80::9", "ff0e::1", "ff05::9"),
]


@pytest.fixture
def wires():
    return 5


def add_vrf(name, table):
    run(f"ip link add name {name} up type vrf table {table}")


def enslave(interface, vrf, subnet):
    """Move an interface to a VRF, or with None out of it, and give it the addresses of a subnet."""
    sysctl(interface, "forwarding", 1)
    batch(
        f"address flush dev {interface}\n"
        f"link set dev {interface} {f'master {vrf}' if vrf else 'nomaster'}\n"
        f"address add 10.0.{subnet}.1/24 dev {interface}\n"
        f"address add 2001:db8:{subnet}::1/64 dev {interface} nodad\n"
        f"address add fe80::1/64 dev {interface} nodad"
    )


def wait_for_interfaces(pimd, vrf, *names):
    def running():
        served = vrf in pimd.show("status")["vrfs"]
        return served and show(pimd, "interfaces", "name", "state", vrf=vrf)

    pimd.until(lambda: running() == 2 * [(name, "up") for name in names])


def join(pimd, vrf, wire):
    for _, host, group, _ in FAMILIES:
        wire.join(host, group)
        expected = (wire.name, group)
        pimd.until(lambda e=expected: e in show(pimd, "groups", "interface", "group", vrf=vrf))


def send(pimd, wire, text, *receivers):
    """Send a packet of each family, and wait until each receiver has both."""
    for source, _, group, _ in FAMILIES:
        wire.send(udp(source, group, text))
    pimd.until(lambda: all(each.texts().count(text) >= 2 for each in receivers))


@pytest.mark.parametrize("plane", ["ebpf", pytest.param("ipmr", marks=pytest.mark.tables)])
def test_two_vrfs_with_the_same_addresses_and_groups_leak_nothing(pimd):
    red_in, red_out, blue_in, blue_out, other = links = [Wire(pimd.rig, n) for n in range(5)]
    add_vrf("red", 10)
    enslave("r0", "red", 0)
    enslave("r1", "red", 1)
    enslave("r4", None, 4)
    pimd.start(SETTINGS, interfaces=5)
    assert [row["vrf"] for row in events(pimd, "vrf-missing")] == ["blue"]
    with pytest.raises(ControlError, match="blue is configured, but does not exist"):
        show(pimd, "routes", vrf="blue")
    with pytest.raises(ControlError, match='no VRF "redd"; did you mean "red"'):
        show(pimd, "routes", vrf="redd")

    add_vrf("blue", 20)
    enslave("r2", "blue", 0)
    enslave("r3", "blue", 1)
    wait_for_interfaces(pimd, "red", "r0", "r1")
    wait_for_interfaces(pimd, "blue", "r2", "r3")
    wait_for_interfaces(pimd, "default", "r4")
    join(pimd, "red", red_out)
    join(pimd, "blue", blue_out)
    send(pimd, red_in, "red", red_out)
    send(pimd, blue_in, "blue", blue_out)
    for neighbor in "10.0.1.2", "fe80::2":
        red_out.hello(neighbor)
    expected = [("red", "10.0.1.2"), ("red", "fe80::2")]
    pimd.until(lambda: show(pimd, "neighbors", "vrf", "address", vrf="all") == expected)

    # Red has routes to the remote RPs. Blue has none, so Linux would use those of the default VRF.
    for vrf, device, gateway in ("vrf red", "r1", "10.0.1.2"), ("", "r4", "10.0.4.2"):
        for via, rp in (gateway, "10.9.9.9"), ("fe80::2", "2001:db8:9::9"):
            run(f"ip route add {rp} via {via} dev {device} {vrf}")
            run(f"ip neighbor replace {via} lladdr {PEER_MAC} dev {device}")
    for source, _, _, group in FAMILIES:
        blue_in.send(udp(source, group, "blue"))
        red_in.send(udp(source, group, "red"))
    pimd.until(lambda: len(red_out.messages(pim.Register)) == 2)
    refused = pimd.until(lambda: len(found := events(pimd, "dropped", vrf="blue")) >= 2 and found)
    assert all("the VRF blue has no route" in row["why"] for row in refused)
    # A Register reaches only the RP of its own VRF.
    for dr, rp, source, group in (
        ("10.0.0.7", "10.0.0.1", "10.0.7.7", "239.1.1.1"),
        ("2001:db8::7", "2001:db8::1", "2001:db8:7::7", "ff0e::1"),
    ):
        blue_in.pim(dr, pim.Register(udp(source, group, "registered")), to=rp)
    pimd.until(lambda: blue_out.texts().count("registered") == 2)

    answer = pimd.command("explain", "ff0e::1", "2001:db8::9", "--vrf", "blue")
    assert "forwarded from r2 to r3" in answer.stdout
    request(pimd.socket, "reserve", group="239.1.1.1", rate="1mbit", vrf="red")
    with pytest.raises(ControlError, match=r"vrfs\.blue: reservations need qos\.enabled"):
        request(pimd.socket, "reserve", group="239.1.1.1", rate="1mbit", vrf="blue")
    assert pimd.show("routes") == []
    assert pimd.show("counters")["received"]["register"] == 0
    assert "wrong-destination" not in pimd.show("counters")["dropped"]

    # An interface moves to the other VRF, and its old VRF is deleted.
    enslave("r3", "red", 3)
    run("ip link del dev blue")
    pimd.until(lambda: pimd.show("status")["vrfs"] == ["default", "red"])
    wait_for_interfaces(pimd, "red", "r0", "r1", "r3")
    for host, group in ("10.0.3.9", "239.1.1.1"), ("fe80::9", "ff0e::1"):
        blue_out.join(host, group)
    pimd.until(lambda: show(pimd, "forwarding", "oifs", vrf="red").count((["r1", "r3"],)) == 2)
    send(pimd, red_in, "moved", red_out, blue_out)

    assert [sorted(wire.texts()) for wire in links] == [
        [],
        ["moved", "moved", "red", "red"],
        [],
        ["blue", "blue", "moved", "moved", "registered", "registered"],
        [],
    ]
    registers = [[m for _, m in wire.messages(pim.Register) if not m.null] for wire in links]
    assert [len(each) for each in registers] == [0, 2, 0, 0, 0]
    assert all(each.packet.rstrip().endswith(b"red") for each in registers[1])
    assert other.messages(pim.JoinPrune) == []


@pytest.mark.parametrize("plane", ["ebpf"])
@pytest.mark.parametrize("wires", [3])
def test_a_file_without_vrfs_has_one_router_until_a_reload_names_one(pimd):
    source, inside, outside = (Wire(pimd.rig, number) for number in range(3))
    add_vrf("red", 10)
    run("ip link set dev r1 master red")
    rp = 'rp = [{address = "10.0.0.1"}]\n'

    def reaches(text, *receivers):
        for wire in receivers:
            expected = (wire.name,)
            pimd.until(
                lambda w=wire, e=expected: (
                    w.join(f"10.0.{w.name[1]}.9", "239.1.1.1")
                    or e in show(pimd, "groups", "interface")
                )
            )
        source.send(udp("10.0.0.9", "239.1.1.1", text))
        pimd.until(lambda: all(text in wire.texts() for wire in receivers))

    pimd.start(rp)
    reaches("before", inside, outside)
    pimd.until(lambda: any("[vrfs.red]" in row["advice"] for row in events(pimd, "finding")))
    pimd.write(rp + "vrfs.blue = {}")  # red needs no table of its own
    request(pimd.socket, "reload")
    assert show(pimd, "interfaces", "vrf", "name", vrf="all")[-1] == ("red", "r1")
    reaches("apart", outside)
    pimd.write(rp)
    request(pimd.socket, "reload")
    reaches("after", inside, outside)
    assert inside.texts() == ["before", "after"]


@pytest.mark.parametrize("plane", ["ipmr"])
@pytest.mark.parametrize("wires", [1])
def test_without_several_ipmr_tables_vrfs_need_ebpf(pimd):
    if has_ipmr_tables():
        pytest.skip("this kernel has several multicast routing tables")
    pimd.start(interfaces=1)
    pimd.write("[vrfs.red]", interfaces=1)
    with pytest.raises(ControlError, match=r'MULTIPLE_TABLES.*forwarding = "ebpf"'):
        request(pimd.socket, "reload")
    pimd.end()
    pimd.rig.name = "auto"
    assert pimd.start("[vrfs.red]", interfaces=1).show("status")["forwarding"] == "ebpf"
