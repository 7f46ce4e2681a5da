"""The behaviour that every plane must have, tested with real packets.

A test without `every_plane` concerns what the simulator's plane never sees: frames, sockets,
Registers and Linux's devices.
"""

import socket

import pytest

from pimd.core.io import FlowCount, Forward, Inject, Reason, Upcall
from pimd.wire import ip, pim
from pimd.wire.address import format_address, parse_address
from tests.forwarding.rig import G, S, every_plane, run, udp, with_header_bytes


@every_plane
def test_a_packet_leaves_each_outgoing_interface_with_its_ttl_decremented(rig):
    rig.set(0, [1, 2])
    rig.send(0, udp(ttl=8, tos=0x2E))
    assert rig.out() == {1: [udp(ttl=7, tos=0x2E)], 2: [udp(ttl=7, tos=0x2E)]}


def test_a_frame_goes_from_the_interfaces_address_to_the_groups(rig):
    rig.set(0, [1, 2])
    rig.send(0, udp(ttl=8, tos=0x2E))
    frames = rig.frames()
    assert sorted(frames) == [1, 2]
    for wire, (frame,) in frames.items():
        own = run(f"ip -brief link show dev r{wire}").split()[2].replace(":", "")
        assert frame[:12].hex() == "01005e010101" + own
        assert frame[14:] == udp(ttl=7, tos=0x2E)


@every_plane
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
    packets = [udp(1, router_alert=True), *ip.fragment(udp(2, size=3000), 1500)]
    rig.send(0, *packets)
    assert rig.out() == {1: [ip.forwarded(packet) for packet in packets]}


@every_plane
def test_an_expired_ttl_or_a_damaged_header_is_not_forwarded(rig):
    rig.set(0, [1])
    damaged = udp(2)[:10] + b"\xde\xad" + udp(2)[12:]
    too_long = with_header_bytes(udp(3), 2, (500).to_bytes(2))
    rig.send(0, udp(1, ttl=1), damaged, too_long, udp(4, ttl=2))
    assert rig.numbers() == {1: [4]}


@every_plane
def test_an_expired_ttl_or_a_damaged_header_is_not_punted(rig):
    damaged = udp(2)[:10] + b"\xde\xad" + udp(2)[12:]
    rig.send(0, damaged)
    assert rig.upcalls() == []
    rig.set(0, [1], punt=True)
    rig.send(0, udp(1, ttl=1), damaged, udp(3))
    punts = [call.packet for call in rig.upcalls(1) if call.reason is Reason.PUNT]
    assert punts == [udp(3)]


@every_plane
def test_a_new_flows_first_packets_wait_for_its_entry(rig):
    rig.send(0, *map(udp, range(20)))
    (miss,) = rig.upcalls(1)
    assert (miss.reason, miss.source, miss.group, miss.interface) == (
        Reason.MISS,
        S,
        G,
        rig.index[0],
    )
    assert rig.out() == {}
    rig.set(0, [1], punt=True)
    assert [call.packet for call in rig.upcalls(20)] == list(map(udp, range(20)))
    assert rig.numbers() == {1: list(range(20))}
    assert rig.plane.count(S, G).packets == 20


@every_plane
def test_first_packets_that_the_daemon_has_yet_to_read_are_not_lost_either(rig):
    rig.send(0, udp(1))
    rig.send(2, udp(2))
    rig.out()
    rig.set(0, [1])
    assert Reason.WRONG_INTERFACE in {call.reason for call in rig.upcalls() + rig.upcalls()}
    assert rig.numbers() == {1: [1]}


@every_plane
def test_a_ttl_of_1_is_reported(rig):
    rig.send(0, udp(ttl=1), udp(ttl=1, group=parse_address("224.0.0.251")))
    rig.out()
    rig.plane.tick()
    assert [(call.reason, call.group) for call in rig.upcalls(1)] == [(Reason.LOW_TTL, G)]


@every_plane
def test_a_packet_on_the_wrong_interface_is_dropped_and_reported_at_a_limited_rate(rig):
    rig.set(0, [1])
    rig.send(2, *map(udp, range(100)))
    calls = rig.upcalls(1)
    assert calls[0] == Upcall(Reason.WRONG_INTERFACE, S, G, rig.index[2], udp(0))
    assert len(calls) < 10
    assert rig.out() == {}
    assert rig.plane.count(S, G) == FlowCount(0, 0, 100)


