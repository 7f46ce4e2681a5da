"""RP relocation in namespaces."""

import json
import sys

import pytest

from tests.extensions.relocation.labs import (
    GROUP,
    relocate,
    ring,
    rps_in_use,
    served,
    tree_size,
    wait_for_rp,
)
from tests.live.networks import becomes, exactly_once

pytestmark = pytest.mark.live


def test_the_rp_moves_during_a_stream_and_later_hosts_use_the_new_rp(lab, plane):
    scenario = ring(interval="4s")
    scenario["config"]["forwarding"] = plane
    # The RP stays until the test has seen the first tree.
    scenario["routers"]["far"] = {"config": {"relocation": {"interval": "600s"}}}
    net = lab(scenario)
    net.join("alice", GROUP)
    net.wait(lambda: net.show("far", "routes"))
    net.send("camera", GROUP, pps=500 if plane == "ebpf" else 50)
    net.wait(lambda: tree_size(net) == 4)
    net.configure("far", relocation={"interval": "2s"})
    wait_for_rp(net, "near")
    net.wait(lambda: tree_size(net) == 2, "30s")
    shown = net.exec("last", [sys.executable, "-m", "pimd", "show", "relocation", "--json"]).stdout
    assert [(row["relocated"], row["rp"]) for row in json.loads(shown)] == [
        (True, net.address("near"))
    ]
    net.join("bob", GROUP)
    net.send("microphone", GROUP, pps=50)
    net.wait(lambda: served(net, 1), "30s")
    assert (len(net.flows(GROUP)), set(rps_in_use(net).values())) == (4, {"near"})
    flow = exactly_once(net, "alice", source="camera")
    print(flow)
    assert flow.path == ["first", "near", "last"]


def test_delivery_resumes_within_a_holdtime_after_the_new_rp_fails(lab):
    scenario = ring(refresh="1s") | {"rp": None}
    scenario["config"]["rp"] = [{"address": "near"}, {"address": "far"}]
    net = relocate(lab(scenario))
    net.wait(lambda: tree_size(net) == 2, "30s")
    failed = net.now
    net.fail("near")
    wait_for_rp(net, "far")
    net.wait(lambda: served(net, 1))
    flow = net.flow("alice", since=failed)
    print(flow)
    assert 0 < flow.lost / 50 < 3.5 * 1 + 3


@pytest.mark.interop
@pytest.mark.parametrize("when", ["before", "after"])
def test_a_receiver_behind_frr_is_served(lab, when):
    scenario = ring() | {"rp": None}
    scenario["config"]["rp"] = [{"address": "near"}, {"address": "far"}]
    scenario["routers"]["frr"] = {"kind": "frr", "config": {"rp": [{"address": "far"}]}}
    scenario["links"].append(["side", "frr"])
    scenario["hosts"]["carol"] = "frr"
    net = lab(scenario)
    if when == "after":
        relocate(net)
    else:
        net.join("alice", GROUP)
    net.join("carol", GROUP)
    if when == "before":
        net.wait(lambda: net.sent("side", "join-prune"))
        net.send("camera", GROUP, pps=50)
    net.wait(lambda: net.events("far" if when == "before" else "near", "relocation-blocked"), "30s")
    wait_for_rp(net, "far")
    net.wait(lambda: served(net, 1), "30s")
    becomes(net, lambda: net.flow("carol").path, ["first", "mid", "far", "side", "frr"])
