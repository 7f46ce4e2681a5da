"""Computes how much of a group one receiver's switch concerns (Filali and Dabbous, figure 8).

docs/switching.md cites the paper, and the section numbers below are the paper's.

No router runs here: the results come from the unicast routes alone, so many cases take little time.
The experiment `switching` checks these routes against the paths that simulated routers build.

The cases vary what section 6.1 does not specify: the model of the topology generator BRITE, the
number of links for each new router, and how central the RP is. The results give both meanings of
"concerned". `moved` is the share of the other receivers whose path changes. `subtree` is the share
of the whole group that is below the switching point, as section 5.1 defines it.
`nearly_all` is 1 if `subtree` is 90% or more. `same_trees` is 1 if there is no switching point,
because the requester's paths to the RP and to the source do not separate.
"""

from itertools import product
from random import Random

from netns.experiments.model import Case, Experiment, Figure, Row
from netns.experiments.switching_network import CENTRAL, ROUTINGS, SIZES, Network, Session
from netns.topology.generators import BRITE_MODELS


def trial(case: Case, seed: int) -> list[Row]:
    rng = Random(f"concerned {seed} {case['graph']} {case['links']}")
    network, rows = Network(case["routers"], case["graph"], case["links"], rng), []
    for routing, among in product(ROUTINGS, (1, CENTRAL)):
        # The RP is the most central router, or one of the CENTRAL most central ones.
        rp, source = rng.choice(network.central[:among]), rng.choice(network.routers)
        for size in SIZES:
            receivers = rng.sample([each for each in network.routers if each != source], size)
            session, requester = Session(network, routing, rp, source, receivers), receivers[0]
            subtree = len(session.subtree(requester)) / size
            rows.append(
                {
                    "routing": routing,
                    "rp_among": among,
                    "receivers": size,
                    "moved": len(set(session.moved(requester)) - {requester}) / (size - 1),
                    "subtree": subtree,
                    "nearly_all": float(subtree >= 0.9),
                    "same_trees": float(session.switching_point(requester) is None),
                }
            )
    return rows


def _cases(routers: int) -> list[Case]:
    return [
        {"routers": routers, "graph": graph, "links": links}
        for graph, links in product(BRITE_MODELS, (1, 2, 4))
    ]


EXPERIMENT = Experiment(
    name="concerned",
    summary="the share of a group that one receiver's switch concerns, computed from the routes",
    trial=trial,
    measures=("moved", "subtree", "nearly_all", "same_trees"),
    cases=_cases(1000),
    seeds=20,
    quick_cases=_cases(100),
    quick_seeds=3,
    figures=[
        Figure(
            name=f"subtree-{series}",
            title=f"Members below the switching point, by {title} (from routes)",
            x=None,
            y="subtree",
            series=series,
            x_label="share of the runs",
            y_label="share of the group",
        )
        for series, title in (
            ("routing", "routing"),
            ("graph", "graph model"),
            ("links", "links for each router"),
        )
    ],
)
