"""Each check of a chaos run fails in a network that has been broken for it."""

import pytest

from pimd.core.io import Entry, Forward
from pimd.wire.address import parse_address
from tests.chaos import checks, run
from tests.chaos.faults import FaultInjector
from tests.chaos.scenario import SHORT, SSM_GROUP, Scenario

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
    "config": SHORT.config(),
}


@pytest.fixture
def injector(sim):
    injector = FaultInjector(sim(LAB), Scenario(SHORT, LAB, [STREAM]), seed=0)
    injector.toggle_stream(STREAM)
    for host in ("one", "two"):
        injector.members[host, SSM_GROUP, "src"] = None
        injector.net.join(host, SSM_GROUP, "src")
    injector.net.run("2s")
    return injector


def plant(net, router, iif, *oifs, group=SSM_GROUP):
    """Install an entry in a forwarding plane without the daemon's knowledge."""
    index = {port.link.name: port.index for port in net.plan.nodes[router].ports}
    entry = Entry(index[iif], frozenset(index[name] for name in oifs))
    source = net.plan.nodes["src"].address
    net.backend.router(router).plane.apply(Forward(source, parse_address(group), entry))


def test_the_unbroken_network_passes(injector):
    run.check_service(injector)
    run.check_departure(injector)
    assert injector.net.flow("one").received > 100


def test_a_receiver_that_is_not_served(injector):
    injector.net.backend.drop("igmp-report", node="two")
    with pytest.raises(run.Failed, match="two got 0 of"):
        run.check_service(injector)


def test_a_receiver_that_is_served_twice(injector):
    injector.net.backend.drop("assert")
    for router in ("a", "b"):
        plant(injector.net, router, "first", "second")
    with pytest.raises(run.Failed, match=r"one got (\d+) of \1 .* \1 duplicates.*c accepted"):
        run.check_service(injector)


def test_a_loop_that_no_packet_has_found_yet(injector):
    plant(injector.net, "a", "first", "second", group="232.9.9.9")
    plant(injector.net, "b", "second", "first", group="232.9.9.9")
    with pytest.raises(run.Failed, match=r"232.9.9.9\) loops through first, second"):
        run.check_service(injector)


def test_a_plane_that_differs_from_its_daemon(injector):
    plant(injector.net, "c", "second", group="232.9.9.9")
    with pytest.raises(run.Failed, match="c's daemon knows nothing of"):
        run.check_service(injector)
    injector.net.backend.router("d").plane.table.clear()
    assert "d's plane lacks" in " ".join(checks.out_of_step(injector.net))


def test_a_branch_that_is_never_pruned(injector):
    injector.net.configure("c", interfaces={"one": {"joins": JOINS}})
    with pytest.raises(run.Failed, match=r"after the last leave: .*c still forwards"):
        run.check_departure(injector)


def test_state_that_outlives_its_flow(injector):
    injector.net.configure("c", interfaces={"one": {"joins": [{"group": "239.9.9.9"}]}})
    with pytest.raises(run.Failed, match="after the last packet: c keeps in routes"):
        run.check_departure(injector)
