import pytest

from netns.sim.device import Fifo
from pimd.wire import ip
from pimd.wire.address import parse_address
from tests.netns.sim.labs import GROUP, joined, line, pair


def test_each_direction_has_its_own_delay(sim):
    net = joined(sim, pair(delay=["10ms", "3ms"]))
    net.send("src", GROUP, count=10)
    net.send("rcv", to="src", count=10)
    net.run("1s")
    result = net.result()
    assert (result.flows[0].delay_ms, result.cross_traffic[0].delay_ms) == (10, 3)


def test_a_packet_takes_its_length_over_the_rate_and_then_the_delay(sim):
    net = joined(sim, pair(rate="1mbit", delay="2ms"))
    net.send("src", GROUP, size=1000, pps=10, count=10)
    net.run("1s")
    assert net.flow("rcv").delay_ms == 8 + 2


def test_an_overloaded_link_delivers_its_rate_behind_a_full_queue(sim):
    net = joined(sim, pair(rate="2mbit", queue=20))
    net.send("src", GROUP, rate="4mbit", size=1000, duration="2s")
    net.run("2s")
    flow = net.flow("rcv")
    assert flow.received == pytest.approx(500 + 20, abs=1)
    assert flow.delay_ms == pytest.approx(21 * 4, abs=4)
    assert net.backend.lost("r1")["queue-full"] == flow.lost


def test_loss_is_the_stated_fraction_in_the_stated_direction(sim):
    net = joined(sim, pair(loss=["20%", "0%"]))
    net.send("src", GROUP, pps=1000, count=2000)
    net.send("rcv", to="src", pps=1000, count=200)
    net.run("2s")
    result = net.result()
    assert result.flows[0].lost == pytest.approx(400, abs=60)
    assert result.cross_traffic[0].lost == 0


def test_jitter_spreads_the_delay_and_keeps_the_order(sim):
    net = sim(pair(delay="10ms", jitter="4ms"))
    sent = net.backend.tap("hello", node="r1", when=lambda c: c.link == "r1-r2")
    heard = net.backend.tap("hello", node="r2", on="receive")
    net.run("3000s")
    delays = [b.time - a.time for a, b in zip(sent.seen, heard.seen, strict=True)]
    assert 0.006 <= min(delays) < 0.007
    assert 0.013 < max(delays) <= 0.014

    net.send("src", to="rcv", pps=10_000, count=200)
    net.backend.advance(net.backend.now() + 1)
    assert [arrival.number for arrival in net.backend.collect()[1]] == list(range(200))


def test_a_link_that_goes_down_loses_what_is_on_it(sim):
    net = sim(pair(delay="100ms"))
    net.run("1s")
    net.send("src", to="rcv", pps=100, count=5)
    net.run("60ms")
    net.link("r1", "r2", state="down")
    net.link("r1", "r2", state="up")
    net.send("src", to="rcv", count=3)
    net.run("1s")
    assert net.result().cross_traffic[0].received == 3
    assert net.backend.lost("r1")["link-down"] == 5


def test_a_lan_loses_a_packet_for_everyone_or_for_no_one(sim):
    net = sim(
        pair()
        | {"hosts": {"src": "r1", "a": None, "b": None}}
        | {"links": [["r1", "r2"], {"name": "lan", "between": ["r2", "a", "b"]}]}
    )
    net.join("a", GROUP)
    net.join("b", GROUP)
    net.run("1s")
    net.link("lan", loss="30%")
    net.send("src", GROUP, count=100)
    net.run("1s")
    assert net.missing("a") == net.missing("b") != []


@pytest.mark.parametrize("size", [1500, 4000])
def test_big_packets_and_their_registers_cross_a_small_mtu_in_fragments(sim, size):
    net = joined(sim, line(mtu=576))
    net.send("src", GROUP, size=size, count=1)
    net.run("1s")
    assert net.sent("r1", "register")
    assert net.flow("rcv").received == 1
    net.send("src", GROUP, size=size)
    net.run("1s")
    native = net.now
    net.run("100ms")
    flow = net.flow("rcv", since=native)
    assert (flow.received > 0, flow.lost, flow.duplicates) == (True, 0, 0)


def test_dont_fragment_is_obeyed(sim):
    net = joined(sim, pair(mtu=576))
    net.send("src", GROUP, size=577, count=5, df=True)
    net.send("src", GROUP, size=576, count=3, df=True)
    net.run("1s")
    assert net.flow("rcv").received == 3
    assert net.backend.lost("r1")["too-big"] == 5


def test_cross_traffic_crowds_out_a_stream_unless_a_queue_prefers_it(sim):
    class GroupFirst:
        def __init__(self):
            self.urgent, self.rest = Fifo(), Fifo()

        def push(self, frame, limit):
            urgent = ip.addresses(frame.packet)[1] == parse_address(GROUP)
            return (self.urgent if urgent else self.rest).push(frame, limit)

        def pop(self):
            return self.urgent.pop() or self.rest.pop()

    def lost(queue):
        net = joined(sim, pair(rate="1mbit", queue=10))
        net.backend.device(net.plan.nodes["r1"].ports[0]).queue = queue
        net.send("src", to="rcv", rate="2mbit", size=1000, duration="2s")
        net.send("src", GROUP, pps=97, duration="2s")
        net.run("2s")
        return net.flow("rcv").lost

    assert lost(Fifo()) > 20
    assert lost(GroupFirst()) == 0
