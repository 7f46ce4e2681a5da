"""Behaviour that is specific to the ebpf plane in IPv6, and to several planes in one daemon."""

import fcntl
import os
import select
import socket
import struct
from random import Random

import pytest

from pimd.core.io import Entry, FlowCount, Forward, Reason
from pimd.forwarding.ebpf.plane import EbpfPlane
from pimd.forwarding.plane import Vrf
from pimd.wire import checksum, ip
from pimd.wire.address import IPV4, IPV6, format_address, parse_address
from tests.forwarding.rig import G6, S6, G, S, run, udp
from tests.waiting import until

pytestmark = pytest.mark.live

UDP_SEGMENT = 103
SIX = [bytes([number]) * 1300 for number in range(6)]


@pytest.fixture
def plane():
    return "ebpf"


@pytest.fixture
def family():
    return IPV6


@pytest.fixture
def write(rig):
    """Return a function that sends datagrams in one GSO packet, from S6 behind wire 0."""
    run(f"ip address add {format_address(S6)} dev w0 nodad")
    for wire in 1, 2, 3:
        run(f"ethtool --offload r{wire} tx off")

    def send(pieces, device="w0"):
        sender = rig.open_socket()
        index = socket.if_nametoindex(device)
        sender.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_IF, index)
        sender.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_HOPS, 8)
        if len(pieces) > 1:
            sender.setsockopt(socket.IPPROTO_UDP, UDP_SEGMENT, len(pieces[0]))
        sender.sendto(b"".join(pieces), (format_address(G6), 5000))

    return send


def data(packets):
    """Check the UDP checksums, and return the data."""
    for packet in packets:
        pseudo = checksum.pseudo_header(*ip.addresses(packet), 17, len(packet) - 40)
        assert checksum.valid(packet[40:], pseudo)
    return [packet[48:] for packet in packets]


def test_the_planes_of_both_families_and_of_two_vrfs_leave_each_other_alone(rig):
    def sent(wire):
        rig.send(wire, udp(4), rig.udp(6))
        return {wire: sorted(numbers) for wire, numbers in rig.numbers().items()}

    def open_ipv4(iif, oif):
        plane = EbpfPlane(10, IPV4)
        for wire in iif, oif:
            plane.attach(rig.index[wire], f"r{wire}")
        plane.apply([Forward(S, G, rig.entry(iif, [oif]))])
        return plane

    rig.set(0, [1])
    first, second = open_ipv4(0, 1), open_ipv4(2, 3)
    rig.callback(second.close)
    assert (sent(0), sent(2)) == ({1: [4, 6]}, {3: [4]})
    second.attach(rig.index[0], "r0")  # the interface moves, and its first plane learns that later
    second.apply([Forward(S, G, rig.entry(0, [3]))])
    first.close()
    assert sent(0) == {1: [6], 3: [4]}
    rig.stop()
    assert sent(0) == {3: [4]}


def test_a_device_without_ethernet_headers_works_both_ways(rig):
    with open("/dev/net/tun", "r+b", buffering=0) as tun:
        fcntl.ioctl(tun, 0x400454CA, struct.pack("16sH22x", b"tun0", 0x1001))  # TUNSETIFF
        run("ip link set dev tun0 up")
        rig.index.append(index := socket.if_nametoindex("tun0"))
        rig.plane.attach(index, "tun0")
        rig.set(4, [1])
        tun.write(rig.udp(1, router_alert=True))
        (frame,) = rig.frames()[1]
        assert (frame[:6].hex(), frame[12:14].hex()) == ("333301010101", "86dd")
        assert frame[14:] == rig.udp(1, router_alert=True, ttl=7)

        member = rig.open_socket()
        member.bind(("", 5000))
        member.settimeout(20)
        rig.join(member, 4)
        rig.plane.set_local_groups(index, frozenset([G6]))
        rig.set(0, [4])
        rig.send(0, rig.udp(body=b"in", router_alert=True))
        assert member.recv(100) == b"in"
        packet = b""
        while not packet.endswith(b"in"):  # past the kernel's own packets
            assert select.select([tun], [], [], 20)[0]
            packet = os.read(tun.fileno(), 2000)
        assert packet == rig.udp(body=b"in", router_alert=True, ttl=7)


