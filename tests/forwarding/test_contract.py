"""The behaviour that every plane must have, tested with real packets.

A test that runs only on the kernel's planes concerns what the simulator's plane never sees: frames,
sockets, Registers and Linux's devices. test_contract_ipv6.py has what holds only for IPv6.
"""

import re
import socket
import struct

from pimd.core.io import FlowCount, Forward, Inject, Reason, Upcall
from pimd.wire import ip, pim
from pimd.wire.address import IPV4, parse_address
from tests.forwarding.rig import every_ipv4_plane, every_plane, kernel_planes, own_address, run, udp


def damaged(packet):
    """Give a packet a wrong header checksum, or in IPv6 an extension header that is too long."""
    if ip.family(packet) is IPV4:
        return packet[:10] + b"\xde\xad" + packet[12:]
    return packet[:6] + b"\0" + packet[7:40] + b"\x11\xff" + packet[42:]


@every_plane
def test_a_packet_leaves_each_outgoing_interface_with_its_ttl_decremented(rig):
    rig.set(0, [1, 2])
    rig.send(0, rig.udp(ttl=8, tos=0x2E))
    assert rig.out() == {1: [rig.udp(ttl=7, tos=0x2E)], 2: [rig.udp(ttl=7, tos=0x2E)]}


@kernel_planes
def test_a_frame_goes_from_the_interfaces_address_to_the_groups(rig):
    rig.set(0, [1, 2])
    rig.send(0, rig.udp(ttl=8, tos=0x2E))
    frames = rig.frames()
    assert sorted(frames) == [1, 2]
    for wire, (frame,) in frames.items():
        own = run(f"ip -brief link show dev r{wire}").split()[2].replace(":", "")
        assert frame[:12].hex() == ("01005e010101" if rig.family is IPV4 else "333301010101") + own
        assert frame[14:] == rig.udp(ttl=7, tos=0x2E)


@every_ipv4_plane
def test_the_header_checksum_is_right_whatever_it_was(rig):
    rig.set(0, [1])
    edges = {0x0000, 0xFEFE, 0xFEFF, 0xFF00, 0xFFFE}
    packets = [p for p in map(udp, range(0x10000)) if int.from_bytes(p[10:12]) in edges]
    rig.send(0, *packets)
    assert len(packets) >= len(edges)
    assert [ip.decode(packet).ttl for packet in rig.out()[1]] == [7] * len(packets)


@every_plane
def test_options_and_fragments_pass_unchanged(rig):
    rig.set(0, [1])
    alert = rig.udp(1, router_alert=True)
    if rig.family is not IPV4:  # ip6mr forwards no packet whose Router Alert has MLD's value, 0
        alert = alert[:45] + b"\1" + alert[46:]
    packets = [alert, *rig.fragments(rig.udp(2, size=3000), 1500)]
    rig.send(0, *packets)
    assert rig.out() == {1: [ip.forwarded(packet) for packet in packets]}


@every_plane
def test_an_expired_ttl_or_a_damaged_header_is_not_forwarded(rig):
    rig.set(0, [1])
    too_long = rig.udp(3, size=500)[:100]  # its header's length exceeds the frame
    rig.send(0, rig.udp(1, ttl=1), damaged(rig.udp(2)), too_long, rig.udp(4, ttl=2))
    assert rig.numbers() == {1: [4]}


@every_ipv4_plane
def test_an_expired_ttl_or_a_damaged_header_is_not_punted(rig):
    rig.send(0, damaged(rig.udp(2)))
    assert rig.upcalls() == []
    rig.set(0, [1], punt=True)
    rig.send(0, rig.udp(1, ttl=1), damaged(rig.udp(2)), rig.udp(3))
    punts = [call.packet for call in rig.upcalls(1) if call.reason is Reason.PUNT]
    assert punts == [rig.udp(3)]


