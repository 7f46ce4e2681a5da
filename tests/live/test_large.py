"""Real topologies, and routes from a real IGP."""

from pathlib import Path

import pytest

from netns.topology.importing import import_file
from netns.topology.router_graph import GROUP
from tests.live.networks import CHANNEL, join, served, served_by

pytestmark = pytest.mark.live

TOPOLOGIES = Path(__file__).parents[3] / "shared" / "topologies"


@pytest.mark.alone
@pytest.mark.skipif(not TOPOLOGIES.exists(), reason="no topologies beside the repository")
@pytest.mark.parametrize(("name", "routers", "ports"), [("Geant2012", 40, 10), ("Ulaknet", 82, 58)])
def test_an_imported_topology_delivers(lab, name, routers, ports):
    net = lab(import_file(TOPOLOGIES / f"{name}.graphml").lab(receivers=3), record=False)
    assert len(net.plan.routers) == routers
    assert max(len(router.ports) for router in net.plan.routers) >= ports
    receivers = ["rcv1", "rcv2", "rcv3"]
    for receiver in receivers:
        net.join(receiver, GROUP)
    net.send("src", GROUP)
    for receiver in receivers:
        net.wait(lambda receiver=receiver: served(net, receiver).path, "30s")


def test_ospf_heals_the_tree_after_a_failure_and_follows_a_cost(lab):
    net = lab("ospf")
    assert "proto ospf" in net.exec("r4", ["ip", "route", "show", net.address("r1")]).stdout
    join(net, "rcv", "r1", CHANNEL, source="src")
    net.send("src", CHANNEL)
    served_by(net, ["r1", "r2", "r4"])
    net.link("r2", "r4", state="down")
    served_by(net, ["r1", "r3", "r4"])
    net.link("r2", "r4", state="up")
    served_by(net, ["r1", "r2", "r4"], timeout="60s")
    net.link("r2", "r4", cost=50)
    served_by(net, ["r1", "r3", "r4"], timeout="60s")
    assert "Full" in net.exec("r1", ["vtysh", "-c", "show ip ospf neighbor"]).stdout
