"""The timers of the simulator's plane. tests/forwarding has what it shares with the kernel's."""

import pytest

from netns.sim.plane import REPORT_INTERVAL
from pimd.core.io import FlowCount, Reason, Upcall
from pimd.forwarding.held import HOLD_TIME
from tests.forwarding.rig import G, S, udp
from tests.forwarding.sim_rig import SimRig


@pytest.fixture
def rig():
    return SimRig()


def test_held_packets_expire_and_the_next_is_a_miss_again(rig):
    rig.send(0, udp(0))
    rig.clock.run(HOLD_TIME + 0.001)
    rig.send(0, udp(1))
    assert rig.upcalls() == [Upcall(Reason.MISS, S, G, rig.index[0])] * 2
    rig.set(0, [1])
    assert rig.numbers() == {1: [1]}


def test_packets_on_the_wrong_interface_are_all_counted_but_seldom_reported(rig):
    rig.set(0, [1])
    report = Upcall(Reason.WRONG_INTERFACE, S, G, rig.index[1], udp())
    rig.send(1, udp(), udp(1))
    assert rig.upcalls() == [report]
    rig.clock.run(REPORT_INTERVAL)
    rig.send(1, udp())
    assert rig.upcalls() == [report]
    assert rig.plane.count(S, G) == FlowCount(wrong_interface=3)
    assert rig.out() == {}


def test_one_wrong_interface_does_not_hide_another(rig):
    rig.set(0, [1])
    rig.send(2, udp())
    rig.send(1, udp())
    assert [upcall.interface for upcall in rig.upcalls()] == [rig.index[2], rig.index[1]]


def test_a_ttl_of_one_is_counted_each_time_and_reported_once(rig):
    rig.set(0, [1])
    rig.send(0, udp(ttl=1), udp(ttl=1))
    assert rig.upcalls() == [Upcall(Reason.LOW_TTL, S, G, rig.index[0])]
    assert (rig.out(), rig.lost) == ({}, {"ttl": 2})
