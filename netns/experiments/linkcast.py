"""Measures the size of Linkcast's header (Bag-Mohammadi, Samadian-Barzoki and Yazdani, section 4).

Each receiver's Join is constructed from its shortest path to the source, and passed to the daemon's
own topology database and encoder. For comparison, an Xcast+ header lists every receiver's router. A
Bcast header lists the receivers' routers and the branching routers of one branch from the source,
which is also the unit that Linkcast encodes. The largest branch is reported.
"""

from collections import Counter, defaultdict
from itertools import pairwise
from random import Random

import networkx as nx

from netns.experiments.model import Case, Experiment, Figure, Row
from netns.topology import generators
from pimd.extensions.linkcast.encapsulation import Coding
from pimd.extensions.linkcast.messages import Hop
from pimd.extensions.linkcast.topology import SourceTopology

ADDRESS = 4
MTU = 1500
CODINGS = {coding.name.lower(): [coding] for coding in Coding} | {"auto": list(Coding)}


def trial(case: Case, seed: int) -> list[Row]:
    routers = case["routers"]
    if case["graph"] == "waxman":
        topology = generators.waxman(routers, 3.5, seed=seed)
    else:
        topology = generators.barabasi_albert(routers, 2, seed=seed)
    numbers = {name: number for number, name in enumerate(topology.routers, 1)}
    graph: nx.Graph[int] = nx.Graph((numbers[e.one], numbers[e.other]) for e in topology.edges)
    source, *members = Random(f"hosts {seed}").sample(sorted(graph), case["receivers"] + 1)
    ids = {router: {other: n for n, other in enumerate(graph[router], 1)} for router in graph}
    ways, learned = nx.single_source_shortest_path(graph, source), SourceTopology()
    for member in members:
        up = [0, *reversed(ways[member])]
        triples = zip(up, up[1:], up[2:], strict=False)
        hops = [
            Hop(at, at, ids[at].get(below, 0), ids[at][above], MTU) for below, at, above in triples
        ]
        learned.learn(hops, ids[source][up[-2]])
    links = {link for member in members for link in pairwise(ways[member])}
    branching = [r for r, count in Counter(parent for parent, _ in links).items() if count > 1]
    listed = Counter(ways[router][1] for router in {*members, *branching} - {source})
    rows: list[Row] = [
        {"scheme": "Xcast+", "bytes": ADDRESS * len(members)},
        {"scheme": "Bcast", "bytes": ADDRESS * max(listed.values())},
        {"scheme": "PIM-SSM", "routers_with_state": len(links) + 1},
    ]
    for name, codings in CODINGS.items():
        branches: defaultdict[int, list[int]] = defaultdict(list)
        for link, header in learned.codes(members, codings).headers:
            branches[link].append(len(header.code))
        largest = max(branches.values(), key=sum)
        sizes = {"bytes": sum(largest), "packets": len(largest)}
        rows.append({"scheme": name, **sizes, "routers_with_state": len(members) + 1})
    return [dict.fromkeys(EXPERIMENT.measures) | row for row in rows]


def _figure(name: str, title: str, graph: str, x: str, y: str = "bytes") -> Figure:
    label = "bytes of tree in the largest branch" if y == "bytes" else "routers with group state"
    where = {"graph": graph}
    return Figure(
        name=name, title=title, x=x, y=y, series="scheme", x_label=x, y_label=label, where=where
    )


EXPERIMENT = Experiment(
    name="linkcast",
    summary="the size of Linkcast's codes beside Xcast+ and Bcast, and its state beside PIM-SSM",
    trial=trial,
    measures=("bytes", "packets", "routers_with_state"),
    cases=[
        *({"graph": "waxman", "routers": n, "receivers": 10} for n in (20, 50, 100, 150, 200)),
        *(
            {"graph": "barabasi-albert", "routers": 1204, "receivers": n}
            for n in (10, 20, 50, 100, 200, 500)
        ),
    ],
    seeds=100,
    quick_cases=[
        *({"graph": "waxman", "routers": n, "receivers": 10} for n in (20, 50)),
        *({"graph": "barabasi-albert", "routers": 1204, "receivers": n} for n in (10, 50)),
    ],
    quick_seeds=5,
    figures=(
        _figure("small", "Ten receivers on Waxman graphs", "waxman", "routers"),
        _figure("large", "1,204 routers, Barabási-Albert", "barabasi-albert", "receivers"),
        _figure(
            "state",
            "1,204 routers, Barabási-Albert",
            "barabasi-albert",
            "receivers",
            "routers_with_state",
        ),
    ),
)
