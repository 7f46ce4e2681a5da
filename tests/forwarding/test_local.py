"""Senders and members on the router itself, on every plane."""

import fcntl
import re
import socket
import struct
from pathlib import Path

import pytest

from pimd.core.io import Entry, FlowCount, Forward, Inject, Reason
from pimd.extensions.linkcast import encapsulation
from pimd.extensions.linkcast.linux.plane import LinkcastPlane
from pimd.extensions.linkcast.requests import Decapsulate, Encapsulate, VirtualLink, VirtualLinks
from pimd.forwarding.plane import PlaneError
from pimd.wire import ip
from pimd.wire.address import IPV4, IPV6, format_address, parse_address
from tests.forwarding.rig import G, S, kernel_planes, on_planes, own_address, run, udp
from tests.waiting import until

OWN, LOOPBACK = parse_address("10.0.0.1"), parse_address("10.255.0.1")
GROUP = format_address(G)
IP_MULTICAST_ALL, IPV6_MULTICAST_ALL = 49, 29


@pytest.fixture
def rig(rig):
    """`rig.own` is the router's address on wire 0, and `rig.loopback` one on no wire."""
    loopback = "10.255.0.1" if rig.family is IPV4 else "2001:db8:ff::1"
    run(f"ip address add {loopback} dev lo")
    addresses = [parse_address(own_address(wire, rig.family)) for wire in range(4)]
    rig.own, rig.loopback = addresses[0], parse_address(loopback)
    rig.plane.set_local_addresses(frozenset([rig.loopback, *addresses]))
    return rig


def sender(rig, address="10.0.0.1"):
    """Open a socket that sends from this IPv4 address, or in IPv6 on wire 0."""
    made = rig.open_socket()
    if rig.family is IPV4:
        made.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, socket.inet_aton(address))
        made.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_TTL, 8)
    else:
        made.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_IF, rig.index[0])
        made.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_HOPS, 8)
    made.connect((format_address(rig.G), 5000))
    return made


def member(rig, wire, source=None):
    made = rig.open_socket()
    if rig.family is IPV4:
        made.setsockopt(socket.IPPROTO_IP, IP_MULTICAST_ALL, 0)
    else:
        made.setsockopt(socket.IPPROTO_IPV6, IPV6_MULTICAST_ALL, 0)
    made.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    made.bind((format_address(rig.G), 5000))
    rig.join(made, wire, source)
    rig.plane.set_local_groups(rig.index[wire], frozenset([rig.G]))
    return made


def received(rig, sock):
    for _ in range(2):  # the daemon may have to deliver the packet
        rig.upcalls()
        rig.out()
    found = []
    while True:
        try:
            found.append(sock.recv(9000, socket.MSG_DONTWAIT))
        except BlockingIOError:
            return found


def data_of(packet):
    return packet[ip.header(packet).size + 8 :]


def hops(rig):
    """The TTL and the data of what has come out, by wire."""
    return {
        wire: [(ip.header(packet).ttl, data_of(packet)) for packet in packets]
        for wire, packets in rig.out().items()
    }


@kernel_planes
def test_a_local_senders_packets_are_held_punted_counted_and_forwarded_once(rig):
    own = sender(rig)
    own.send(b"first")
    (miss,) = rig.upcalls(1)
    assert (miss.reason, miss.source, miss.interface) == (Reason.MISS, rig.own, rig.index[0])
    rig.plane.apply([Forward(rig.own, rig.G, rig.entry(0, [1, 2], punt=True))])
    own.send(b"later")
    calls = rig.upcalls(2)
    assert [(c.reason, data_of(c.packet)) for c in calls] == [
        (Reason.PUNT, b"first"),
        (Reason.PUNT, b"later"),
    ]
    onward = [(7, b"first"), (7, b"later")]
    assert hops(rig) == {0: [(8, b"first"), (8, b"later")], 1: onward, 2: onward}
    assert rig.plane.count(rig.own, rig.G) == FlowCount(2, 2 * (rig.family.header_size + 13), 0)


@kernel_planes
def test_an_injected_packet_with_our_address_is_not_routed_again(rig):
    rig.plane.apply([Forward(rig.own, rig.G, rig.entry(0, [1]))])
    rig.plane.inject(Inject(rig.udp(1, source=rig.own), frozenset([rig.index[0], rig.index[2]])))
    assert rig.upcalls() == []
    assert rig.numbers() == {0: [1], 2: [1]}


@kernel_planes
def test_a_packet_from_a_link_with_our_address_is_ignored(rig):
    rig.plane.apply([Forward(rig.own, rig.G, rig.entry(0, [1]))])
    rig.send(0, rig.udp(1, source=rig.own), rig.udp(2, source=rig.loopback))
    assert (rig.upcalls(), rig.out()) == ([], {})
    assert rig.plane.dropped() == {}  # the shared tree brings such packets back, which is normal


