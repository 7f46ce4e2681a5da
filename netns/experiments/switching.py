"""Measures which receivers are harmed when one receiver moves (switches) to the source's tree.

It follows section 6 of Filali and Dabbous, "A QoS-Aware Switching Mechanism Between The Two Modes
of PIM-SM".

A run places one group on a graph from the topology generator BRITE. The group starts on the shared
tree, every receiver gets random requirements, and one of them requests a switch. If the request is
denied, that receiver then switches anyway, as in plain PIM-SM. Delay and rate are measured at the
sockets.

Only the routers that the group's packets and messages can reach are simulated. They have the same
routes as in the whole graph, and the column `routes_agree` checks that in each run.

The cases vary the parameters that the paper does not specify:
- `graph` is BRITE's model, with two links for each new router.
- `thin` is the share of thin links, whose bandwidth is only 50 to 90% of the stream's rate.
- `requirements` are `met` if each is drawn so that the shared tree satisfies it, and `independent`
  if it is drawn without regard to what that receiver gets.
- `estimate` says how a switching point learns the delay and rate of the tree that the flow does not
  use now. It either probes and briefly joins that tree (`probe`), or reads the link-state database
  (`link-state`). The flooding of link state is slow to simulate, so `link-state` cases have at most
  ten receivers.

A receiver's requirement has up to two bounds: a highest delay and a lowest rate. The receiver is
unsatisfied if its delay or its rate violates the bound, whatever the cause. It is harmed if that
delay or rate is also measurably worse than before, whether or not its path has changed.

Columns that end in `_with` are measured with coordination, and those that end in `_without` are
measured without it. The delay behind full queues varies even if no path changes. The column
`moved_and_harmed_with` therefore counts only the harmed receivers that end on another path.
"""

from contextlib import suppress
from itertools import product
from math import inf
from random import Random
from statistics import fmean
from typing import Any, NamedTuple

from netns.errors import LabError
from netns.experiments.model import Case, Experiment, Figure, Row
from netns.experiments.switching_network import ROUTINGS, SIZES, Network, Session
from netns.lab import Lab
from netns.topology.generators import BRITE_MODELS
from netns.topology.router_graph import GROUP
from pimd.extensions.switching import messages as switch

CONSTRAINTS = ("delay", "bandwidth", "both")
PPS, PACKET = 25, 500
STREAM_BPS = PPS * PACKET * 8
DELAY_ONLY_PPS = 5  # Without thin links nothing depends on the rate, so a slow stream is enough.
WINDOW = 2.0  # seconds of one measurement
# Two measurements of one congested path can differ by two packets, and by 5% of the delay.
# SLACK is therefore the tolerance for the rate, and QUEUE_SLACK is the tolerance for the delay.
SLACK, QUEUE_SLACK = 2 / (PPS * WINDOW), 0.05
# Seconds to wait for the routers to undo (reverse) a harmful switch, before the last measurement.
UNDO_TIME = 10.0


class Quality(NamedTuple):
    """The delay and throughput that a receiver gets, or that it requires."""

    delay: float  # ms
    share: float  # the fraction of the stream that arrives
    path: tuple[str, ...] = ()

    def meets(self, need: "Quality") -> bool:
        return self.delay <= need.delay and self.share >= need.share - SLACK

    def harms(self, before: "Quality", need: "Quality") -> bool:
        """Whether the delay or the rate violates its bound and is measurably worse than before."""
        # This is the largest delay that counts as unchanged. Only a congested path, which is one
        # that lost packets, has a tolerance.
        same_delay = before.delay * (1 + QUEUE_SLACK * (before.share < 1))
        return not self.meets(Quality(max(need.delay, same_delay), min(need.share, before.share)))


def trial(case: Case, seed: int) -> list[Row]:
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
        with Lab(_lab(session, requester, case), sim=True, seed=seed, record=True) as net:
            run = GroupTrial(net, case, rng, session.source, session.receivers, requester)
            rows.append(run.run() | _from_routes(run, session, requester))
    return rows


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
    # `_request` shortens it for the requester.
    spt = {"policy": "coordinated", "violation": "3600s"}
    # `trial` is how long a switching point joins the unused tree in order to measure it. Only the
    # rate needs that Join, because a probe is enough to measure the delay.
    spt["trial"] = "0s" if case["constraint"] == "delay" else "1s"
    return {
        "routers": [router for router in network.routers if router in used],
        "hosts": {f"at-{router}": router for router in (source, *session.receivers)},
        "links": list(links.values()),
        "rp": rp,
        "routing": {"metric": session.routing},
        "config": {"spt": spt, "qos": {"enabled": case["estimate"] == "link-state"}},
    }


