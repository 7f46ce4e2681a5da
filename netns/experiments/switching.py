"""Measures which receivers a switch to the source's tree harms (Filali and Dabbous, section 6).

Groups of increasing size run one after another on one graph. Each group starts on the shared tree.
Every receiver but one is given requirements that this tree meets, and the remaining one requests a
switch. If the request is denied, that receiver then switches anyway, as in plain PIM-SM. Delay and
rate are measured at the sockets.
"""

from contextlib import suppress
from random import Random
from typing import Any, NamedTuple

import networkx as nx

from netns.errors import LabError
from netns.experiments.model import Case, Experiment, Figure, Row
from netns.lab import Lab
from netns.topology import generators
from netns.topology.router_graph import RouterGraph
from pimd.extensions.switching import messages as switch

SIZES = (2, 5, 10, 20, 45)
DEGREES = (3, 4, 6)
CENTRAL = 20  # the RP is chosen at random from this many of the most central routers
PPS, PACKET = 100, 200
STREAM = PPS * PACKET * 8
# The share of links limited to 50-100% of the stream's rate, if bandwidth is a constraint.
THIN = 0.1
WINDOW = 2.0  # seconds of one measurement
SLACK = 2 / (PPS * WINDOW)  # a tolerance of two packets between measurements on one path


class Quality(NamedTuple):
    """The delay and throughput that a receiver gets, or that it requires."""

    delay: float  # ms
    share: float  # the fraction of the stream that arrives
    path: tuple[str, ...] = ()

    def meets(self, need: "Quality") -> bool:
        return self.delay <= need.delay and self.share >= need.share - SLACK


def trial(case: Case, seed: int) -> list[Row]:
    rng = Random(f"switching {seed}")
    topology = generators.waxman(case["routers"], rng.choice(DEGREES), seed=seed)
    sizes = [size for size in SIZES if size <= case["routers"] / 5]
    places = iter(rng.sample(topology.routers, sum(sizes) + len(sizes)))
    groups = [[next(places) for _ in range(size + 1)] for size in sizes]
    lab = _lab(topology, case, rng) | {"hosts": {f"at-{r}": r for group in groups for r in group}}
    with Lab(lab, sim=True, seed=seed, record=True) as net:
        rows = [GroupTrial(net, case, rng, n, routers).run() for n, routers in enumerate(groups, 1)]
    return list(filter(None, rows))


def _lab(topology: RouterGraph, case: Case, rng: Random) -> dict[str, Any]:
    """Build the lab. The RP's own links are never rate-limited, so the RP starts no switch."""
    graph = topology.graph()
    hubs = sorted(topology.routers, key=graph.degree, reverse=True)[: 3 * CENTRAL]
    hubs.sort(key=lambda router: sum(nx.single_source_shortest_path_length(graph, router).values()))
    rp, links = rng.choice(hubs[:CENTRAL]), topology.network()["links"]
    for link in links:
        thin, share, link["cost"] = rng.random() < THIN, rng.uniform(0.5, 1), rng.randint(1, 10)
        if thin and case["constraint"] != "delay" and rp not in link["between"]:
            link |= {"rate": f"{share * STREAM:.0f}bit", "queue": 2}
    trial = "0s" if case["constraint"] == "delay" else "1s"  # a probe is enough for the delay
    return {
        "routers": topology.routers,
        "links": links,
        "rp": rp,
        "routing": {"metric": case["routing"]},
        "config": {"spt": {"policy": "coordinated", "trial": trial, "retry": "5s"}},
    }


