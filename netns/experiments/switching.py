"""Measures which receivers are harmed when one receiver moves (switches) to the source's tree.

It follows section 6 of Filali and Dabbous, "A QoS-Aware Switching Mechanism Between The Two Modes
of PIM-SM". This module defines the cases, and builds a lab for each group. `switching_run` runs
one group, and `switching_quality` defines what is measured. A receiver's requirement is the highest
delay, the lowest rate or both that it accepts.

A trial generates one graph as the topology generator BRITE does, and places one group of each size
on it. Only the routers that the group's packets and messages can reach are simulated. They have the
same routes as in the whole graph, and the column `routes_agree` checks that in each run.

The cases vary the parameters that the paper does not specify:
- `graph` is BRITE's model, with two links for each new router.
- `thin` is the share of thin links, whose bandwidth is only 50 to 90% of the stream's rate.
- `requirements` are `met` if each is drawn so that the shared tree satisfies it, and `independent`
  if it is drawn without regard to what that receiver gets.
- `estimate` says how a switching point learns the delay and rate of the tree that the flow does not
  use now. It either sends a probe message along that tree and briefly joins it (`probe`), or reads
  the link-state database (`link-state`). The flooding of link state is slow to simulate, so
  `link-state` cases have at most ten receivers.
"""

from contextlib import ExitStack
from itertools import count, product
from math import inf
from random import Random
from typing import Any

from netns.errors import LabError
from netns.experiments.model import Case, Experiment, Figure, Row
from netns.experiments.switching_network import ROUTINGS, SIZES, Network, Session
from netns.experiments.switching_quality import STREAM_BPS
from netns.experiments.switching_run import NEVER, GroupTrial
from netns.lab import Lab
from netns.topology.generators import BRITE_MODELS

CONSTRAINTS = ("delay", "bandwidth", "both")  # which bounds the receivers' requirements have


def trial(case: Case, seed: int, request: bool = True) -> list[Row]:
    """Run one group of each size. Without `request`, nobody switches, for comparison."""
    rng = Random(f"switching {seed} {sorted(case.items())}")
    network = Network(case["routers"], case["graph"], 2, rng)
    rp = rng.choice(network.central)
    for router, links in network.links.items():
        for neighbor, link in links.items():
            # The RP's own links are never thin. An RP with an overloaded link invites the receivers
            # to request a switch (`spt.rp_share`), and this run must have only one requester.
            if router < neighbor and rng.random() < case["thin"] and rp not in link["between"]:
                link |= {"rate": f"{rng.uniform(0.5, 0.9) * STREAM_BPS:.0f}bit", "queue": 2}
    # At most a fifth of the routers have a receiver. This limits only small graphs, such as those
    # of the quick cases: with 1,000 routers, every size in SIZES is below the limit.
    largest = min(10 if case["estimate"] == "link-state" else inf, case["routers"] / 5)
    rows = []
    for size in (size for size in SIZES if size <= largest):
        session, requester = _place(network, case, rp, size, rng)
        rows.append(_run(session, requester, case, seed, rng, request))
    return rows


def _run(
    session: Session, requester: str, case: Case, seed: int, rng: Random, request: bool
) -> Row:
    # `GroupTrial` may start a second simulation, the baseline, in which nobody switches. It gets
    # another seed, so that its timers are independent of those in the first.
    lab, seeds = _lab(session, requester, case), count(seed, 1_000_000)
    with ExitStack() as labs:

        def new_lab() -> Lab:
            return labs.enter_context(Lab(lab, sim=True, seed=next(seeds), record=True))

        run = GroupTrial(new_lab, case, rng, session.source, session.receivers, requester)
        return run.run(request) | _from_routes(run, session, requester)


def _place(network: Network, case: Case, rp: str, size: int, rng: Random) -> tuple[Session, str]:
    """Draw a group and its requester.

    If only bandwidth is required, the requester must be behind a thin link.
    """
    for _ in range(1000):
        source, *receivers = rng.sample(network.routers, size + 1)
        session = Session(network, case["routing"], rp, source, receivers)
        for receiver in receivers:
            links = network.links_of(session.data_path(receiver))
            if case["constraint"] != "bandwidth" or any("rate" in link for link in links):
                return session, receiver
    raise LabError("no receiver is behind a thin link; raise `thin`")