class GroupTrial:
    """One run. Source and receivers are given by their routers, each with a host `at-NAME`."""

    def __init__(
        self, net: Lab, case: Case, rng: Random, source: str, receivers: list[str], requester: str
    ) -> None:
        self._net, self._case, self._rng = net, case, rng
        self._source, self._receivers, self._requester = source, receivers, requester
        self._others = [router for router in receivers if router != requester]
        self._by_delay = case["constraint"] != "bandwidth"
        self._by_rate = case["constraint"] != "delay"
        self._pps = PPS if self._by_rate else DELAY_ONLY_PPS
        self._needs: dict[str, Quality] = {}
        # What each receiver gets on the shared tree (`before`), and after the requester has
        # switched regardless of the answer, as it would without coordination (`regardless`).
        self.before: dict[str, Quality] = {}
        self.regardless: dict[str, Quality] = {}
        self.answer: Row = {}

    def run(self) -> Row:
        net, requester = self._net, self._requester
        # A router sends probes only if its members have a requirement. Set a very loose one now,
        # so that the probes' load on thin links is part of the first measurement too.
        for router in self._receivers:
            net.join(f"at-{router}", GROUP, max_delay="100s")
        net.run("200ms")
        net.send(f"at-{self._source}", GROUP, pps=self._pps, size=PACKET)
        self.before = self._measure(after=2.0 if self._by_rate else 0.5)  # Queues must fill first.
        for router in self._others:
            self._require(router, self._draw_requirement(self.before[router]))
        row = self._request()
        first = last = self.regardless = self._measure()
        if self._harmed(first):
            last = self._measure(after=UNDO_TIME)
        if not self.answer.get("granted"):
            net.configure(requester, spt={"policy": "immediate"})
            self.regardless = self._measure()
        others, harmed = len(self._others), self._harmed(self.regardless) - {requester}
        moved = [r for r in self._others if self.regardless[r].path != self.before[r].path]
        return {
            "receivers": len(self._receivers),
            # This is the share of the other receivers whose path the switch changes.
            "concerned": len(moved) / others,
            "unsatisfied_before": self._unsatisfied(self.before),
            "unsatisfied_without": self._unsatisfied(self.regardless),
            # A `tenth_` column is 1 if over 10% of the other receivers are affected, or else 0.
            "tenth_unsatisfied_without": float(self._unsatisfied(self.regardless) > 0.1),
            "unsatisfied_with": self._unsatisfied(last),
            "harmed_without": len(harmed) / others,
            "tenth_harmed_without": float(len(harmed) / others > 0.1),
            # With coordination the requester counts too, because it is promised no harm either.
            "harmed_at_first": len(self._harmed(first)) / len(self._receivers),
            "harmed_with": len(self._harmed(last)) / len(self._receivers),
            "moved_and_harmed_with": fmean(
                router in self._harmed(last) and last[router].path != self.before[router].path
                for router in self._receivers
            ),
            "undone": float(any(net.events(r.name, "switch-undo") for r in net.plan.routers)),
        } | row

    def _request(self) -> Row:
        """Give the requester a requirement that its router finds violated, and await the answer."""
        net, requester, draw = self._net, self._requester, self._rng.uniform
        start, sent, requested = net.now, self._sent(), False

        def measured() -> Row | None:
            rows = net.show(requester, "switching")
            return next((row for row in rows if row["delay_ms"] is not None), None)

        with suppress(LabError):
            # Here and below, `gets` is the measured quality: what a receiver gets.
            gets = net.wait(measured, "20s") or {}
            share = min(1 - gets["loss"], self.before[requester].share)
            self._require(requester, Quality(gets["delay_ms"] * draw(0.5, 1), draw(share, 1)))
            net.configure(requester, spt={"violation": "1s"})
            requested = bool(net.wait(lambda: net.events(requester, "switch-request"), "20s"))
            net.configure(requester, spt={"violation": "3600s"})
            self.answer = net.wait(lambda: net.events(requester, "switch-answer"), "20s")[0]
        messages, probes = (now - then for now, then in zip(self._sent(), sent, strict=True))
        # A router's own timeout is not an answer from the switching point.
        answered = bool(self.answer) and self.answer["reason"] != "timeout"
        return {
            "requested": float(requested),
            "accepted": float(bool(self.answer.get("granted"))) if requested else None,
            # `refuses` counts the routers that refused the switch or did not answer the switching
            # point. A request can be denied although none did, for example if the switching point
            # finds that the other tree is no better.
            "refused": float(bool(self.answer.get("refuses"))) if requested else None,
            "unanswered": float(not answered) if requested else None,
            "latency_ms": self.answer["latency"] * 1000 if answered else None,
            "messages": messages,
            "probes_per_s": probes / (net.now - start),
        }

    def _draw_requirement(self, gets: Quality) -> Quality:
        """Draw a receiver's requirement, given what it gets now.

        In the case `met`, the bounds are up to 1.5 times its delay, and down to half its rate.
        Otherwise they are 0.5 to 1.5 times the group's mean delay, and 50 to 100% of the stream.
        """
        draw = self._rng.uniform
        if self._case["requirements"] == "met":
            return Quality(gets.delay * draw(1, 1.5), gets.share * draw(0.5, 1))
        mean = fmean(quality.delay for quality in self.before.values() if quality.delay < inf)
        return Quality(mean * draw(0.5, 1.5), draw(0.5, 1))

    def _require(self, router: str, drawn: Quality) -> None:
        """Set those bounds of a requirement that the case's constraint includes."""
        need = Quality(drawn.delay if self._by_delay else inf, drawn.share * self._by_rate)
        self._needs[router] = need
        self._net.join(
            f"at-{router}",
            GROUP,
            max_delay=f"{need.delay:.3f}ms" if need.delay < inf else None,
            min_rate=f"{need.share * STREAM_BPS:.0f}bit" if need.share else None,
        )

    def _harmed(self, gets: dict[str, Quality]) -> set[str]:
        return {r for r, need in self._needs.items() if gets[r].harms(self.before[r], need)}

    def _unsatisfied(self, gets: dict[str, Quality]) -> float:
        return fmean(not gets[router].meets(self._needs[router]) for router in self._others)

    def _measure(self, after: float = 0.5) -> dict[str, Quality]:
        net = self._net
        net.run(after)
        since = net.now
        net.run(WINDOW)
        return {
            flow.receiver.removeprefix("at-"): Quality(
                inf if flow.delay_ms is None else flow.delay_ms,
                flow.received / flow.sent,
                tuple(flow.path),
            )
            for flow in net.flows(GROUP, since=since)
        }

    def _sent(self) -> list[int]:
        """Return how many Switch messages, and how many probes and echoes, all routers sent."""
        counts = [self._net.show(r.name, "counters")["sent"] for r in self._net.plan.routers]
        return [
            sum(sent[kind.name] for sent in counts for kind in kinds)
            # The first six kinds are the Switch messages. The rest are Path Probe and Path Echo.
            for kinds in (switch.MESSAGES[:6], switch.MESSAGES[6:])
        ]


def _from_routes(run: GroupTrial, session: Session, requester: str) -> Row:
    """Return the columns that need the routes of the whole graph.

    `round_trip_ms` is from the switching point to the farthest receiver in `concerned`, by the
    links' delays. That set is wider than the column of the same name: it also has the requester and
    its `Session.subtree`. Where the trees do not separate, the RP answers, so the round trip is
    counted from the RP.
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
    usual = {"thin": 0.1 * (constraint != "delay"), "requirements": "met", "estimate": "probe"}
    named = {"routers": routers, "graph": graph, "routing": routing, "constraint": constraint}
    return named | usual | more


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
        *("unsatisfied_with", "harmed_without", "tenth_harmed_without", "harmed_at_first"),
        *(
            "harmed_with",
            "moved_and_harmed_with",
            "undone",
            "requested",
            "accepted",
            "refused",
            "unanswered",
        ),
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
