from collections import Counter
from types import SimpleNamespace

import pytest

from netns.sim.clock import Clock
from netns.sim.plane import HELD_PACKETS, HOLD_TIME, REPORT_INTERVAL, MemoryPlane
from pimd.core.io import Entry, FlowCount, Forward, Inject, Reason, Upcall
from pimd.wire import ip
from pimd.wire.address import parse_address

KEY = parse_address("10.0.1.2"), parse_address("239.1.1.1")


def data(number=0, ttl=9):
    return ip.encode(ip.Packet(*KEY, 253, ttl, payload=bytes([number])))


class Bench:
    def __init__(self):
        self.clock, self.sent = Clock(), {1: [], 2: [], 3: []}
        node = SimpleNamespace(lost=Counter())
        devices = {i: SimpleNamespace(send=sent.append, node=node) for i, sent in self.sent.items()}
        self.plane = MemoryPlane(self.clock, devices)
        self.plane.attached.update(devices)

    def set(self, iif, *oifs, punt=False):
        self.plane.apply(Forward(*KEY, Entry(iif, frozenset(oifs), punt)))

    def arrive(self, interface, *packets):
        for packet in packets:
            self.plane.forward(interface, KEY, packet)
        upcalls, self.plane.upcalls = self.plane.upcalls, []
        return upcalls


@pytest.fixture
def bench():
    return Bench()


def test_a_packet_leaves_by_each_outgoing_interface_with_its_ttl_decremented(bench):
    bench.set(1, 2, 3)
    assert bench.arrive(1, data()) == []
    assert bench.sent == {1: [], 2: [data(ttl=8)], 3: [data(ttl=8)]}


def test_the_first_packets_of_a_flow_wait_for_its_entry(bench):
    assert bench.arrive(1, *map(data, range(10))) == [Upcall(Reason.MISS, *KEY, 1)]
    bench.set(1, 2)
    assert bench.sent[2] == [data(number, ttl=8) for number in range(HELD_PACKETS)]


def test_held_packets_expire_and_the_next_is_a_miss_again(bench):
    bench.arrive(1, data(0))
    bench.clock.run(HOLD_TIME)
    assert bench.arrive(1, data(1)) == [Upcall(Reason.MISS, *KEY, 1)]
    bench.set(1, 2)
    assert bench.sent[2] == [data(1, ttl=8)]


def test_packets_on_the_wrong_interface_are_all_counted_but_seldom_reported(bench):
    bench.set(1, 2)
    report = Upcall(Reason.WRONG_INTERFACE, *KEY, 2, data())
    assert bench.arrive(2, data(), data(1)) == [report]
    bench.clock.run(REPORT_INTERVAL)
    assert bench.arrive(2, data()) == [report]
    assert bench.plane.count(*KEY) == FlowCount(wrong_interface=3)
    assert not any(bench.sent.values())


def test_one_wrong_interface_does_not_hide_another(bench):
    bench.set(1, 2)
    upcalls = bench.arrive(3, data()) + bench.arrive(2, data())
    assert [upcall.interface for upcall in upcalls] == [3, 2]


def test_a_punting_entry_reports_every_packet_and_forwards_it_too(bench):
    bench.set(1, 2, punt=True)
    assert bench.arrive(1, data(0), data(1)) == [
        Upcall(Reason.PUNT, *KEY, 1, data(number)) for number in (0, 1)
    ]
    assert len(bench.sent[2]) == 2


def test_counters_outlive_a_change_of_the_entry_but_not_its_removal(bench):
    bench.set(1, 2)
    bench.arrive(1, data())
    bench.set(2, 3)
    bench.arrive(2, data())
    assert bench.plane.count(*KEY) == FlowCount(2, 2 * len(data()))
    bench.plane.apply(Forward(*KEY, None))
    assert bench.plane.count(*KEY) is None


def test_a_ttl_of_one_goes_no_further(bench):
    bench.set(1, 2)
    assert bench.arrive(1, data(ttl=1), data(ttl=1)) == [Upcall(Reason.LOW_TTL, *KEY, 1)]
    assert bench.sent[2] == []


def test_an_injected_packet_leaves_as_it_is(bench):
    bench.plane.inject(Inject(data(), frozenset({3})))
    assert bench.sent == {1: [], 2: [], 3: [data()]}


def test_an_interface_that_is_not_attached_is_ignored(bench):
    bench.plane.attached.remove(1)
    assert bench.arrive(1, data()) == []