def _lab(session: Session, requester: str, case: Case) -> dict[str, Any]:
    """Build a lab of the shared tree, the paths between source and RP, and the requester's SPT."""
    network, rp, source = session.network, session.rp, session.source
    ends = [(rp, source), (source, rp), (requester, source), *((r, rp) for r in session.receivers)]
    links = {
        tuple(link["between"]): link | {"delay": f"{link['delay'] * 1000:.3f}ms"}
        for start, end in ends
        for link in network.links_of(session.path(start, end))
    }
    used = {router for between in links for router in between}
    # `violation` is how long a requirement must stay violated before a router requests a switch.
    # As in the paper, only one receiver may request one, so this time is longer than the run.
    # `GroupTrial` shortens it for the requester.
    spt = {"policy": "coordinated", "violation": NEVER}
    # `trial` is how long a switching point joins the unused tree in order to measure it. Only the
    # rate needs that Join, because a probe is enough to measure the delay.
    spt["trial"] = "0s" if case["constraint"] == "delay" else "1s"
    # Full queues drop Hellos too. With the default Hello period, neighbours would expire after
    # 105 s of a long measurement.
    config = {"spt": spt, "timers": {"hello_period": NEVER}}
    return {
        "routers": [router for router in network.routers if router in used],
        "hosts": {f"at-{router}": router for router in (source, *session.receivers)},
        "links": list(links.values()),
        "rp": rp,
        "routing": {"metric": session.routing},
        "config": config | {"qos": {"enabled": case["estimate"] == "link-state"}},
    }


def _from_routes(run: GroupTrial, session: Session, requester: str) -> Row:
    """Return the columns that need the routes of the whole graph.

    `round_trip_ms` is from the switching point to the farthest concerned receiver, by the
    links' delays. The concerned receivers are the requester, all receivers below the switching
    point, and all whose path changes. Where the trees do not separate, the RP answers, so the round
    trip is counted from the RP.

    `routes_agree` is 1 if each receiver's simulated path before the switch is the computed one.
    """
    point = session.switching_point(requester) or session.rp
    concerned = {requester, *session.moved(requester), *session.subtree(requester)}
    # The factor is 2 for both directions, times 1000 for milliseconds.
    round_trip = 2000 * max(
        sum(link["delay"] for link in session.network.links_of(session.path(receiver, point)))
        for receiver in concerned
    )
    agree = all(
        list(reversed(run.before[receiver].path)) == session.data_path(receiver)
        for receiver in session.receivers
    )
    return {"round_trip_ms": round_trip, "routes_agree": float(agree)}


def _case(routers: int, graph: str, routing: str, constraint: str, **more: Any) -> Case:
    defaults = {"thin": 0.1 * (constraint != "delay"), "requirements": "met", "estimate": "probe"}
    named = {"routers": routers, "graph": graph, "routing": routing, "constraint": constraint}
    return named | defaults | more


def _figures(constraint: str) -> list[Figure]:
    """Return the paper's figures 5 to 10 for one constraint, and the plot of the harm."""
    others = "share of the other receivers"
    return [
        Figure(
            name=f"{y.replace('_', '-')}-{constraint}",
            title=f"{title}; constraint: {constraint}",
            x=x,
            y=y,
            series=series,
            x_label=x or "share of the runs",
            y_label=y_label,
            where={"constraint": constraint, "estimate": "probe"},
            log_x=bool(x),
        )
        for y, title, y_label, x, series in (
            ("unsatisfied_without", "Unsatisfied after a switch", others, None, "requirements"),
            ("concerned", "Moved by one receiver's switch", others, "receivers", "graph"),
            ("harmed_without", "Harmed without coordination", others, "receivers", "graph"),
            ("accepted", "Requests accepted", "share of the requests", "receivers", "routing"),
            ("latency_ms", "From Request to answer", "ms", "receivers", "routing"),
        )
    ]


EXPERIMENT = Experiment(
    name="switching",
    summary="receivers harmed by a move to the source's tree, without and with coordination",
    trial=trial,
    measures=(
        *("concerned", "unsatisfied_before", "unsatisfied_without", "tenth_unsatisfied_without"),
        *("unsatisfied_with", "harmed_without", "tenth_harmed_without", "moved_and_harmed_without"),
        *("harmed_at_first", "harmed_with", "moved_with", "moved_and_harmed_with", "undone"),
        *("requested", "accepted", "refused", "unanswered", "longest_measurement_s"),
        *("latency_ms", "messages", "probes_per_s", "round_trip_ms", "routes_agree"),
    ),
    cases=[
        *(
            _case(1000, graph, routing, constraint, thin=thin, requirements=requirements)
            for graph, routing, constraint in product(BRITE_MODELS, ROUTINGS, CONSTRAINTS)
            for thin in ((0.0,) if constraint == "delay" else (0.1, 0.3))
            for requirements in ("met", "independent")
        ),
        *(
            _case(1000, graph, routing, constraint, estimate="link-state")
            for graph, routing, constraint in product(BRITE_MODELS, ROUTINGS, CONSTRAINTS)
        ),
    ],
    seeds=4,
    quick_cases=[_case(50, "waxman", "hops", constraint) for constraint in CONSTRAINTS],
    quick_seeds=2,
    figures=[
        *(figure for constraint in CONSTRAINTS for figure in _figures(constraint)),
        Figure(
            name="latency-ms-link-state",
            title="From Request to answer, with link state",
            x=None,
            y="latency_ms",
            series="constraint",
            x_label="share of the runs",
            y_label="ms",
            where={"estimate": "link-state"},
        ),
    ],
)
