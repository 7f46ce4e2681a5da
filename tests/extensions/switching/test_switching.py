"""The message exchange of section 5.2, between simulated routers."""

from itertools import pairwise

import pytest

from pimd.extensions.switching.messages import MESSAGES
from tests.extensions.qos.labs import explain
from tests.extensions.switching.labs import (
    GROUP,
    SHARED,
    SHORT,
    answer,
    extend,
    join_and_send,
    outcome,
    shortcut,
    state,
    wait_for_path,
    wide_shortcut,
)
from tests.live.networks import forwards

LOW_DELAY, HIGH_RATE = {"max_delay": "20ms"}, {"min_rate": "380kbit"}
SWITCH = [kind.name for kind in MESSAGES[:6]]


def test_a_receiver_on_a_thin_path_refuses(sim):
    net = sim(shortcut())
    join_and_send(net, near=LOW_DELAY, far=HIGH_RATE)
    assert outcome(net, "n") == "rate"
    assert (net.sent("f", "switch-refuse"), net.sent("sp", "switch-nack")) == (1, 1)
    net.run("3s")
    assert (net.flow("far").lost, net.flow("far").path) == (0, [*SHARED, "f"])
    # The trial's Join has been pruned.
    assert net.interface("first", "sp") not in net.forwarding("first")[0]["oifs"]


def test_a_trial_that_loses_packets_and_all_its_echoes_does_not_show_a_short_delay(sim):
    net = sim(shortcut(name="thin", queue=5))
    join_and_send(net, near=LOW_DELAY)
    net.wait(lambda: forwards(net, "first", "sp"), "20s")
    net.backend.drop("path-echo", node="first", when=lambda each: each.link == "thin")
    assert outcome(net, "n") == "no-gain"


def test_explain_names_the_violation_and_the_reason_for_a_refusal(sim):
    net = sim(shortcut())
    join_and_send(net, near=LOW_DELAY, far=HIGH_RATE)
    answer(net, "n")
    text = explain(net, "n", GROUP)
    assert f"from {net.address('camera')} violates its members' requirement on delay." in text
    assert "refused (rate): another receiver's rate would be too low." in text
    assert "violates" not in explain(net, "f", GROUP)
    assert "violates" not in explain(net, "n", GROUP, source="192.0.2.1")


def test_a_good_path_is_granted_and_nothing_is_lost_or_doubled(sim):
    net = sim(wide_shortcut())
    join_and_send(net, near=LOW_DELAY, far=HIGH_RATE)
    net.run("2s")
    assert state(net, "n")["delay_ms"] == pytest.approx(31, abs=0.5)
    assert (state(net, "n")["required_delay_ms"], state(net, "n")["violated"]) == (20, ["delay"])
    assert state(net, "f")["bits_per_s"] == pytest.approx(400_000, rel=0.02)
    assert (outcome(net, "n"), answer(net, "n")["accepts"]) == ("source", 2)
    net.run("4s")
    assert state(net, "n")["delay_ms"] == pytest.approx(3, abs=0.5)
    for flow in net.result().flows:
        assert (flow.path[:2], flow.lost, flow.duplicates) == (SHORT, 0, 0)


def test_no_request_is_sent_without_a_lasting_violation(sim):
    net = sim(wide_shortcut())
    join_and_send(net, near={"max_delay": "40ms"}, far={})
    net.run("5s")
    net.link("rp", "sp", delay="40ms")
    net.wait(lambda: state(net, "n")["violated"])
    net.link("rp", "sp", delay="15ms")
    net.run("20s")
    assert net.sent("n", "switch-request") == 0
    assert net.sent("f", "path-probe") == 0
    assert net.flow("near").path == [*SHARED, "n"]


def test_a_switch_that_would_not_help_is_denied_without_asking_anyone(sim):
    net = sim(wide_shortcut())
    join_and_send(net, near={"max_delay": "2ms"}, far={})
    assert outcome(net, "n") == "no-gain"
    assert net.sent("sp", "switch-coordination") == 0


@pytest.mark.parametrize(
    "required", [{"max_loss": "2%"}, HIGH_RATE, {"max_loss": "2%"} | HIGH_RATE | LOW_DELAY]
)
def test_a_switch_is_granted_only_for_loss_above_the_switching_point(sim, required):
    for lossy, expected in (("rp", "sp"), "source"), (("sp", "n"), "no-gain"):
        net = sim(wide_shortcut(retry="3s", tries=20))
        wanted = {k: v for k, v in required.items() if expected == "source" or k != "max_delay"}
        join_and_send(net, near=wanted, far={})
        net.link(*lossy, loss=["15%", "0%"])
        assert outcome(net, "n", timeout="60s") == expected


def test_the_requester_may_be_its_own_switching_point(sim):
    net = sim(extend(wide_shortcut(), own="sp"))
    join_and_send(net, own=LOW_DELAY, far=HIGH_RATE)
    assert outcome(net, "sp") == "source"
    assert (net.sent("sp", "switch-request"), net.sent("f", "switch-accept")) == (0, 1)
    wait_for_path(net, "far", SHORT)


