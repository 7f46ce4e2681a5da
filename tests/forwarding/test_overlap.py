"""Two incoming interfaces at once: the new one is wire 0, and the old one wire 1."""

import pytest

from pimd.wire import ip
from tests.forwarding.rig import G, Rig, S, run, udp

both = pytest.mark.parametrize(
    "plane",
    [pytest.param("ebpf", marks=pytest.mark.live), pytest.param("ipmr", marks=pytest.mark.tables)],
)


@both
def test_each_interface_feeds_its_own_list_and_only_the_new_one_punts(rig):
    rig.set(1, [2])
    rig.send(1, udp(1))
    assert rig.numbers() == {2: [1]}
    rig.set(0, [2, 3], punt=True, old=(1, [2]))
    assert rig.plane.entries() == {(S, G): rig.entry(0, [2, 3], punt=True, old=(1, [2]))}
    rig.send(1, udp(2))
    rig.send(0, udp(3))
    assert [call.packet for call in rig.upcalls(1)] == [udp(3)]
    assert rig.numbers() == {2: [2, 3], 3: [3]}
    rig.set(0, [2, 3])
    rig.send(1, udp(4))
    assert rig.out() == {}
    assert rig.plane.count(S, G)[::2] == (3, 1)


@both
def test_other_flows_on_the_old_interface_are_not_disturbed(rig):
    rig.set(1, [3], group=G + 1)
    rig.set(1, [3], group=G + 2, old=(0, [3]))  # moving the opposite way
    rig.set(0, [2], old=(1, [2]))
    rig.send(1, udp(1), udp(2, group=G + 1), udp(3, group=G + 2), udp(4, group=G + 3))
    rig.send(0, udp(5), udp(6, group=G + 2))
    assert [call.group for call in rig.upcalls(1)] == [G + 3]
    assert rig.numbers() == {2: [1, 5], 3: [2, 3, 6]}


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


@pytest.mark.live
@pytest.mark.parametrize("plane", ["ebpf"])
class TestInTheKernel:
    def test_the_first_packet_on_the_new_interface_closes_the_old(self, rig):
        rig.set(0, [2], old=(1, [2]), until_new=True)
        for wire, number in (1, 11), (0, 16), (1, 12), (0, 17):
            rig.send(wire, udp(number))
        assert rig.numbers() == {2: [11, 16, 17]}

    def test_one_copy_of_each_packet_leaves_whichever_comes_first(self, rig):
        rig.set(1, [2], once=True)
        rig.send(1, udp(1))  # before the move, and still remembered
        rig.set(0, [2], old=(1, [2]), once=True)
        for wire, number in (0, 1), (0, 3), (1, 2), (1, 3), (1, 4), (0, 4):
            rig.send(wire, udp(number, ttl=5 + wire, tos=wire))
        assert rig.numbers() == {2: [1, 3, 2, 4]}

    def test_fragments_are_told_apart(self, rig):
        rig.set(0, [2], old=(1, [2]), once=True)
        pieces = ip.fragment(udp(1, body=b"\0" * 4000), 1000)
        rig.send(0, *pieces[1:])
        rig.send(1, *pieces)
        assert sorted(rig.out()[2]) == sorted(map(ip.forwarded, pieces))

    @pytest.mark.parametrize(("numbers", "copies"), [(range(20), 20), ([0] * 20, 40)])
    def test_a_repeated_payload_is_never_lost(self, rig, numbers, copies):
        rig.set(0, [2], old=(1, [2]), once=True)
        for wire in 1, 0:
            rig.send(wire, *(udp(number, body=b"the same") for number in numbers))
        assert len(rig.out()[2]) == copies

    def test_the_second_copy_goes_only_where_the_first_did_not(self, rig):
        rig.set(0, [1, 2, 3], old=(1, [0, 2]), once=True)
        rig.send(1, udp(1))
        rig.send(0, udp(1), udp(2))
        rig.send(1, udp(2))
        assert rig.numbers() == {0: [1], 1: [2], 2: [1, 2], 3: [1, 2]}
