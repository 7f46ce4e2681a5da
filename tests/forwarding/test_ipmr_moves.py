"""What is particular to ipmr while a flow moves from wire 1 to wire 0."""

import socket
import time

import pytest

from pimd.extensions.recovery.settings import MAX_MOVES
from pimd.forwarding.ipmr import merge
from pimd.forwarding.ipmr.moves import MAX_BACKLOG
from pimd.forwarding.plane import PlaneError
from pimd.wire.address import format_address
from tests.forwarding.rig import G, Rig, run, udp

pytestmark = [pytest.mark.ipmr, pytest.mark.usefixtures("no_move_timeouts")]


@pytest.fixture
def rig():
    with Rig("ipmr") as made:
        made.start().set(1, [2, 3], once=True)
        yield made


def move(rig, **options):
    rig.set(0, [2, 3], old=(1, [2, 3]), once=True, **options)


def test_the_kernel_forwards_alone_before_and_after_the_new_path_takes_the_lead(rig):
    before = run("tc filter show dev r0 ingress"), run("tc filter show dev r1 ingress")
    move(rig)
    rig.send(1, udp(1))
    assert rig.numbers() == {2: [1], 3: [1]}
    rig.arrive((0, 2), (0, 3), (1, 2))
    assert rig.numbers() == {2: [2, 3], 3: [2, 3]}
    rig.send(1, udp(3))
    rig.send(0, udp(4))
    assert rig.numbers() == {2: [4], 3: [4]}
    rig.set(0, [2, 3], once=True)
    after = run("tc filter show dev r0 ingress"), run("tc filter show dev r1 ingress")
    assert [each.count("\n") for each in after] == [each.count("\n") for each in before]


def test_a_pause_of_the_sender_doubles_nothing_on_a_slower_new_path(rig, monkeypatch):
    """Packets 1 to 3 were forwarded before the move. The daemon reads packet 3 late."""
    monkeypatch.setattr(merge, "OLD_PATH_TIMEOUT", 0.06)
    move(rig)
    rig.send(0, udp(1), udp(2))
    rig.upcalls()
    rig.send(0, udp(3))
    time.sleep(0.1)
    rig.upcalls()
    rig.arrive((1, 4), (0, 4), (0, 5))
    assert rig.numbers() == {2: [4, 5], 3: [4, 5]}


def test_a_single_packet_on_the_new_path_is_forwarded_after_the_longest_wait(rig, monkeypatch):
    monkeypatch.setattr(merge, "MAX_WAIT", 0.1)
    move(rig)
    rig.send(0, udp(1))
    assert rig.numbers_after(2) == {2: [1], 3: [1]}


def test_a_late_daemon_forwards_more_packets_than_the_backlog_queue_holds(rig):
    rig.set(0, [2], old=(1, [2]), once=True)
    for number in range(1, 1201):
        rig.send(0, udp(number))
    rig.send(1, udp(1))
    assert rig.numbers_after(1200) == {2: list(range(1, 1201))}


def test_the_firewall_sees_each_packet_on_the_interface_where_it_arrived(rig):
    run("iptables-legacy -P FORWARD DROP")
    run("iptables-legacy -A FORWARD -i r0 -o r2 -j ACCEPT")
    run("iptables-legacy -A FORWARD -i r1 -o r3 -j ACCEPT")
    move(rig)
    rig.arrive((1, 1), (1, 3), (0, 1), (0, 2), (1, 4), (0, 3), (0, 4), (0, 5), (0, 6))
    assert rig.numbers() == {2: [2, 5, 6], 3: [1, 3, 4]}


@pytest.mark.parametrize("wire", [0, 1, 2])
def test_a_local_member_gets_each_packet_once(rig, wire):
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as member:
        where = socket.inet_aton(format_address(G)) + socket.inet_aton(f"10.0.{wire}.1")
        member.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, where)
        member.bind(("", 5000))
        member.settimeout(20)
        rig.plane.set_local_groups(rig.index[wire], frozenset([G]))
        rig.set(0, {2, wire} - {0}, old=(1, {2, wire} - {1}), once=True)
        rig.arrive((1, 1), (0, 2), (0, 3), (1, 2), (1, 3), (0, 4), (1, 4), (0, 5))
        assert [int.from_bytes(member.recv(100)) for _ in range(5)] == [1, 2, 3, 4, 5]


def test_a_flow_that_is_too_fast_is_left_to_the_kernel_with_a_warning(rig):
    rig.set(0, [], old=(1, []), once=True)
    rig.send(1, *[udp()] * (MAX_BACKLOG + 1))
    rig.upcalls()
    with pytest.raises(PlaneError, match=r"239\.1\.1\.1 from 10\.9\.0\.9 is too fast"):
        rig.plane.tick()
    move(rig)
    rig.arrive((1, 1), (0, 3))
    rig.send(0, udp(4))
    assert rig.numbers() == {2: [1, 3, 4], 3: [1, 3, 4]}


def test_a_flow_over_the_limit_changes_its_interface_at_once_with_a_warning(rig):
    for number in range(MAX_MOVES["ipmr"]):
        move(rig, group=G + 1 + number)
    with pytest.raises(PlaneError, match="at most 64 flows"):
        move(rig)
    rig.send(1, udp(1))
    rig.send(0, udp(2))
    assert rig.numbers() == {2: [2], 3: [2]}
