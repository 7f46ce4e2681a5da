"""Two incoming interfaces at once: the new one is wire 0, and the old one wire 1."""

import pytest

from pimd.core.io import FlowCount
from pimd.forwarding.ipmr import merge
from pimd.wire import ip
from pimd.wire.address import IPV4
from tests.forwarding.rig import G, Rig, S, every_ipv4_plane, every_plane, run, udp

pytestmark = pytest.mark.usefixtures("no_move_timeouts")


@every_plane
def test_each_interface_feeds_its_own_list_and_only_the_new_one_punts(rig):
    rig.set(1, [2])
    rig.send(1, rig.udp(1))
    assert rig.numbers() == {2: [1]}
    rig.set(0, [2, 3], punt=True, old=(1, [2]))
    assert rig.plane.entries() == {(rig.S, rig.G): rig.entry(0, [2, 3], punt=True, old=(1, [2]))}
    rig.send(1, rig.udp(2))
    rig.send(0, rig.udp(3))
    assert [call.packet for call in rig.upcalls(1)] == [rig.udp(3)]
    assert rig.numbers() == {2: [2, 3], 3: [3]}
    rig.set(0, [2, 3])
    rig.send(1, rig.udp(4))
    assert rig.out() == {}
    assert rig.plane.count(rig.S, rig.G)[::2] == (3, 1)


@every_ipv4_plane
def test_other_flows_on_the_old_interface_are_not_disturbed(rig):
    rig.set(1, [3], group=rig.G + 1)
    rig.set(1, [3], group=rig.G + 2, old=(0, [3]))  # moving the opposite way
    rig.set(0, [2], old=(1, [2]))
    rig.send(
        1,
        rig.udp(1),
        rig.udp(2, group=rig.G + 1),
        rig.udp(3, group=rig.G + 2),
        rig.udp(4, group=rig.G + 3),
    )
    rig.send(0, rig.udp(5), rig.udp(6, group=rig.G + 2))
    assert [call.group for call in rig.upcalls(1)] == [rig.G + 3]
    assert {wire: sorted(numbers) for wire, numbers in rig.numbers().items()} == {
        2: [1, 5],
        3: [2, 3, 6],
    }


@pytest.mark.tables
def test_a_second_table_forwards_from_both_interfaces_without_the_daemon():
    with Rig("ipmr") as rig:
        rig.start().set(0, [2, 3], old=(1, [2]))
        rig.send(1, udp(1))
        rig.send(0, udp(2))
        assert rig.numbers() == {2: [1, 2], 3: [2]}
        assert rig.plane.entries() == {(S, G): rig.entry(0, [2, 3], old=(1, [2]))}
        rig.set(0, [2, 3])
        rig.send(1, udp(3))
        assert (rig.out(), rig.plane.count(S, G)[::2]) == ({}, (2, 1))


@pytest.mark.tables
def test_ipmr_leaves_no_rule_or_filter_and_removes_those_of_a_killed_daemon():
    def traces():
        return "7761" in run("ip mrule"), "u32" in run("tc filter show dev r1 ingress")

    with Rig("ipmr") as rig:
        rig.start().set(0, [2], old=(1, [2]))
        assert traces() == (True, True)
        rig.stop()
        assert traces() == (False, False)
        run("ip mrule add priority 7761 fwmark 0x800000/0x800000 lookup 7761")
        run("tc filter add dev r1 ingress protocol ip prio 30720 u32 match u8 0 0")
        rig.start()
        assert traces() == (False, False)


@every_ipv4_plane
def test_the_first_packet_on_the_new_interface_closes_the_old(rig):
    rig.set(0, [2], old=(1, [2]), until_new=True)
    rig.arrive((1, 11), (0, 16), (1, 12), (0, 17))
    assert rig.numbers() == {2: [11, 16, 17]}


@every_ipv4_plane
def test_without_once_both_copies_leave(rig):
    rig.set(0, [2], old=(1, [2]))
    rig.arrive((0, 2), (1, 1), (1, 2), (0, 3))
    assert rig.numbers() == {2: [2, 1, 2, 3]}