@pytest.mark.parametrize("source", [None, S], ids=["any-source", "one-source"])
@pytest.mark.parametrize("rp_filter", [0, 1])
def test_a_member_on_an_outgoing_interface_gets_one_copy(rig, rp_filter, source):
    Path("/proc/sys/net/ipv4/conf/r1/rp_filter").write_text(str(rp_filter))
    own = member(rig, 1, source)
    rig.send(0, udp(1, body=b"held"))
    rig.upcalls(1)
    rig.set(0, [1, 2])
    rig.send(0, udp(2, body=b"forwarded"))
    assert received(rig, own) == [b"held", b"forwarded"]
    rig.plane.inject(Inject(udp(3, body=b"injected"), frozenset(rig.index[1:3])))
    rig.plane.inject(Inject(udp(4, body=bytes(4000)), frozenset(rig.index[1:3])))
    assert received(rig, own) == [b"injected", bytes(4000)]
    assert rig.plane.count(S, G).wrong_interface == 0


@on_planes("ebpf", "ipmr", families=[IPV6])
def test_an_ipv6_member_on_an_outgoing_interface_gets_one_copy(rig):
    members = member(rig, 1), member(rig, 1, rig.S)
    rig.send(0, rig.udp(1, body=b"held"))
    rig.upcalls(1)
    rig.set(0, [1, 2])
    rig.send(0, rig.udp(2, body=b"forwarded"))
    assert [received(rig, each) for each in members] == [[b"held", b"forwarded"]] * 2
    for piece in rig.fragments(rig.udp(3, body=bytes(4000)), 1500):
        rig.plane.inject(Inject(piece, frozenset(rig.index[1:3])))
    assert [received(rig, each) for each in members] == [[bytes(4000)]] * 2
    assert rig.plane.count(rig.S, rig.G).wrong_interface == 0


def test_delivery_to_a_member_puts_nothing_more_on_the_link(rig):
    Path("/proc/sys/net/ipv4/conf/r1/rp_filter").write_text("1")
    member(rig, 1)
    rig.set(0, [1])
    rig.send(0, udp(1))
    assert rig.upcalls() == []
    assert rig.out() == {1: [udp(1, ttl=7)]}


@kernel_planes
@pytest.mark.parametrize("wire", [0, 1])
def test_a_member_gets_one_copy_from_a_local_sender(rig, wire):
    own = member(rig, wire)
    rig.plane.apply([Forward(rig.own, rig.G, rig.entry(0, [1]))])
    sender(rig).send(b"hello")
    assert received(rig, own) == [b"hello"]


@pytest.mark.live
@pytest.mark.parametrize("plane", ["ebpf"])
def test_a_device_without_ethernet_headers_serves_a_sender_and_a_member(rig):
    with open("/dev/net/tun", "r+b", buffering=0) as tun:
        fcntl.ioctl(tun, 0x400454CA, struct.pack("16sH22x", b"tun0", 0x1001))  # TUNSETIFF
        run("ip link set dev tun0 up")
        run("ip address add 10.0.4.1/24 dev tun0")
        rig.index.append(index := socket.if_nametoindex("tun0"))
        rig.plane.attach(index, "tun0")
        rig.plane.set_local_addresses(frozenset([OWN + 256 * 4]))
        rig.plane.apply([Forward(OWN + 256 * 4, G, rig.entry(4, [1]))])
        sender(rig, "10.0.4.1").send(b"out")
        assert hops(rig) == {1: [(7, b"out")]}
        own = member(rig, 4)
        rig.set(0, [4])
        rig.send(0, udp(body=b"in"))
        assert received(rig, own) == [b"in"]


@pytest.mark.live
@pytest.mark.parametrize("plane", ["ebpf"])
def test_linkcast_serves_a_sender_and_a_member(rig):
    kernel = LinkcastPlane(10)
    rig.callback(kernel.close)
    for number, index in enumerate(rig.index):
        kernel.attach(index, f"r{number}")
    kernel.apply(VirtualLinks((VirtualLink(1, rig.index[1], 7, 1, 1500),)))
    header = encapsulation.encode(encapsulation.Coding.SBM, encapsulation.Branch(1, True))
    kernel.apply(Encapsulate(OWN, G, rig.index[0], ((1, header),), 1480))
    sender(rig).send(b"out")
    assert [(packet[9], packet[-3:]) for packet in rig.out()[1]] == [(253, b"out")]
    own = member(rig, 2)
    kernel.apply(Decapsulate(S, G, frozenset([rig.index[2]])))
    rig.send(1, encapsulation.wrap(udp(body=b"in"), header._replace(sender=1, receiver=7)))
    assert received(rig, own) == [b"in"]


def vxlan(rig, underlay):
    run(f"ip link add vx type vxlan id 7 group {GROUP} local 10.255.0.1 dev {underlay} ttl 8")
    Path("/proc/sys/net/ipv6/conf/vx/disable_ipv6").write_text("1")
    run("ip address add 192.168.7.1/24 dev vx")
    run("ip link set dev vx up")
    rig.plane.set_local_groups(socket.if_nametoindex(underlay), frozenset([G]))
    return socket.if_nametoindex("vx")


