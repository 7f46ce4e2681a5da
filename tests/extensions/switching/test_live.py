"""Coordinated switching in namespaces."""

import json
import subprocess
import sys

import pytest

from tests.extensions.qos.labs import example
from tests.extensions.switching.labs import (
    GROUP,
    SHARED,
    SHORT,
    answer,
    join_and_send,
    outcome,
    state,
    wait_for_path,
    wide_shortcut,
)

pytestmark = pytest.mark.live

PIMD = [sys.executable, "-m", "pimd"]
FREQUENT_RETRIES = {"retry": "2s", "tries": 100}


def test_with_the_threshold_policy_another_receiver_loses_most_of_its_stream(lab):
    scenario = example("thin-shortcut", expect=[])
    scenario["config"] = {"spt": {"policy": "threshold"}}
    scenario["routers"] = dict.fromkeys(scenario["routers"])
    scenario["routers"]["f"] = {"config": {"spt": {"policy": "never"}}}
    net = lab(scenario)
    net.play()
    switched = next(event["time"] for event in net.events("sp", "spt") if event["spt"])
    flow = net.flow("far", since=switched)  # on a busy machine, the switch comes later
    print(flow)
    assert flow.path == [*SHORT, "f"]
    assert flow.lost > flow.sent / 2


def test_with_coordination_that_receiver_refuses_and_loses_nothing(lab):
    net = lab("thin-shortcut")
    assert net.play().failures == []
    print(net.flow("far"), answer(net, "n"))
    assert not answer(net, "n")["granted"]
    assert net.sent("sp", "switch-nack") == 1


def test_a_good_path_is_taken_after_the_five_messages_in_order(lab, tmp_path):
    net = lab(wide_shortcut(), out=tmp_path)
    join_and_send(net, near={}, far={"min_rate": "300kbit"})
    assert "needs a unit" in net.exec("n", [*PIMD, "require", GROUP, "--max-delay", "20"]).stderr
    net.exec("n", [*PIMD, "require", GROUP, "--max-delay", "20ms"], check=True)
    assert net.wait(lambda: state(net, "n").get("delay_ms")) > 30
    assert outcome(net, "n") == "source"
    net.wait(lambda: (state(net, "n")["delay_ms"] or 99) < 20)
    print(answer(net, "n"), state(net, "n"))
    shown = json.loads(net.exec("n", [*PIMD, "show", "switching", "--json"]).stdout)[0]
    assert (shown["required_delay_ms"], shown["request"]) == (20, "granted")
    assert [(flow.lost, flow.duplicates) for flow in net.result().flows] == [(0, 0)] * 2
    source, requester = net.address("camera"), net.address("n", "sp")
    net.close()
    script = "lua_script:" + subprocess.check_output([*PIMD, "dissector"], text=True).strip()
    wanted = f"pimd.requester || (ip.src == {requester} && pim.join_ip == {source})"
    tshark = ["tshark", "-r", tmp_path / "capture.pcapng", "-X", script, "-Y", wanted, "-Tfields"]
    lines = subprocess.check_output([*tshark, "-eframe.time_epoch", "-e_ws.col.Info"], text=True)
    names = dict.fromkeys(line.split("\t")[1] for line in sorted(lines.splitlines()))
    switch = [f"Switch {word}" for word in ("Request", "Coordination", "Accept", "Ack")]
    assert list(names) == [*switch, "Join/Prune"]


def test_a_loss_violation(lab):
    net = lab(wide_shortcut(**FREQUENT_RETRIES))
    join_and_send(net, near={"max_loss": "3%"}, far={})
    net.wait(lambda: net.sent("rp", "register-stop"))
    net.link("rp", "sp", loss=["20%", "0%"])
    net.wait(lambda: state(net, "n").get("violated") == ["loss"], "30s")
    net.wait(lambda: state(net, "n")["request"] == "granted", "60s")
    wait_for_path(net, "near", SHORT)
    since = net.now
    net.run("1s")
    assert net.flow("near", since=since).lost == 0


def test_the_rp_starts_a_switch(lab):
    scenario = wide_shortcut()
    scenario["links"][1]["rate"] = "1mbit"
    net = lab(scenario)
    join_and_send(net, "900kbit", near={})
    assert outcome(net, "n") == "source"
    assert net.sent("rp", "switch-coordination") == 1
    wait_for_path(net, "near", SHORT)
    net.wait(lambda: not any(row["oifs"] for row in net.forwarding("rp")))


