"""Several ipmr planes in one process: both families, in the default VRF and in the VRF red."""

import re
import socket

import pytest

from pimd.config.model import Config
from pimd.core.io import Forward, Inject, Reason
from pimd.forwarding.choose import open_plane
from pimd.forwarding.plane import Vrf
from pimd.wire.address import IPV4, IPV6, format_address, parse_address
from tests.forwarding.rig import Rig, own_address, run
from tests.forwarding.test_local import IP_MULTICAST_ALL, received

pytestmark = [pytest.mark.tables, pytest.mark.usefixtures("no_move_timeouts")]

DEFAULT_WIRES, RED_WIRES = [0, 1], [2, 3, 4]
SETUP = """\
link add name red up type vrf table 10
link set dev r2 master red
link set dev r3 master red
link set dev r4 master red
address add dev r2 10.0.2.1/24
address add dev r2 2001:db8:0:2::1/64 nodad
"""


def traces():
    """Return what planes have added to the kernel."""
    text = run("ip link") + run("ip mrule") + run("ip -6 mrule") + run("ip xfrm policy")
    text += run("tc -batch -", "filter show dev r0 ingress\nfilter show dev r2 ingress\n")
    return set(re.findall(r"pimd\S*?(?=[@:])|pim6?reg\d*|blackhole|dir in|bpf", text))


@pytest.fixture
def rig():
    with Rig("ipmr", 5, IPV6, SETUP) as made:
        # A killed daemon has left these.
        run("ip link add name pimd6-in99 type veth peer name pimd6-out99")
        run("ip -6 mrule add priority 777 fwmark 0x8000000/0x8000000 iif gone blackhole")
        red, made.planes = Vrf("red", socket.if_nametoindex("red"), 10), {}
        made.callback(lambda: [plane.close() for plane in made.planes.values()])
        for family in IPV4, IPV6:
            for name, vrf, wires in ("default", None, DEFAULT_WIRES), ("red", red, RED_WIRES):
                plane = open_plane(Config(forwarding="ipmr"), family=family, vrf=vrf)
                made.planes[family, name] = plane
                plane.set_local_addresses(frozenset([parse_address(own_address(wires[0], family))]))
                for wire in wires:
                    plane.attach(made.index[wire], f"r{wire}")
        yield made
        made.plane = None


def use(rig, family, name):
    """Let the rig's methods work with one of the planes."""
    rig.family, rig.plane = family, rig.planes[family, name]


def check_first_packets(rig, iif, oif):
    """A packet from a Register, a held one and a later one leave by this plane's interface."""
    rig.plane.inject(Inject(rig.udp(1), frozenset([rig.index[oif]])))
    rig.send(iif, rig.udp(2))
    assert [(c.reason, c.interface) for c in rig.upcalls(1)] == [(Reason.MISS, rig.index[iif])]
    rig.set(iif, [oif])
    rig.send(iif, rig.udp(3))
    assert rig.numbers() == {oif: [1, 2, 3]}
    assert rig.plane.count(rig.S, rig.G).packets == 2
    assert rig.plane.entries() == {(rig.S, rig.G): rig.entry(iif, [oif])}
    rig.plane.tick()  # raises whatever the kernel has refused


def check_move_in_red(rig):
    rig.send(4, rig.udp(3))
    assert [call.reason for call in rig.upcalls(1)] == [Reason.WRONG_INTERFACE]
    rig.set(4, [3], old=(2, [3]), once=True)
    rig.arrive((2, 4), (4, 4), (4, 5), (2, 5), (4, 6))
    assert rig.numbers() == {3: [4, 5, 6]}
    rig.set(2, [3], punt=True)
    assert rig.plane.source_toward(rig.udp(7), rig.index[4]) == rig.S


def check_programs_in_red(rig):
    sender, member = rig.open_socket(), rig.open_socket()
    sender.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, b"r2")
    member.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, b"red")
    if rig.family is IPV4:
        sender.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_TTL, 8)
        member.setsockopt(socket.IPPROTO_IP, IP_MULTICAST_ALL, 0)
    else:
        sender.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_HOPS, 8)
    member.bind(("", 5000 + rig.family.size))
    rig.join(member, 3)
    rig.plane.set_local_groups(rig.index[3], frozenset([rig.G]))
    own, destination = parse_address(own_address(2, rig.family)), member.getsockname()[1]
    sender.sendto(b"held", (format_address(rig.G), destination))
    assert [(call.reason, call.source) for call in rig.upcalls(1)] == [(Reason.MISS, own)]
    rig.plane.apply([Forward(own, rig.G, rig.entry(2, [3]))])
    sender.sendto(b"later", (format_address(rig.G), destination))
    assert {wire: len(packets) for wire, packets in rig.out().items()} == {2: 2, 3: 2}
    assert received(rig, member) == [b"held", b"later"]
    assert rig.plane.count(own, rig.G).wrong_interface == 0
    member.close()
    rig.plane.set_local_groups(rig.index[3], frozenset())


def test_each_plane_has_its_own_table_and_removes_only_its_own_parts(rig):
    assert "pimd6-in99" not in traces()
    for family in IPV4, IPV6:
        use(rig, family, "default")
        check_first_packets(rig, 0, 1)
        use(rig, family, "red")
        check_first_packets(rig, 2, 3)
        check_move_in_red(rig)
        check_programs_in_red(rig)

    # Each of the two that remain has lost a plane of its family, and one on its interfaces.
    rig.planes.pop((IPV4, "red")).close()
    rig.planes.pop((IPV6, "default")).close()
    for family, name, iif, oif in (IPV4, "default", 0, 1), (IPV6, "red", 2, 3):
        use(rig, family, name)
        rig.plane.apply([Forward(*key, None) for key in rig.plane.entries()])
        check_first_packets(rig, iif, oif)
    assert run("ip -6 mrule").count("blackhole") == 1
    while rig.planes:
        rig.planes.popitem()[1].close()
    assert traces() == set()