def test_a_vxlan_devices_flooded_packets_are_routed(rig):
    vxlan(rig, "r0")
    rig.plane.apply([Forward(LOOPBACK, G, rig.entry(0, [1]))])
    sender(rig, "192.168.7.1").send(b"inside")
    rig.upcalls()
    flooded = {w: [p[8] for p in ps if p.endswith(b"inside")] for w, ps in rig.out().items()}
    assert flooded == {0: [8], 1: [7]}


def test_what_is_forwarded_or_injected_into_a_vxlan_device_is_routed_in_its_outer_packet(rig):
    index, inner = vxlan(rig, "r2"), G + 1
    rig.plane.attach(index, "vx")
    rig.plane.apply([Forward(LOOPBACK, G, rig.entry(2, [3]))])
    rig.plane.apply([Forward(S, inner, Entry(rig.index[0], frozenset([index, rig.index[1]])))])
    rig.send(0, udp(1, group=inner))
    rig.plane.inject(Inject(udp(2, group=inner, ttl=7), frozenset([index])))
    rig.upcalls()
    out = rig.out()
    packets = [udp(1, group=inner, ttl=7), udp(2, group=inner, ttl=7)]
    assert out[1] == packets[:1]
    assert [p[50:] for p in out[3] if p[50:] in packets] == packets


@pytest.mark.ipmr  # the guest has dummy devices
def test_a_vxlan_device_on_a_dummy_device_sends_and_receives(rig):
    run("ip link add name d0 up multicast on type dummy")
    index = socket.if_nametoindex("d0")
    rig.plane.attach(index, "d0")
    vxlan(rig, "d0")
    rig.plane.apply([Forward(LOOPBACK, G, Entry(index, frozenset([rig.index[1]])))])
    rig.plane.apply([Forward(S, G, Entry(rig.index[1], frozenset([index])))])
    sender(rig, "192.168.7.1").send(b"inside")
    rig.upcalls()
    (outer,) = (p for p in rig.out()[1] if p.endswith(b"inside"))

    own = rig.enter_context(socket.socket(socket.AF_INET, socket.SOCK_DGRAM))
    own.bind(("192.168.7.1", 5000))
    inner = udp(source=parse_address("192.168.7.2"), group=parse_address("192.168.7.1"), body=b"hi")
    frame = outer[28:36] + b"\xff" * 6 + b"\2\0\0\0\0\7\x08\0" + inner
    datagram = outer[20:24] + (8 + len(frame)).to_bytes(2) + bytes(2) + frame
    rig.send(1, ip.encode(ip.Packet(S, G, 17, 8, payload=datagram)))
    assert until(lambda: received(rig, own), 10) == [b"hi"]


@pytest.mark.parametrize("source", [None, S], ids=["any-source", "one-source"])
def test_a_packet_that_is_injected_toward_its_source_reaches_link_and_member_once(rig, source):
    """An RP does this with a decapsulated packet if the shared tree leads toward the source."""
    run("ip route add 10.9.0.0/16 via 10.0.0.2")
    own = member(rig, 0, source)
    for number in 1, 2:  # without an entry, and with one
        rig.plane.inject(Inject(udp(number, body=b"once"), frozenset(rig.index[:2])))
        assert rig.numbers() == {0: [number], 1: [number]}
        assert received(rig, own) == [b"once"]
        rig.set(0, [], punt=True)


@kernel_planes
def test_a_packet_that_only_a_local_member_needs_is_not_sent_back_toward_its_source(rig):
    gateway = "10.0.0.2" if rig.family is IPV4 else "fe80::2"
    run(f"ip route add {format_address(rig.S)} via {gateway} dev r0")
    own = member(rig, 0)
    for wires, out in (1, {}), (2, {1: [2]}):
        packet = rig.udp(wires, body=b"once")
        rig.plane.inject(Inject(packet, frozenset(rig.index[:wires]), local_only=rig.index[0]))
        assert rig.numbers() == out
        assert received(rig, own) == [b"once"]


@pytest.mark.ipmr
@pytest.mark.parametrize("plane", ["ipmr"])
def test_ipmr_warns_once_of_a_sender_that_has_turned_multicast_loop_off(rig):
    looped, unlooped = sender(rig), sender(rig, "10.0.1.1")
    unlooped.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_LOOP, 0)
    warnings = []
    for _ in range(4):
        looped.send(b"routed")
        unlooped.send(b"not routed")
        rig.upcalls()
        try:
            rig.plane.tick()
        except PlaneError as error:
            warnings.append(str(error))
    (warning,) = warnings
    assert re.match(r"239\.1\.1\.1 from 10\.0\.1\.1 .* IP_MULTICAST_LOOP", warning)
    assert "10.0.0.1" not in warning