@pytest.mark.parametrize(
    "plane",
    # A busy guest delays the probes so much that the routers can undo the switch as harmful.
    ["ebpf", pytest.param("ipmr", marks=[pytest.mark.ipmr, pytest.mark.alone])],
)
def test_a_switch_back(lab, plane):
    scenario = wide_shortcut(hold_down="3s", **FREQUENT_RETRIES)
    scenario["config"]["forwarding"] = plane
    net = lab(scenario)
    join_and_send(net, "100kbit", near={"max_delay": "200ms"}, far={})
    net.wait(lambda: state(net, "n").get("delay_ms"), "30s")
    net.link("rp", "sp", delay="300ms")
    wait_for_path(net, "far", SHORT)
    net.wait(lambda: (state(net, "n")["delay_ms"] or 200) < 200, "30s")
    net.link("rp", "sp", delay="15ms")
    net.link("first", "sp", delay="300ms")
    wait_for_path(net, "far", SHARED)
    net.wait(lambda: state(net, "n")["delay_ms"] and not state(net, "n")["violated"], "30s")
    wait_for_path(net, "near", [*SHARED, "n"])
    granted = [event["tree"] for event in net.events("n", "switch-answer") if event["granted"]]
    assert granted == ["source", "shared"]


def test_a_harmful_switch_is_undone_within_the_hold_down(lab):
    # Without a trial, the switching point cannot see that the shortcut loses packets.
    scenario = wide_shortcut(trial="0s", hold_down="600s", **FREQUENT_RETRIES)
    scenario["links"][1]["delay"] = "300ms"
    net = lab(scenario)
    join_and_send(net, near={}, far={"max_loss": "15%"})
    net.wait(lambda: state(net, "f").get("loss") == 0, "30s")
    net.link("first", "sp", loss=["40%", "0%"])
    net.join("near", GROUP, max_delay="200ms")
    undo = net.wait(lambda: net.events("sp", "switch-undo"), "60s")[0]
    assert (undo["tree"], undo["reason"]) == ("shared", "loss")
    wait_for_path(net, "far", SHARED)
    net.wait(lambda: state(net, "f")["loss"] == 0, "30s")
    since = net.now
    net.run("500ms")
    flow = net.flow("far", since=since)
    assert (flow.sent > 0, flow.lost, flow.path) == (True, 0, [*SHARED, "f"])


def test_with_link_state_the_answer_needs_no_trial(lab):
    scenario = wide_shortcut(**FREQUENT_RETRIES)
    scenario["links"][1]["delay"] = "300ms"
    scenario["config"]["qos"] = {"enabled": True}
    net = lab(scenario)
    join_and_send(net, "100kbit", near={"max_delay": "200ms"}, far={"min_rate": "50kbit"})
    net.wait(lambda: state(net, "n").get("request") == "granted", "60s")
    wait_for_path(net, "far", SHORT)
    granted = next(event for event in net.events("n", "switch-answer") if event["granted"])
    print(granted)
    # A trial's Join would have reached the source's router before the Ack.
    joins = [
        e["time"]
        for e in net.events("first", "downstream")
        if e["interface"] == net.interface("first", "sp")
    ]
    assert min(joins) > granted["time"]
    assert [(flow.lost, flow.duplicates) for flow in net.result().flows] == [(0, 0)] * 2


@pytest.mark.interop
def test_an_frr_router_in_the_subtree_is_moved_too(lab):
    scenario = wide_shortcut(**FREQUENT_RETRIES)
    scenario["links"][1]["delay"] = "300ms"
    scenario["routers"] = dict.fromkeys(scenario["routers"])
    scenario["routers"]["f"] = {"kind": "frr", "config": {"spt": {"policy": "never"}}}
    net = lab(scenario)
    join_and_send(net, "100kbit", far={}, near={"max_delay": "200ms"})
    net.wait(lambda: state(net, "n").get("request") == "granted", "60s")
    wait_for_path(net, "far", SHORT)
    since = net.now
    net.run("1s")
    flow = net.flow("far", since=since)
    assert (flow.sent > 0, flow.lost, flow.duplicates) == (True, 0, 0)