def test_a_gso_packet_is_held_punted_counted_and_dropped_as_datagrams(rig, write):
    write(SIX)
    assert [call.reason for call in rig.upcalls(1)] == [Reason.MISS]
    rig.set(0, [1], punt=True)
    write(SIX)
    assert data([call.packet for call in rig.upcalls(12)]) == SIX * 2
    assert data(rig.out()[1]) == SIX * 2
    assert rig.plane.count(S6, G6) == FlowCount(12, 12 * 1348, 0)

    rig.set_mtu(1, 1348)
    rig.set_mtu(2, 1347)
    rig.set(0, [1, 2])
    write([*SIX, b"last"])
    rig.upcalls()
    out = rig.out()
    assert (data(out[1]), data(out[2])) == ([*SIX, b"last"], [b"last"])
    assert rig.plane.dropped() == {"packet-too-big": 6}


def test_complete_matches_copies_whatever_offload_has_left_undone(rig, write):
    """Only the first copies are GSO packets or have unfinished checksums."""
    for wire in range(3):
        run(f"ip link set dev w{wire} mtu 9000")
        rig.set_mtu(wire, 9000)
    sizes = [1], [31], [32], [2048], [2049], [8000], [700, 700, 1], [2048] * 3, [2500] * 25 + [33]
    rng = Random(0)
    for overlap_begins_before in False, True:
        for case in sizes:
            pieces = [rng.randbytes(size) for size in case]
            rig.set(0, [2], once=True, old=(1, [2]) if overlap_begins_before else None)
            write(pieces)
            rig.upcalls()
            first = rig.out()[2]
            assert data(first) == pieces
            rig.set(1, [2], once=True, old=(0, [2]))
            different = [packet[:-1] + bytes([packet[-1] ^ 1]) for packet in first]
            rig.send(1, *different, *first)
            assert rig.out()[2] == list(map(ip.forwarded, different))


def test_what_a_vxlan_device_leaves_to_offload_is_done_inside_its_packets(rig, write):
    rig.plane.set_local_addresses(frozenset([parse_address("2001:db8:0:1::1")]))
    run("ip link add vx type vxlan id 7 group ff05::7 local 2001:db8:0:1::1 dev r1 ttl 8")
    run("ip address add 2001:db8:7::1/64 dev vx nodad")
    run("ip link set dev vx up")
    write(SIX, "vx")
    write([b"single"], "vx")
    (miss,) = rig.upcalls(1)
    rig.plane.apply(
        [Forward(miss.source, miss.group, Entry(rig.index[1], frozenset([rig.index[2]])))]
    )
    inner = [frame[8 + 14 :] for frame in data(rig.out()[2])]
    assert data([packet for packet in inner if packet[6] == socket.IPPROTO_UDP]) == [
        *SIX,
        b"single",
    ]


@pytest.mark.ipmr  # the guest has VRFs
def test_packet_too_big_is_routed_in_the_planes_vrf(rig):
    rig.stop()
    run("ip link add name red up type vrf table 7")
    for wire in 0, 1:
        run(f"ip link set dev r{wire} master red")  # this takes it down for a moment
        rig._near[wire].getsockopt(socket.SOL_SOCKET, socket.SO_ERROR)  # clear that error
    run("ip address add 2001:db8:7::1/64 dev r0 nodad")
    for wire, table in (0, 7), (2, "main"):
        run(f"ip neighbor add fe80::99 lladdr 02:00:00:00:00:99 dev r{wire}")
        run(f"ip route add {format_address(S6)} via fe80::99 dev r{wire} table {table}")
    rig.plane = EbpfPlane(10, IPV6, Vrf("red", socket.if_nametoindex("red"), 7))
    rig.plane.attach(rig.index[0], "r0")
    rig.set_mtu(1, 1300)
    rig.set(0, [1], once=True)
    until(lambda: "DOWN" not in run("ip -oneline link show type veth"), 20)
    rig.send(0, rig.udp(1), rig.udp(2, size=1400))
    rig.upcalls()
    out = rig.out()
    assert (out.keys(), out[1]) == ({0, 1}, [rig.udp(1, ttl=7)])
    assert [ip.decode(error).payload[:1] for error in out[0]] == [b"\2"]
