import pickle
import random

import networkx as nx
import pytest

from netns.topology.file import load
from netns.topology.routing import Routing


def plan_of(links, routers=("a", "b", "c", "d"), **more):
    return load({"routers": list(routers), "links": links, **more}).plan


def walk(plan, start, end):
    routing, path = Routing(plan), [plan.nodes[start]]
    while path[-1].name != end:
        route = routing.lookup(path[-1], plan.nodes[end].address)
        path.append(plan.node_at(route.gateway) if route.gateway else plan.nodes[end])
    return [node.name for node in path]


@pytest.mark.parametrize(("metric", "path"), [("hops", "ad"), ("cost", "abd"), ("delay", "acd")])
def test_each_metric_has_its_own_shortest_path(metric, path):
    links = [
        {"between": ["a", "d"], "cost": 9, "delay": "9ms"},
        *({"between": [end, "b"], "cost": 1, "delay": "3ms"} for end in "ad"),
        *({"between": [end, "c"], "cost": 3, "delay": "1ms"} for end in "ad"),
    ]
    assert walk(plan_of(links, routing={"metric": metric}), "a", "d") == list(path)


def test_costs_count_in_the_direction_of_the_packet():
    plan = plan_of([{"between": ["a", "d"], "cost": [1, 9]}, ["a", "b"], ["b", "d"]])
    assert (walk(plan, "a", "d"), walk(plan, "d", "a")) == (["a", "d"], ["d", "b", "a"])


def test_a_tie_goes_to_the_router_listed_first_then_to_the_earlier_link():
    plan = plan_of([["a", "c"], ["c", "d"], ["a", "b"], ["a", "b"], ["b", "d"]])
    route = Routing(plan).lookup(plan.nodes["a"], plan.nodes["d"].address)
    assert route.port.link is plan.links[2]


def test_a_host_takes_the_first_router_of_its_lan_that_is_there():
    plan = plan_of([["h", "a", "b"], ["a", "c"], ["b", "c"]], hosts=["h"])
    assert walk(plan, "h", "c") == ["h", "a", "c"]
    plan.nodes["a"].ports[0].up = False
    assert walk(plan, "h", "c") == ["h", "b", "c"]
    assert walk(plan, "a", "h") == ["a", "c", "b", "h"]


def test_a_routing_is_a_snapshot():
    plan = plan_of([["a", "b"]])
    before = Routing(plan)
    plan.links[0].ports[1].up = False
    a, b = plan.routers[:2]
    assert before.lookup(a, b.address)
    assert Routing(plan).lookup(a, b.address) is None


@pytest.mark.parametrize("seed", range(5))
def test_distances_agree_with_networkx(seed):
    rng, graph = random.Random(seed), nx.DiGraph()
    links = []
    for a, b in nx.gnm_random_graph(25, 45, seed=seed).edges:
        costs = [rng.randint(1, 5), rng.randint(1, 5)]
        links.append({"between": [a, b], "cost": costs})
        graph.add_weighted_edges_from([(str(a), str(b), costs[0]), (str(b), str(a), costs[1])])
    plan = plan_of(links, range(25))
    routing = Routing(plan)
    for start, distances in nx.all_pairs_dijkstra_path_length(graph):
        found = {
            plan.node_at(route.prefix.address).name: route.metric
            for route in routing.table(plan.nodes[start])
            if route.prefix.length == 32
        }
        assert found == {end: distance for end, distance in distances.items() if end != start}


def test_a_long_plan_survives_pickling():
    plan = plan_of([[n, n + 1] for n in range(999)], range(1000), rp=0)
    plan.links[5].ports[0].up = False
    copy = pickle.loads(pickle.dumps(plan))
    assert copy.to_json() == plan.to_json()
    assert copy.routers[-1].config == plan.routers[-1].config
    assert not copy.links[5].ports[1].running