class GroupTrial:
    """The trial of one group. Its first router has the source, and each has a host `at-NAME`."""

    def __init__(self, net: Lab, case: Case, rng: Random, number: int, routers: list[str]) -> None:
        self._net, self._rng, self._group = net, rng, f"239.1.1.{number}"
        self._source, *self._routers = routers
        self._by_delay = case["constraint"] != "bandwidth"
        self._by_rate = case["constraint"] != "delay"

    def run(self) -> Row | None:
        """Return the group's row, or None if the trial needs a congested receiver and has none."""
        net = self._net
        for router in self._routers:
            net.join(f"at-{router}", self._group)
        net.run("200ms")
        net.send(f"at-{self._source}", self._group, pps=PPS, size=PACKET)
        before = self._measure()
        short = [
            r for r, quality in before.items() if self._by_delay or quality.share < 1 - 3 * SLACK
        ]
        row = self._switch(before, self._rng.choice(short)) if short else None
        net.stop(f"at-{self._source}")
        for router in self._routers:
            net.leave(f"at-{router}", self._group)
        net.run("3s")
        return row

    def _switch(self, before: dict[str, Quality], requester: str) -> Row:
        net, others = self._net, [router for router in self._routers if router != requester]
        needs = {router: self._require(router, before[router], met=True) for router in others}
        net.run(WINDOW)
        start, sent = net.now, self._sent()
        self._require(requester, before[requester], met=False)
        answer: Row = {}
        with suppress(LabError):  # the congested links may lose every attempt
            answer = net.wait(lambda: net.events(requester, "switch-answer"), "20s")[0]
        seconds, sent = net.now - start, [n - m for n, m in zip(self._sent(), sent, strict=True)]
        coordinated = regardless = self._measure()
        if not answer.get("granted"):
            net.configure(requester, spt={"policy": "immediate"})
            regardless = self._measure()
            net.configure(requester, spt={"policy": "coordinated"})

        def moved(after: dict[str, Quality]) -> list[str]:
            return [router for router in others if after[router].path != before[router].path]

        def harmed(after: dict[str, Quality]) -> float:
            return sum(not after[router].meets(needs[router]) for router in moved(after)) / len(
                others
            )

        return {
            "receivers": len(self._routers),
            "concerned": len(moved(regardless)) / len(others),
            "harmed_without": harmed(regardless),
            "tenth_harmed_without": float(harmed(regardless) > 0.1),
            "harmed_with": harmed(coordinated),
            "accepted": float(bool(answer.get("granted"))),
            "refused": float(bool(answer.get("refuses"))),
            "unanswered": float(not answer),
            "latency_ms": answer["latency"] * 1000 if answer else None,
            "messages": sent[0],
            "probes_per_s": sent[1] / seconds,
        }

    def _require(self, router: str, quality: Quality, met: bool) -> Quality:
        """Give a receiver random requirements, and return them.

        If they are to be `met`, they allow up to 1.5 times the measured delay and down to half the
        measured rate. Otherwise they are stricter than what the receiver gets.
        """
        draw = self._rng.uniform
        delay = quality.delay * (draw(1, 1.5) if met else draw(0.5, 1))
        share = quality.share * draw(0.5, 1) if met else draw(quality.share, 1)
        need = Quality(delay if self._by_delay else float("inf"), share if self._by_rate else 0)
        self._net.join(
            f"at-{router}",
            self._group,
            max_delay=f"{delay:.3f}ms" if self._by_delay else None,
            min_rate=f"{share * STREAM:.0f}bit" if self._by_rate else None,
        )
        return need

    def _measure(self) -> dict[str, Quality]:
        net = self._net
        net.run("1s")
        since = net.now
        net.run(WINDOW)
        flows = {flow.receiver: flow for flow in net.flows(self._group, since=since)}
        return {
            router: Quality(flow.delay_ms or 0, flow.received / flow.sent, tuple(flow.path))
            for router in self._routers
            if (flow := flows[f"at-{router}"])
        }

    def _sent(self) -> list[int]:
        """Return how many Switch messages, and how many probes and echoes, all routers sent."""
        counts = [self._net.show(r.name, "counters")["sent"] for r in self._net.plan.routers]
        return [
            sum(sent[kind.name] for sent in counts for kind in kinds)
            for kinds in (switch.MESSAGES[:6], switch.MESSAGES[6:])
        ]


def _figure(y: str, title: str, y_label: str, constraint: str) -> Figure:
    return Figure(
        name=f"{y.replace('_', '-')}-{constraint}",
        title=f"{title}; constraint: {constraint}",
        x="receivers",
        y=y,
        series="routing",
        x_label="receivers",
        y_label=y_label,
        where={"constraint": constraint},
        log_x=True,
    )


CONSTRAINTS = ("delay", "bandwidth", "both")
_OTHERS = "share of the other receivers"

EXPERIMENT = Experiment(
    name="switching",
    summary="receivers harmed by a move to the source's tree, without and with coordination",
    trial=trial,
    measures=(
        *("concerned", "harmed_without", "tenth_harmed_without", "harmed_with"),
        *("accepted", "refused", "unanswered", "latency_ms", "messages", "probes_per_s"),
    ),
    cases=[
        {"routers": 1000, "routing": routing, "constraint": constraint}
        for constraint in CONSTRAINTS
        for routing in ("hops", "cost", "delay")
    ],
    seeds=10,
    quick_cases=[{"routers": 50, "routing": "hops", "constraint": each} for each in CONSTRAINTS],
    quick_seeds=2,
    figures=[
        _figure(*plot, constraint)
        for constraint in CONSTRAINTS
        for plot in (
            ("concerned", "Moved by one receiver's switch", _OTHERS),
            ("harmed_without", "Harmed without coordination", _OTHERS),
            ("accepted", "Requests accepted", "share of the requests"),
            ("latency_ms", "From Request to answer", "ms"),
        )
    ],
)