def test_there_is_no_switching_point_where_the_trees_coincide(sim):
    net = sim(shortcut(state="down"))
    join_and_send(net, near=LOW_DELAY)
    assert outcome(net, "n") == "no-switching-point"


def test_answers_are_added_up_on_the_way_and_a_lan_is_asked_router_by_router(sim):
    net = sim(extend(wide_shortcut(), ["f", "a", "b"], ["b", "c"], ha="a", hb="b", hc="c"))
    join_and_send(net, near=LOW_DELAY, ha=HIGH_RATE, hb={}, hc=HIGH_RATE)
    assert answer(net, "n")["accepts"] == 4
    assert [net.sent(router, "switch-accept") for router in "fabc"] == [1] * 4


def test_the_first_refuse_ends_the_wait(sim):
    net = sim(extend(shortcut(), ["sp", "mute"], quiet="mute"))
    net.backend.drop("switch-accept", node="mute")
    join_and_send(net, near=LOW_DELAY, far=HIGH_RATE, quiet={})
    assert outcome(net, "n") == "rate"
    assert answer(net, "n")["latency"] < 1.2  # only the duration of the trial


def test_a_neighbour_that_never_answers_counts_as_refusing_within_the_bound_of_section_6_2_1(sim):
    net = sim(shortcut())
    net.backend.drop("switch-refuse")
    join_and_send(net, near=LOW_DELAY, far=HIGH_RATE)
    assert outcome(net, "n") == "no-answer"
    assert net.flow("far").lost == 0
    assert 2 < answer(net, "n")["latency"] < 2 * 2 + 0.001


def test_a_lost_refuse_is_sent_again(sim):
    net = sim(shortcut())
    lost = net.backend.drop("switch-refuse", count=1)
    join_and_send(net, near=LOW_DELAY, far=HIGH_RATE)
    assert (outcome(net, "n"), len(lost.seen)) == ("rate", 1)


@pytest.mark.parametrize(("others", "expected"), [({}, "source"), (HIGH_RATE, "rate")])
def test_the_majority_rule(sim, others, expected):
    net = sim(extend(shortcut(spt={"rule": "majority"}), ["sp", "a"], third="a"))
    join_and_send(net, near=LOW_DELAY, far=HIGH_RATE, third=others)
    assert outcome(net, "n") == expected
    assert answer(net, "n")["accepts"] + answer(net, "n")["refuses"] == 3


@pytest.mark.parametrize(("epsilon", "expected"), [("0ms", "delay"), ("8ms", "source")])
def test_epsilon_lets_another_receivers_delay_bound_be_exceeded(sim, epsilon, expected):
    net = sim(shortcut(spt={"epsilon": epsilon}, rate="100mbit", delay="40ms"))
    net.link("rp", "sp", loss=["10%", "0%"])
    join_and_send(net, near={"max_loss": "1%"}, far={"max_delay": "35ms"})
    assert outcome(net, "n", timeout="60s") == expected


def test_requests_are_spaced_by_retry_and_then_by_rest(sim):
    net = sim(shortcut())
    join_and_send(net, near=LOW_DELAY, far=HIGH_RATE)
    answer(net, "n", 4, "200s")
    times = [event["time"] for event in net.events("n", "switch-request")]
    assert [b - a for a, b in pairwise(times)] == pytest.approx([10, 10, 120], abs=0.6)


def test_probes_are_merged_and_still_give_each_router_its_own_delay(sim):
    leaves = [f"leaf{n}" for n in range(12)]
    net = sim(
        extend(wide_shortcut(), *(["f", leaf] for leaf in leaves), **{f"at-{x}": x for x in leaves})
    )
    join_and_send(net)
    for delay, leaf in enumerate(leaves):
        net.link("f", leaf, delay=f"{delay}ms")
        net.join(f"at-{leaf}", GROUP, max_delay="1s")
        net.run("130ms")
    net.run("10s")
    assert net.sent("rp", "path-probe") < 1.3 * net.sent("leaf0", "path-probe")
    delays = [state(net, leaf)["delay_ms"] for leaf in leaves]
    assert delays == pytest.approx(range(31, 43), abs=0.05)


@pytest.mark.parametrize("lost", ["switch-request", "switch-ack"])
@pytest.mark.parametrize(("seconds", "requests"), [(3.9, 1), (12.5, 2)])
def test_a_request_is_retransmitted_and_later_replaced_by_a_new_one(sim, lost, seconds, requests):
    net = sim(wide_shortcut())
    dropping = net.backend.drop(lost)
    join_and_send(net, near=LOW_DELAY)
    net.run(seconds)
    net.wait(lambda: dropping.seen)
    dropping.close()
    outcomes = [outcome(net, "n", number + 1) for number in range(requests)]
    assert outcomes == ["timeout"] * (requests - 1) + ["source"]
    assert len(net.events("n", "switch-request")) == requests


