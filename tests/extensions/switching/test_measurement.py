"""Measurements and answers on congested paths, and the time that an answer takes."""

from itertools import pairwise

import pytest

from pimd.core.io import FlowCount
from pimd.extensions.switching.messages import PathEcho
from pimd.extensions.switching.monitor import Monitor, Sample
from tests.extensions.switching.labs import (
    GROUP,
    answer,
    extend,
    join_and_send,
    outcome,
    shortcut,
    state,
    wide_shortcut,
)


def measured_delay(*phases):
    """The delay after phases of (seconds, delay up, delay down, share delivered, route)."""
    monitor, step, arrived = Monitor(), 0, 0
    for seconds, up, down, share, route in phases:
        for _ in range(round(2 * seconds)):
            step, arrived = step + 1, arrived + round(100 * share)
            echo = PathEcho(1, 1, 1, 100 * step, 10_000 * step, step * 500_000, route=(route,))
            monitor.add(Sample(step / 2 + 77 + down, up + down, echo, FlowCount(arrived)))
    return monitor.read(step / 2 + 78).quality.delay


@pytest.mark.parametrize(
    ("phases", "delay"),
    [
        ([(5, 0.01, 0.01, 1, 1), (200, 0.01, 0.21, 0.8, 1)], 0.21),
        ([(5, 0.01, 0.01, 1, 1), (200, 0.002, 0.21, 0.8, 2)], 0.21),
        ([(0.5, 0.015, 0.3, 1, 1), (5, 0.3, 0.3, 1, 1)], 0.3),
        ([(5, 0.01, 0.01, 1, 1), (5, 0.21, 0.01, 1, 1)], 0.01),
        ([(5, 0.01, 0.01, 1, 1), (200, 0.1, 0.1, 1, 1)], 0.1),
    ],
    ids=["lasting-queue", "queue-on-new-path", "asymmetric-first", "queue-upstream", "longer-link"],
)
def test_the_delay_is_that_of_the_datas_direction(phases, delay):
    assert measured_delay(*phases) == pytest.approx(delay, abs=0.001)


def test_a_receiver_behind_many_full_queues_measures_asks_and_is_answered(sim):
    chain = ["n", "a", "b", "c", "d", "e"]
    lab = extend(wide_shortcut(), *pairwise(chain), last="e")
    for number, link in enumerate(lab["links"][-5:]):
        link |= {"rate": f"{73 - 7 * number}kbit", "queue": 2}
    net = sim(lab)
    join_and_send(net, "100kbit", last={"min_rate": "90kbit"})
    assert outcome(net, "e", timeout="30s") == "no-gain"
    assert state(net, "e")["bits_per_s"] == pytest.approx(42_000, rel=0.25)


def test_probes_are_not_repeated_for_ever_where_no_echo_can_come(sim):
    net = sim(shortcut())
    net.backend.drop("path-echo")
    join_and_send(net, "10kbit", near={"max_delay": "1s"})
    net.run("25s")
    before = net.sent("n", "path-probe")
    net.run("10s")
    assert net.sent("n", "path-probe") - before == pytest.approx(20, abs=2)


def test_with_link_state_the_answer_takes_two_round_trips_to_the_receivers(sim):
    lab = shortcut(rate="10mbit", delay="12ms")
    lab["config"]["qos"] = {"enabled": True}
    net = sim(lab)
    join_and_send(net, near={"max_delay": "20ms"}, far={"min_rate": "380kbit"})
    assert outcome(net, "n") == "source"
    assert answer(net, "n")["latency"] == pytest.approx(2 * 0.002, abs=0.0005)
    assert net.flows(GROUP)[0].lost == 0


def test_a_queue_that_was_measured_whole_is_not_counted_twice_in_a_prediction(sim):
    """`far` has 97 ms behind its own queue, and would have 107 ms on the source's tree."""
    net = sim(shortcut(rate="100mbit", queue=100, delay="40ms"))
    join_and_send(net, near={"max_loss": "5%"}, far={"max_delay": "130ms"})
    net.run("4s")
    net.link("sp", "f", rate="300kbit", queue=5)
    net.run("4s")
    assert 90 < state(net, "f")["delay_ms"] < 105
    net.link("first", "rp", loss="10%")
    assert outcome(net, "n") == "source"


def test_a_probe_that_loops_through_the_rp_causes_a_nack_at_once(sim):
    """The probe of the shared tree goes from `sp` through `via` to the RP, and back to `via`."""
    lab = extend(wide_shortcut(), ["sp", "via"], ["via", "rp"])
    del lab["links"][:2]
    net = sim(lab)
    join_and_send(net, near={"max_delay": "1ms"})
    got = answer(net, "n")
    assert (got["reason"], got["latency"]) == ("no-measurement", pytest.approx(0.006, abs=0.002))