@pytest.mark.parametrize("size", [40, 400, 401, 1500])
@every_plane
def test_a_punt_reports_every_packet_in_order_and_forwards_it_too(rig, size):
    rig.set(0, [1], punt=True)
    packets = [udp(number, size=size) for number in range(100)]
    rig.send(0, *packets)
    assert rig.upcalls(100) == [Upcall(Reason.PUNT, S, G, rig.index[0], p) for p in packets]
    assert rig.numbers() == {1: list(range(100))}


@every_plane
def test_a_waiting_punt_keeps_its_interface_when_the_entry_moves(rig):
    rig.set(0, [1], punt=True)
    rig.send(0, udp())
    rig.out()
    rig.set(2, [1], punt=True)
    assert [call.interface for call in rig.upcalls(1)] == [rig.index[0]]
    rig.send(2, udp())
    assert [call.interface for call in rig.upcalls(1)] == [rig.index[2]]


@every_plane
def test_counters_outlive_a_change_but_not_a_removal(rig):
    rig.set(0, [1])
    rig.send(0, udp(1))
    rig.out()
    rig.set(2, [3])
    rig.send(2, udp(2, size=300))
    assert rig.numbers() == {3: [2]}
    assert rig.plane.count(S, G) == FlowCount(2, 400, 0)
    rig.set()
    assert rig.plane.count(S, G) is None
    rig.send(2, udp(3))
    assert rig.out() == {}


@every_plane
def test_the_table_reads_back_from_the_kernel(rig):
    entries = {(S + n, G): rig.entry(n % 2, [2, 3][: n % 3], punt=n % 5 == 0) for n in range(700)}
    rig.plane.apply([Forward(*key, entry) for key, entry in entries.items()])
    assert rig.plane.entries() == entries
    rig.plane.apply([Forward(*key, None) for key in entries])
    assert rig.plane.entries() == {}


@every_plane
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
    rig.plane.inject(Inject(udp(0, ttl=3), frozenset(rig.index[1:3])))
    assert rig.out() == {1: [udp(0, ttl=3)], 2: [udp(0, ttl=3)]}


@every_plane
def test_an_injected_packet_for_local_sockets_stays_off_that_link(rig):
    rig.set(0, [1])
    rig.plane.inject(Inject(udp(1), frozenset(rig.index[:2]), local_only=rig.index[0]))
    assert rig.numbers() == {1: [1]}


@every_plane
def test_link_local_groups_are_left_alone(rig):
    rig.send(0, udp(group=parse_address("224.0.0.251")))
    assert (rig.upcalls(), rig.out()) == ([], {})


def test_a_local_member_gets_the_packet_as_it_arrived(rig):
    with socket.socket(socket.AF_INET, socket.SOCK_RAW, socket.IPPROTO_UDP) as member:
        where = socket.inet_aton(format_address(G)) + socket.inet_aton("10.0.0.1")
        member.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, where)
        member.settimeout(20)
        rig.set(0, [1, 2])
        rig.send(0, udp(5))
        assert member.recv(2000) == udp(5)
    assert rig.numbers() == {1: [5], 2: [5]}


def test_a_register_is_left_to_the_core_and_hides_no_miss(rig):
    register = pim.encode(pim.Register(udp(1)))
    with socket.socket(socket.AF_INET, socket.SOCK_RAW, pim.PROTOCOL) as tunnel:
        tunnel.sendto(register, ("10.0.0.1", 0))
    assert rig.upcalls() == []
    rig.send(0, udp(2))
    assert [call.reason for call in rig.upcalls(1)] == [Reason.MISS]
    rig.set(0, [1])
    assert rig.numbers() == {1: [2]}


@every_plane
def test_a_detached_interface_takes_no_part(rig):
    rig.plane.detach(rig.index[0])
    rig.send(0, udp())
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


def test_closing_leaves_nothing_in_the_kernel(rig):
    rig.set(0, [1])
    rig.stop()
    rig.send(0, udp())
    assert rig.out() == {}
    assert run("tc filter show dev r0 ingress") + run("ip mroute") == ""
    assert "pimreg" not in run("ip link")