class TestOnce:
    @pytest.fixture
    def rig(self, rig):
        """Packets 1 and 2 are forwarded from the old interface, and then the move begins."""
        rig.set(1, [2], once=True)
        rig.arrive((1, 1), (1, 2))
        assert rig.numbers() == {2: [1, 2]}
        rig.set(0, [2], old=(1, [2]), once=True)
        return rig

    @every_plane
    def test_one_copy_of_each_packet_leaves_whichever_comes_first(self, rig):
        for wire, number in (0, 2), (1, 3), (0, 3), (0, 5), (1, 4), (1, 5), (1, 6), (0, 6):
            rig.send(wire, rig.udp(number, ttl=5 + wire, tos=wire))
        assert sorted(rig.numbers_after(4)[2]) == [3, 4, 5, 6]

    @every_ipv4_plane
    def test_a_faster_new_path_loses_none_of_the_old_paths_packets(self, rig):
        rig.arrive((1, 3), (0, 6), (1, 4), (0, 7), (1, 5), (0, 8), (1, 6), (0, 9), (1, 7), (1, 8))
        assert sorted(rig.numbers()[2]) == [3, 4, 5, 6, 7, 8, 9]
        assert rig.plane.count(rig.S, rig.G) == FlowCount(9, 900, 0)

    @every_plane
    def test_a_slower_new_path_doubles_nothing_from_before_the_move(self, rig):
        rig.arrive((0, 1), (1, 3), (0, 2), (1, 4), (0, 3), (1, 5), (0, 4), (0, 5), (0, 6), (0, 7))
        assert rig.numbers() == {2: [3, 4, 5, 6, 7]}
        assert rig.plane.count(rig.S, rig.G) == FlowCount(7, 700, 0)

    @every_ipv4_plane
    def test_the_new_path_supplies_what_the_old_one_has_lost(self, rig):
        rig.arrive((1, 3), (1, 5), (1, 6), (0, 3), (0, 4), (0, 5), (1, 7), (0, 6), (0, 7), (0, 8))
        assert sorted(rig.numbers()[2]) == [3, 4, 5, 6, 7, 8]

    @every_ipv4_plane
    def test_the_new_path_is_used_if_the_old_one_has_failed(self, rig, monkeypatch):
        monkeypatch.setattr(merge, "OLD_PATH_TIMEOUT", 0)
        rig.arrive((0, 7), (0, 8), (0, 9))
        assert rig.numbers() == {2: [7, 8, 9]}
        rig.arrive((1, 6), (1, 7), (0, 10))  # it was only late
        assert rig.numbers() == {2: [6, 10]}

    @every_ipv4_plane
    def test_the_end_of_the_move_loses_no_packet_that_has_arrived(self, rig):
        rig.arrive((0, 4))
        rig.send(1, rig.udp(3))
        rig.send(0, rig.udp(5))
        early = rig.numbers().get(2, [])
        rig.set(0, [2], once=True)
        rig.send(0, rig.udp(6))
        assert sorted(early + rig.numbers()[2]) == [3, 4, 5, 6]

    @every_ipv4_plane
    def test_going_back_keeps_the_old_interface(self, rig):
        rig.arrive((1, 3))
        rig.set(1, [2], once=True)
        rig.send(1, rig.udp(4))
        rig.send(0, rig.udp(5))
        assert rig.numbers() == {2: [3, 4]}

    @every_plane
    def test_fragments_are_told_apart(self, rig):
        pieces = rig.fragments(rig.udp(3, body=b"\0" * 4000), 1000)
        rig.send(0, *pieces[1:])
        rig.send(1, *pieces)
        rig.upcalls()
        assert sorted(rig.out()[2]) == sorted(map(ip.forwarded, pieces))

    @pytest.mark.parametrize(("numbers", "copies"), [(range(20), 20), ([0] * 20, 40)])
    @every_plane
    def test_a_repeated_payload_is_never_lost(self, rig, numbers, copies, monkeypatch):
        copies = copies if rig.family is IPV4 else 40  # IPv6 has no identification
        for wire in 1, 0:
            rig.send(wire, *(rig.udp(number, body=b"the same") for number in numbers))
            rig.upcalls()
        monkeypatch.setattr(merge, "MAX_WAIT", 0)
        rig.arrive((0, 99))
        assert len(rig.numbers_after(copies + 1)[2]) == copies + 1

    @every_ipv4_plane
    def test_the_second_copy_goes_only_where_the_first_did_not(self, rig):
        rig.set(0, [1, 2, 3], old=(1, [0, 2]), once=True)
        rig.arrive((1, 3), (0, 3), (0, 4), (1, 4))
        assert rig.numbers() == {0: [3], 1: [4], 2: [3, 4], 3: [3, 4]}
        assert rig.plane.count(rig.S, rig.G).packets == 4


@every_ipv4_plane
def test_a_flow_that_starts_in_a_move_has_its_first_packets_forwarded_once(rig):
    rig.arrive((1, 1), (0, 1), (0, 2))
    rig.set(0, [2], old=(1, [2]), once=True)
    rig.arrive((1, 2), (0, 3))
    assert rig.numbers() == {2: [1, 2, 3]}
