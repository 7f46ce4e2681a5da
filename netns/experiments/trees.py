"""Compares the shared tree with the shortest-path tree, by delay and by the links used.

One source sends on a Waxman graph whose unicast routes minimise delay. The same hosts are served
three times: with `spt.policy = never` and a random RP, with `never` and the most central RP, and
with `immediate`. Delays are measured at the receivers' sockets once the tree is stable. Links are
counted in the routers' forwarding tables.

A receiver's stretch is its delay divided by the shortest possible delay from the source. The
column `links` counts the tree's links between routers, and `length_ms` is the sum of their delays.
"""

from random import Random
from statistics import fmean
from typing import Any

import networkx as nx

from netns.errors import LabError
from netns.experiments.model import Case, Experiment, Figure, Row
from netns.lab import Lab
from netns.results.trees import NetworkState
from netns.topology import generators
from netns.topology.plan import Plan
from netns.topology.router_graph import GROUP
from pimd.wire.address import parse_address

# The mean delay of a link, in seconds.
MEAN_LINK_DELAY = 0.003
SETTLING_TIME = "5s"  # by then the RP and the last-hop routers have chosen their trees
MEASURED_PACKETS = 5
PPS = 5


def trial(case: Case, seed: int) -> list[Row]:
    topology = generators.waxman(case["routers"], case["degree"], seed=seed, delay=MEAN_LINK_DELAY)
    rng = Random(f"hosts {seed}")
    random_rp = rng.choice(topology.routers)
    first_hop, *last_hops = rng.sample(topology.routers, len(topology.routers))[
        : case["receivers"] + 1
    ]
    lab = topology.network() | {
        "hosts": {"src": first_hop} | {f"at-{router}": router for router in last_hops},
        "routing": {"metric": "delay"},
    }
    graph = topology.graph()
    nx.set_edge_attributes(graph, {(e.one, e.other): e.delay for e in topology.edges}, "delay")
    closeness = nx.closeness_centrality(graph, distance="delay")
    centre = max(topology.routers, key=closeness.__getitem__)
    return [
        {"tree": name, **_measure(lab | {"rp": rp, "config": {"spt": {"policy": policy}}}, seed)}
        for name, rp, policy in (
            ("shared, random RP", random_rp, "never"),
            ("shared, central RP", centre, "never"),
            ("shortest-path", random_rp, "immediate"),
        )
    ]


def _measure(lab: dict[str, Any], seed: int) -> Row:
    with Lab(lab, sim=True, seed=seed) as net:
        source, *receivers = net.plan.hosts
        for host in receivers:
            net.join(host.name, GROUP)
        net.send(source.name, GROUP, pps=PPS)
        net.run(SETTLING_TIME)
        start = net.now
        net.run(MEASURED_PACKETS / PPS)
        tree = NetworkState(net.backend).source_tree(source.address, parse_address(GROUP))
        links = [link for link in tree.links if all(port.node.is_router for port in link.ports)]
        net.stop(source.name)
        shortest = nx.single_source_dijkstra_path_length(_delays(net.plan), source.name)
        stretches = []
        for host in receivers:
            flow = net.flow(host.name, since=start)
            if flow.delay_ms is None or flow.lost or flow.duplicates:
                raise LabError(f"{host.name} was not served exactly once: {flow}")
            stretches.append(flow.delay_ms / 1000 / shortest[host.name])
    return {
        "mean_stretch": fmean(stretches),
        "max_stretch": max(stretches),
        "links": len(links),
        "length_ms": sum(link.ports[0].impairment.delay for link in links) * 1000,
    }


def _delays(plan: Plan) -> "nx.Graph[str]":
    graph: nx.Graph[str] = nx.Graph()
    for one, other in (link.ports for link in plan.links):
        graph.add_edge(one.node.name, other.node.name, weight=one.impairment.delay)
    return graph


def _against_receivers(name: str, title: str, y: str, y_label: str) -> Figure:
    return Figure(
        name=name,
        title=f"{title}, at mean degree 4",
        x="receivers",
        y=y,
        series="tree",
        x_label="receivers",
        y_label=y_label,
        where={"degree": 4},
        log_x=True,
    )


_STRETCH = "delay / shortest possible delay"

EXPERIMENT = Experiment(
    name="trees",
    summary="delay stretch and cost of the shared tree against the shortest-path tree",
    trial=trial,
    measures=("mean_stretch", "max_stretch", "links", "length_ms"),
    cases=[
        *({"routers": 100, "degree": 4, "receivers": count} for count in (2, 5, 10, 20, 50)),
        *({"routers": 100, "degree": degree, "receivers": 10} for degree in (3, 6, 8)),
    ],
    seeds=50,
    quick_cases=[
        *({"routers": 20, "degree": 4, "receivers": count} for count in (2, 5, 10)),
        {"routers": 20, "degree": 3, "receivers": 10},
    ],
    quick_seeds=4,
    figures=(
        _against_receivers("stretch", "Mean delay stretch", "mean_stretch", _STRETCH),
        _against_receivers(
            "worst-stretch", "The worst receiver's stretch", "max_stretch", _STRETCH
        ),
        _against_receivers(
            "cost", "Tree cost", "links", "links between routers that carry the data"
        ),
        Figure(
            name="stretch-by-degree",
            title="Mean delay stretch, with 10 receivers",
            x="degree",
            y="mean_stretch",
            series="tree",
            x_label="mean degree",
            y_label=_STRETCH,
            where={"receivers": 10},
        ),
    ),
)
