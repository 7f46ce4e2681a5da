"""Each check of a chaos run fails in a network that has been broken for it."""

import pytest

from pimd.core.io import Entry, Forward
from pimd.wire.address import parse_address
from tests.chaos import checks, run
from tests.chaos.scenario import BRISK, SSM_GROUP, Scenario
from tests.chaos.storm import Storm

STREAM = "src", SSM_GROUP, 100
JOINS = [{"group": SSM_GROUP, "source": "src"}]

# Two routers lead from the source's LAN to a second, and two more from there to the receivers.
LAB = {
    "routers": ["a", "b", "c", "d"],
    "hosts": {"src": None, "one": "c", "two": "d"},
    "links": [
        {"name": "first", "between": ["a", "b", "src"]},
        {"name": "second", "between": ["a", "b", "c", "d"]},
    ],
    "config": BRISK.config(),
}


@pytest.fixture
def storm(sim):
    storm = Storm(sim(LAB), Scenario(BRISK, LAB, [STREAM]), seed=0)
    storm.toggle_stream(STREAM)
    for host in ("one", "two"):
        storm.members[host, SSM_GROUP, "src"] = None
        storm.net.join(host, SSM_GROUP, "src")
    storm.net.run("2s")
    return storm


def plant(net, router, iif, *oifs, group=SSM_GROUP):
    """Put an entry in a plane, behind the daemon's back."""
    index = {port.link.name: port.index for port in net.plan.nodes[router].ports}
    entry = Entry(index[iif], frozenset(index[name] for name in oifs))
    source = net.plan.nodes["src"].address
    net.backend.router(router).plane.apply(Forward(source, parse_address(group), entry))


def test_the_unbroken_network_passes(storm):
    run.check_service(storm)
    run.check_departure(storm)
    assert storm.net.flow("one").received > 100


def test_a_receiver_that_is_not_served(storm):
    storm.net.backend.drop("igmp-report", node="two")
    with pytest.raises(run.Failed, match="two got 0 of"):
        run.check_service(storm)


def test_a_receiver_that_is_served_twice(storm):
    storm.net.backend.drop("assert")
    for router in ("a", "b"):
        plant(storm.net, router, "first", "second")
    with pytest.raises(run.Failed, match=r"one got (\d+) of \1 .* \1 duplicates.*c accepted"):
        run.check_service(storm)


def test_a_loop_that_no_packet_has_found_yet(storm):
    plant(storm.net, "a", "first", "second", group="232.9.9.9")
    plant(storm.net, "b", "second", "first", group="232.9.9.9")
    with pytest.raises(run.Failed, match=r"232.9.9.9\) loops through first, second"):
        run.check_service(storm)


def test_a_plane_that_differs_from_its_daemon(storm):
    plant(storm.net, "c", "second", group="232.9.9.9")
    with pytest.raises(run.Failed, match="c's daemon knows nothing of"):
        run.check_service(storm)
    storm.net.backend.router("d").plane.table.clear()
    assert "d's plane lacks" in " ".join(checks.out_of_step(storm.net))


def test_a_branch_that_is_never_pruned(storm):
    storm.net.configure("c", interfaces={"one": {"joins": JOINS}})
    with pytest.raises(run.Failed, match=r"after the last leave: .*c still forwards"):
        run.check_departure(storm)


def test_state_that_outlives_its_flow(storm):
    storm.net.configure("c", interfaces={"one": {"joins": [{"group": "239.9.9.9"}]}})
    with pytest.raises(run.Failed, match="after the last packet: c keeps in routes"):
        run.check_departure(storm)
