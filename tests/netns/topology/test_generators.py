from math import dist
from random import Random
from statistics import fmean

import networkx as nx
import pytest

from netns import LabError
from netns.topology import generators
from netns.topology.router_graph import to_yaml


@pytest.mark.parametrize(
    ("topology", "reference"),
    [
        (generators.line(1), nx.path_graph(1)),
        (generators.line(5), nx.path_graph(5)),
        (generators.ring(5), nx.cycle_graph(5)),
        (generators.grid(3, 4), nx.grid_2d_graph(3, 4)),
        (generators.grid(4, 1), nx.path_graph(4)),
        (generators.tree(13, fanout=3), nx.balanced_tree(3, 2)),
    ],
    ids=lambda value: getattr(value, "name", ""),
)
def test_regular_shapes(topology, reference):
    assert nx.is_isomorphic(topology.graph(), reference)
    assert len(topology.edges) == len(reference.edges)


@pytest.mark.parametrize(
    ("routers", "degree"), [(2, 1), (6, 5), (30, 2), (30, 2.5), (100, 4), (1200, 3)]
)
def test_a_waxman_graph_is_connected_and_has_the_degree_and_delay_asked_for(routers, degree):
    topology = generators.waxman(routers, degree, delay=0.003)
    assert nx.is_connected(topology.graph())
    assert len(topology.graph().edges) == len(topology.edges) == round(routers * degree / 2)
    assert fmean(edge.delay for edge in topology.edges) == pytest.approx(0.003)


@pytest.mark.parametrize("routers", [200, 800])
@pytest.mark.parametrize("alpha", [0.1, 0.5])
def test_waxman_links_are_as_long_as_in_networkx(routers, alpha):
    """Lengths are known only up to scale, so this compares their spread."""

    def spread(lengths):
        return fmean(length**2 for length in lengths) / fmean(lengths) ** 2

    graph = nx.waxman_graph(400, 0.1, alpha, seed=Random(1))
    theirs = [dist(*(graph.nodes[end]["pos"] for end in edge)) for edge in graph.edges]
    ours = [edge.delay for edge in generators.waxman(routers, 8, alpha=alpha).edges]
    assert spread(ours) == pytest.approx(spread(theirs), rel=0.05)


def test_barabasi_albert_grows_hubs():
    graph = generators.barabasi_albert(300, 2).graph()
    assert nx.is_connected(graph)
    assert len(graph.edges) == 2 * 298
    assert max(degree for _, degree in graph.degree) > 20


@pytest.mark.parametrize("generate", [generators.waxman, generators.barabasi_albert])
def test_the_seed_determines_the_graph(generate):
    assert generate(30, seed=1) == generate(30, seed=1) != generate(30, seed=2)


@pytest.mark.parametrize(
    ("generate", "complaint"),
    [
        (lambda: generators.ring(2), "at least 3 routers"),
        (lambda: generators.line(10**12), "more than the 20,000 nodes"),
        (lambda: generators.waxman(10, 1), "a mean degree from 1.8 to 9"),
        (lambda: generators.waxman(10, 10), "a mean degree from 1.8 to 9"),
        (lambda: generators.waxman(10, float("nan")), "a mean degree from 1.8 to 9"),
        (lambda: generators.waxman(10, alpha=0), "alpha must be at least"),
        (lambda: generators.waxman(10_000, 100), "500,000 links are more than"),
        (lambda: generators.barabasi_albert(3, 3), "from 1 to 2 links"),
    ],
)
def test_what_cannot_be_made_is_refused(generate, complaint):
    with pytest.raises(LabError, match=complaint):
        generate()


def test_hosts_stay_within_reach_of_the_rp_on_a_very_long_line(sim):
    lab = generators.line(300).lab(receivers=2)
    assert lab["rp"] in ("r150", "r151")
    lab["steps"][-1]["for"] = "100ms"
    assert [flow.received > 0 for flow in sim(to_yaml(lab)).play().flows] == [True, True]


@pytest.mark.parametrize("model", generators.BRITE_MODELS)
@pytest.mark.parametrize("links", [1, 2, 4])
def test_a_brite_graph_is_connected_and_has_its_links_for_each_router(model, links):
    topology = generators.brite(500, links, model=model, seed=1)
    graph = topology.graph()
    assert nx.is_connected(graph)
    assert len(topology.edges) == len(graph.edges) == pytest.approx(500 * links, rel=0.05)
    assert topology == generators.brite(500, links, model=model, seed=1)


def test_brites_waxman_prefers_near_routers_and_its_barabasi_albert_makes_hubs():
    near, hubs = (generators.brite(1000, model=model) for model in generators.BRITE_MODELS[:2])
    assert fmean(e.delay for e in near.edges) < 0.8 * fmean(e.delay for e in hubs.edges)
    assert max(dict(hubs.graph().degree).values()) > 2 * max(dict(near.graph().degree).values())
    with pytest.raises(LabError, match="there is no model 'ring'"):
        generators.brite(10, model="ring")