@every_plane
def test_a_new_flows_first_packets_wait_for_its_entry(rig):
    rig.send(0, *map(rig.udp, range(20)))
    (miss,) = rig.upcalls(1)
    assert (miss.reason, miss.source, miss.group, miss.interface) == (
        Reason.MISS,
        rig.S,
        rig.G,
        rig.index[0],
    )
    assert rig.out() == {}
    rig.set(0, [1], punt=True)
    assert [call.packet for call in rig.upcalls(20)] == list(map(rig.udp, range(20)))
    assert rig.numbers() == {1: list(range(20))}
    assert rig.plane.count(rig.S, rig.G).packets == 20


@every_ipv4_plane
def test_first_packets_that_the_daemon_has_yet_to_read_are_not_lost_either(rig):
    rig.send(0, rig.udp(1))
    rig.send(2, rig.udp(2))
    rig.out()
    rig.set(0, [1])
    assert Reason.WRONG_INTERFACE in {call.reason for call in rig.upcalls() + rig.upcalls()}
    assert rig.numbers() == {1: [1]}


@every_plane
def test_a_ttl_of_1_is_reported(rig):
    link_local = parse_address("224.0.0.251" if rig.family is IPV4 else "ff02::fb")
    rig.send(0, rig.udp(ttl=1), rig.udp(ttl=1, group=link_local))
    rig.out()
    rig.plane.tick()
    assert [(call.reason, call.group) for call in rig.upcalls(1)] == [(Reason.LOW_TTL, rig.G)]


@every_plane
def test_a_packet_on_the_wrong_interface_is_dropped_and_reported_at_a_limited_rate(rig):
    rig.set(0, [1])
    rig.send(2, *map(rig.udp, range(100)))
    calls = rig.upcalls(1)
    assert calls[0] == Upcall(Reason.WRONG_INTERFACE, rig.S, rig.G, rig.index[2], rig.udp(0))
    assert len(calls) < 10
    assert rig.out() == {}
    assert rig.plane.count(rig.S, rig.G) == FlowCount(0, 0, 100)


@every_plane
def test_a_punt_reports_every_packet_in_order_and_forwards_it_too(rig):
    rig.set(0, [1], punt=True)
    for size in rig.family.header_size + 20, 400, 401, 1500:
        packets = [rig.udp(number, size=size) for number in range(100)]
        rig.send(0, *packets)
        punts = [Upcall(Reason.PUNT, rig.S, rig.G, rig.index[0], packet) for packet in packets]
        assert rig.upcalls(100) == punts
        assert rig.numbers() == {1: list(range(100))}


@every_ipv4_plane
def test_a_waiting_punt_keeps_its_interface_when_the_entry_moves(rig):
    rig.set(0, [1], punt=True)
    rig.send(0, rig.udp())
    rig.out()
    rig.set(2, [1], punt=True)
    assert [call.interface for call in rig.upcalls(1)] == [rig.index[0]]
    rig.send(2, rig.udp())
    assert [call.interface for call in rig.upcalls(1)] == [rig.index[2]]


@every_ipv4_plane
def test_counters_outlive_a_change_but_not_a_removal(rig):
    rig.set(0, [1])
    rig.send(0, rig.udp(1))
    rig.out()
    rig.set(2, [3])
    rig.send(2, rig.udp(2, size=300))
    assert rig.numbers() == {3: [2]}
    assert rig.plane.count(rig.S, rig.G) == FlowCount(2, 400, 0)
    rig.set()
    assert rig.plane.count(rig.S, rig.G) is None
    rig.send(2, rig.udp(3))
    assert rig.out() == {}


@every_plane
def test_the_table_reads_back_from_the_kernel(rig):
    entries = {
        (rig.S + n, rig.G): rig.entry(n % 2, [2, 3][: n % 3], punt=n % 5 == 0) for n in range(700)
    }
    rig.plane.apply([Forward(*key, entry) for key, entry in entries.items()])
    assert rig.plane.entries() == entries
    rig.plane.apply([Forward(*key, None) for key in entries])
    assert rig.plane.entries() == {}


