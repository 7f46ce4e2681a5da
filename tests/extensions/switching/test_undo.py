"""A switch that turns out to harm a receiver is undone, in spite of the hold-down."""

import pytest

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

LOW_DELAY, LOW_LOSS = {"max_delay": "20ms"}, {"max_loss": "5%"}
NO_TRIAL = {"trial": "0s"}  # Then a thin shortcut is not noticed before the switch.


def assert_recovers(net, receiver, path):
    """The receiver is back on this path within 10 s, and loses nothing there."""
    net.run("10s")
    since = net.now
    net.run("1s")
    flow = net.flow(receiver, since=since)
    assert (flow.path, flow.lost, flow.duplicates) == (path, 0, 0)


@pytest.mark.parametrize(
    ("lab", "required", "reason"),
    [
        (shortcut(spt=NO_TRIAL), LOW_LOSS, "loss"),
        (shortcut(spt=NO_TRIAL), {"min_rate": "380kbit"}, "rate"),
    ],
)
def test_a_harmful_switch_is_undone(sim, lab, required, reason):
    net = sim(lab)
    join_and_send(net, near={"max_delay": "30ms"}, far=required)
    assert outcome(net, "n") == "source"
    assert_recovers(net, "far", [*SHARED, "f"])
    assert [(e["tree"], e["reason"]) for e in net.events("sp", "switch-undo")] == [
        ("shared", reason)
    ]
    assert net.interface("first", "sp") not in net.forwarding("first")[0]["oifs"]
    assert state(net, "n")["tree"] == "shared"


def test_a_queue_that_fills_too_slowly_for_the_trial_has_the_switch_undone(sim):
    net = sim(shortcut(rate="99kbit", queue=1000))
    net.link("rp", "sp", delay="100ms")
    join_and_send(net, "100kbit", near={"max_delay": "110ms"}, far={"max_delay": "120ms"})
    assert outcome(net, "n") == "source"
    assert net.wait(lambda: net.events("sp", "switch-undo"), "25s")[0]["reason"] == "delay"
    wait_for_path(net, "far", SHARED)


def test_the_harmed_receiver_refuses_the_same_switch_after_the_hold_down(sim):
    net = sim(shortcut(spt=NO_TRIAL | {"hold_down": "8s", "tries": 10}))
    join_and_send(net, near=LOW_DELAY, far=LOW_LOSS)
    assert [outcome(net, "n", number) for number in (1, 2, 3)] == ["source", "hold-down", "loss"]
    assert "another receiver's loss would be too high" in explain(net, "n", GROUP)


def test_an_undo_passes_the_harmed_receivers_own_switching_point(sim):
    lab = extend(shortcut(spt=NO_TRIAL), ["first", "f"])
    net = sim(lab)
    join_and_send(net, near=LOW_DELAY, far=LOW_LOSS)
    net.link("first", "f", cost=2)
    net.configure("f", spt={"violation": "3600s"})
    assert outcome(net, "n") == "source"
    assert_recovers(net, "far", [*SHARED, "f"])


def test_an_upstream_receiver_that_consented_can_have_the_switch_undone(sim):
    """`sp` reaches the source through `mid`, and its Join keeps `mid` on the source's tree."""
    lab = shortcut(spt=NO_TRIAL, between=["first", "mid"])
    lab = extend(lab, ["mid", "via"], ["via", "sp"], ["rp", "mid"], other="mid")
    lab["links"][0]["cost"] = lab["links"][1]["cost"] = 2
    net = sim(lab)
    join_and_send(net, near=LOW_DELAY, other=LOW_LOSS)
    assert outcome(net, "n") == "source"
    wait_for_path(net, "other", ["first", "mid"])
    assert_recovers(net, "other", ["first", "rp", "mid"])
    assert net.flow("near").path == [*SHARED, "n"]


def test_a_harmful_switch_back_is_undone(sim):
    net = sim(wide_shortcut(hold_down="5s", **NO_TRIAL))
    join_and_send(net, near=LOW_DELAY, far=LOW_LOSS)
    answer(net, "n")
    net.run("2s")
    net.link("first", "rp", delay="5ms")
    net.link("rp", "sp", delay="5ms", rate="300kbit", queue=1)
    net.link("first", "sp", delay="30ms")
    assert outcome(net, "n", 2) == "shared"
    assert_recovers(net, "far", [*SHORT, "f"])


def test_a_source_that_slows_down_is_not_taken_for_harm(sim):
    net = sim(wide_shortcut())
    join_and_send(net, near=LOW_DELAY, far={"min_rate": "380kbit"})
    wait_for_path(net, "far", SHORT)
    net.stop("camera")
    net.send("camera", GROUP, rate="100kbit", size=500)
    net.run("10s")
    assert (state(net, "f")["violated"], net.events("sp", "switch-undo")) == (["rate"], [])


def test_the_majority_rule_undoes_nothing(sim):
    net = sim(shortcut(spt=NO_TRIAL | {"rule": "majority"}))
    join_and_send(net, near=LOW_DELAY, far=LOW_LOSS)
    assert outcome(net, "n") == "source"
    net.run("10s")
    assert net.flow("far").path == [*SHORT, "f"]