def test_a_switching_point_takes_one_request_at_a_time(sim):
    net = sim(wide_shortcut())
    join_and_send(net, near=LOW_DELAY, far=LOW_DELAY)
    net.run("20s")
    assert [len(net.events(router, "switch-request")) for router in "nf"] == [1, 1]
    assert net.sent("sp", "switch-ack") == 1
    assert net.show("sp", "counters")["dropped"] == {"switch-busy": 1}
    assert {outcome(net, router) for router in "nf"} == {"source", "busy"}
    assert state(net, "n")["violated"] == state(net, "f")["violated"] == []


def test_upstream_receivers_that_the_join_would_move_can_refuse(sim):
    """`sp` reaches the source through `mid`, whose own receiver is on the shared tree."""
    for required, expected in (HIGH_RATE, "rate"), ({}, "source"):
        lab = extend(shortcut(between=["first", "mid"]), ["mid", "sp"], ["rp", "mid"], other="mid")
        lab["links"][0]["cost"] = 2
        net = sim(lab)
        join_and_send(net, near=LOW_DELAY, other=required)
        assert outcome(net, "n") == expected
        net.run("2s")
        assert (net.flow("other").lost == 0) is (expected == "rate")


@pytest.mark.parametrize(("rate", "expected"), [("300kbit", "no-gain"), ("10mbit", "source")])
def test_with_link_state_no_trial_is_needed(sim, rate, expected):
    lab = shortcut(rate=rate)
    lab["config"]["qos"] = {"enabled": True}
    net = sim(lab)
    join_and_send(net, near=LOW_DELAY, far=HIGH_RATE)
    assert outcome(net, "n") == expected
    assert answer(net, "n")["latency"] < 0.016


def test_the_rp_moves_its_fastest_source_off_an_overloaded_link(sim):
    lab = extend(wide_shortcut(), light="first")
    lab["links"][1]["rate"] = "1mbit"
    net = sim(lab)
    join_and_send(net, "700kbit", near={}, far={})
    net.send("light", GROUP, rate="200kbit")
    net.run("30s")
    paths = {(flow.source, flow.receiver): flow.path[:-1] for flow in net.result().flows}
    assert paths == {
        (source, receiver): path
        for source, path in (("camera", SHORT), ("light", SHARED))
        for receiver in ("near", "far")
    }


def test_the_rp_cannot_harm_a_receiver_and_then_tries_the_next_source(sim):
    lab = extend(shortcut(), light="first")
    lab["links"][1]["rate"] = "1mbit"
    net = sim(lab)
    join_and_send(net, "700kbit", far={"max_loss": "1%"})
    net.send("light", GROUP, rate="200kbit")
    net.run("30s")
    assert net.flow("far", source="camera").path[:-1] == SHARED
    assert net.flow("far", source="light").path[:-1] == SHORT
    assert [flow.lost for flow in net.result().flows] == [0, 0]


def test_a_switch_back_waits_for_the_hold_down_and_loses_nothing(sim):
    net = sim(wide_shortcut(hold_down="20s", tries=10))
    join_and_send(net, near=LOW_DELAY, far=HIGH_RATE)
    moved = answer(net, "n")["time"]
    net.run("2s")
    net.link("first", "rp", delay="5ms")
    net.link("rp", "sp", delay="5ms")
    net.link("first", "sp", delay="30ms")
    assert outcome(net, "n", 2) == "hold-down"
    assert outcome(net, "n", 3) == "shared"
    assert answer(net, "n", 3)["time"] >= moved + 20
    net.run("300s")
    assert len(net.events("n", "switch-answer")) == 3
    for flow in net.result().flows:
        assert (flow.path[:-1], flow.lost, flow.duplicates) == (SHARED, 0, 0)
    assert net.interface("first", "sp") not in net.forwarding("first")[0]["oifs"]
    net.link("rp", "sp", delay="60ms")
    net.link("first", "sp", delay="2ms")
    assert outcome(net, "n", 4) == "source"
    wait_for_path(net, "far", SHORT)


def test_a_router_without_the_extension_is_sent_nothing_new(sim):
    lab = wide_shortcut()
    lab["routers"] = dict.fromkeys(lab["routers"]) | {"f": {"config": {"spt": {"policy": "never"}}}}
    net = sim(lab)
    received = net.backend.tap(*SWITCH, "path-probe", "path-echo", node="f", on="receive")
    join_and_send(net, near=LOW_DELAY, far={})
    assert (outcome(net, "n"), received.seen) == ("source", [])
    wait_for_path(net, "far", SHORT)


def test_requirements_come_from_the_configuration_too_and_all_state_goes(sim):
    net = sim(wide_shortcut())
    net.configure("n", spt={"requirements": [{"group": GROUP, "source": "camera"} | LOW_DELAY]})
    join_and_send(net, near={})
    assert outcome(net, "n") == "source"
    net.leave("near", GROUP)
    net.stop("camera")
    net.run("600s")
    assert [net.show(router.name, "switching") for router in net.plan.routers] == [[]] * 5