@every_ipv4_plane
def test_a_smaller_mtu_fragments_unless_that_is_forbidden(rig):
    rig.set_mtu(1, 600)
    rig.set(0, [1, 2])
    rig.send(0, udp(1, size=1500), udp(2, size=1500, dont_fragment=True))
    rig.upcalls()
    out = rig.out()
    assert out[1] == ip.fragment(udp(1, size=1500, ttl=7), 600)
    assert len(out[2]) == 2


@every_plane
def test_an_injected_packet_leaves_as_it_is(rig):
    rig.plane.inject(Inject(rig.udp(0, ttl=3), frozenset(rig.index[1:3])))
    assert rig.out() == {1: [rig.udp(0, ttl=3)], 2: [rig.udp(0, ttl=3)]}


@every_ipv4_plane
def test_an_injected_packet_for_local_sockets_stays_off_that_link(rig):
    rig.set(0, [1])
    rig.plane.inject(Inject(rig.udp(1), frozenset(rig.index[:2]), local_only=rig.index[0]))
    assert rig.numbers() == {1: [1]}


@every_ipv4_plane
def test_link_local_groups_are_left_alone(rig):
    rig.send(0, udp(group=parse_address("224.0.0.251")))
    assert (rig.upcalls(), rig.out()) == ([], {})


@kernel_planes
def test_a_local_member_gets_the_packet_as_it_arrived(rig):
    member = rig.open_socket(socket.SOCK_RAW, socket.IPPROTO_UDP)
    rig.join(member, 0)
    member.settimeout(20)
    rig.set(0, [1, 2])
    if rig.family is IPV4:
        rig.send(0, rig.udp(5))
        assert member.recv(2000) == rig.udp(5)
    else:  # a raw IPv6 socket gets no header
        member.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_RECVHOPLIMIT, 1)
        rig.send(0, rig.udp(5))
        data, ((_, _, hop_limit),), _, _ = member.recvmsg(2000, 100)
        assert (data, hop_limit) == (rig.udp(5)[40:], struct.pack("=i", 8))
    assert rig.numbers() == {1: [5], 2: [5]}


@kernel_planes
def test_a_register_is_left_to_the_core_and_hides_no_miss(rig):
    own = own_address(0, rig.family)
    register = pim.encode(pim.Register(rig.udp(1)), parse_address(own), parse_address(own))
    rig.open_socket(socket.SOCK_RAW, pim.PROTOCOL).sendto(register, (own, 0))
    assert rig.upcalls() == []
    rig.send(0, rig.udp(2))
    assert [call.reason for call in rig.upcalls(1)] == [Reason.MISS]
    rig.set(0, [1])
    assert rig.numbers() == {1: [2]}


@every_ipv4_plane
def test_a_detached_interface_takes_no_part(rig):
    rig.plane.detach(rig.index[0])
    rig.send(0, rig.udp())
    assert rig.upcalls() == []


def test_a_deleted_interface_can_be_detached(rig):
    run("ip link add name extra up type veth peer name other")
    extra = socket.if_nametoindex("extra")
    rig.plane.attach(extra, "extra")
    run("ip link del dev extra")
    rig.plane.detach(extra)
    rig.set(1, [2])
    rig.send(1, udp(7))
    assert rig.numbers() == {2: [7]}


@kernel_planes
def test_closing_leaves_nothing_in_the_kernel(rig):
    rig.set(0, [1])
    rig.stop()
    rig.send(0, rig.udp())
    assert rig.out() == {}
    assert run("tc filter show dev r0 ingress") + run("ip mroute") == ""
    assert rig.name != "ipmr" or rig.family is IPV4 or run("ip -6 mroute") == ""
    assert not re.search("pim6?reg", run("ip link"))
