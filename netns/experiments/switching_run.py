"""One run of the experiment `switching`: one group, in which one receiver requests a switch.

The group starts on the shared tree, every receiver gets a random requirement, and one of them
requests the source's tree. If the request is denied, that receiver then switches anyway, as in
plain PIM-SM. Delay and rate are measured at the sockets.

A receiver's requirement has up to two bounds: a highest delay and a lowest rate. The receiver is
unsatisfied if its delay or its rate violates the bound, whatever the cause. It is harmed if that
delay or rate is also measurably worse than before, whether or not its path has changed.

Columns that end in `_with` are measured with coordination, and those that end in `_without` are
measured without it. Behind full queues, delay and rate vary even if no path changes. The columns
`moved_and_harmed_*` therefore count only the harmed receivers that end on another path.
"""

from contextlib import suppress
from math import inf
from random import Random
from statistics import fmean
from typing import NamedTuple

from netns.errors import LabError
from netns.experiments.model import Case, Row
from netns.lab import Lab
from netns.topology.router_graph import GROUP
from pimd.extensions.switching.messages import PROBE_MESSAGES, SWITCH_MESSAGES

PPS, PACKET_BYTES = 25, 500
STREAM_BPS = PPS * PACKET_BYTES * 8
DELAY_ONLY_PPS = 5  # Without thin links nothing depends on the rate, so a slow stream is enough.
WINDOW = 2.0  # seconds of one measurement
# Between two measurements, a difference of two packets does not count. On a congested path, a
# difference of 5% of the delay does not count either.
RATE_TOLERANCE, DELAY_TOLERANCE = 2 / (PPS * WINDOW), 0.05
# Seconds to wait for the routers to undo (reverse) a harmful switch, before the last measurement.
UNDO_TIME = 10.0
NEVER = "3600s"  # a time that is longer than any run


class Quality(NamedTuple):
    """The delay and throughput that a receiver gets, or that it requires."""

    delay: float  # ms
    share: float  # the fraction of the stream that arrives
    path: tuple[str, ...] = ()  # the routers, from the source to the receiver

    def meets(self, need: "Quality") -> bool:
        return self.delay <= need.delay and self.share >= need.share - RATE_TOLERANCE

    def harms(self, before: "Quality", need: "Quality") -> bool:
        """Whether the delay or the rate violates its bound and is measurably worse than before."""
        congested = before.share < 1
        max_unchanged_delay = before.delay * (1 + DELAY_TOLERANCE) if congested else before.delay
        tolerated = Quality(max(need.delay, max_unchanged_delay), min(need.share, before.share))
        return not self.meets(tolerated)


class GroupTrial:
    """One run. Source and receivers are given by their routers, each with a host `at-NAME`."""

    def __init__(
        self, net: Lab, case: Case, rng: Random, source: str, receivers: list[str], requester: str
    ) -> None:
        self._net, self._case, self._rng = net, case, rng
        self._source, self._receivers, self._requester = source, receivers, requester
        self._others = [router for router in receivers if router != requester]
        self._bounds_delay = case["constraint"] != "bandwidth"
        self._bounds_rate = case["constraint"] != "delay"
        self._pps = PPS if self._bounds_rate else DELAY_ONLY_PPS
        self._needs: dict[str, Quality] = {}
        # What each receiver gets on the shared tree (`before`), and after the requester has
        # switched whatever the answer was, as in plain PIM-SM (`uncoordinated`).
        self.before: dict[str, Quality] = {}
        self.uncoordinated: dict[str, Quality] = {}
        self.answer: Row = {}

    def run(self) -> Row:
        """Measure before the request, after it, and after an uncoordinated switch."""
        net, requester = self._net, self._requester
        # A router sends probes only if its members have a requirement. Set a very loose one now,
        # so that the probes' load on thin links is part of the first measurement too.
        for router in self._receivers:
            net.join(f"at-{router}", GROUP, max_delay="100s")
        net.run("200ms")
        net.send(f"at-{self._source}", GROUP, pps=self._pps, size=PACKET_BYTES)
        # The queues of thin links need time to fill.
        self.before = self._measure(after=2.0 if self._bounds_rate else 0.5)
        for router in self._others:
            self._require(router, self._draw_requirement(self.before[router]))
        row = self._request()
        first = last = self.uncoordinated = self._measure()
        if self._harmed(first):
            last = self._measure(after=UNDO_TIME)
        if not self.answer.get("granted"):
            net.configure(requester, spt={"policy": "immediate"})
            self.uncoordinated = self._measure()
        others, harmed = len(self._others), self._harmed(self.uncoordinated) - {requester}
        moved, receivers = self._moved(self.uncoordinated) - {requester}, len(self._receivers)
        return {
            "receivers": receivers,
            # This is the share of the other receivers whose path the switch changes.
            "concerned": len(moved) / others,
            "unsatisfied_before": self._unsatisfied(self.before),
            "unsatisfied_without": self._unsatisfied(self.uncoordinated),
            # A `tenth_` column is 1 if over 10% of the other receivers are affected, or else 0.
            "tenth_unsatisfied_without": float(self._unsatisfied(self.uncoordinated) > 0.1),
            "unsatisfied_with": self._unsatisfied(last),
            "harmed_without": len(harmed) / others,
            "tenth_harmed_without": float(len(harmed) / others > 0.1),
            "moved_and_harmed_without": len(harmed & moved) / others,
            # With coordination the requester counts too, because it is promised no harm either.
            "harmed_at_first": len(self._harmed(first)) / receivers,
            "harmed_with": len(self._harmed(last)) / receivers,
            "moved_with": len(self._moved(last)) / receivers,
            "moved_and_harmed_with": len(self._harmed(last) & self._moved(last)) / receivers,
            "undone": float(any(net.events(r.name, "switch-undo") for r in net.plan.routers)),
        } | row

    def _request(self) -> Row:
        """Give the requester a requirement that its router finds violated, and await the answer."""
        net, requester, draw = self._net, self._requester, self._rng.uniform
        start, sent, requested = net.now, self._count_sent(), False

        def router_measurement() -> Row | None:
            rows = net.show(requester, "switching")
            return next((row for row in rows if row["delay_ms"] is not None), None)

        with suppress(LabError):  # A wait that times out is recorded in the columns below.
            measured = net.wait(router_measurement, "20s") or {}
            share = min(1 - measured["loss"], self.before[requester].share)
            self._require(requester, Quality(measured["delay_ms"] * draw(0.5, 1), draw(share, 1)))
            net.configure(requester, spt={"violation": "1s"})
            requested = bool(net.wait(lambda: net.events(requester, "switch-request"), "20s"))
            net.configure(requester, spt={"violation": NEVER})
            self.answer = net.wait(lambda: net.events(requester, "switch-answer"), "20s")[0]
        messages, probes = (now - then for now, then in zip(self._count_sent(), sent, strict=True))
        # A router's own timeout is not an answer from the switching point.
        answered = bool(self.answer) and self.answer["reason"] != "timeout"
        return {
            "requested": float(requested),
            "accepted": float(bool(self.answer.get("granted"))) if requested else None,
            # This is 1 if some router refused the switch, or did not answer the switching point. A
            # request can be denied without that, for example if the other tree is no better.
            "refused": float(bool(self.answer.get("refuses"))) if requested else None,
            "unanswered": float(not answered) if requested else None,
            "latency_ms": self.answer["latency"] * 1000 if answered else None,
            "messages": messages,
            "probes_per_s": probes / (net.now - start),
        }

    def _draw_requirement(self, measured: Quality) -> Quality:
        """Draw a receiver's requirement, given what it gets now.

        In the case `met`, the bounds are up to 1.5 times its delay, and down to half its rate.
        Otherwise they are 0.5 to 1.5 times the group's mean delay, and 50 to 100% of the stream.
        """
        draw = self._rng.uniform
        if self._case["requirements"] == "met":
            return Quality(measured.delay * draw(1, 1.5), measured.share * draw(0.5, 1))
        mean = fmean(quality.delay for quality in self.before.values() if quality.delay < inf)
        return Quality(mean * draw(0.5, 1.5), draw(0.5, 1))

    def _require(self, router: str, drawn: Quality) -> None:
        """Set those bounds of a requirement that the case's constraint includes."""
        need = Quality(drawn.delay if self._bounds_delay else inf, drawn.share * self._bounds_rate)
        self._needs[router] = need
        self._net.join(
            f"at-{router}",
            GROUP,
            max_delay=f"{need.delay:.3f}ms" if need.delay < inf else None,
            min_rate=f"{need.share * STREAM_BPS:.0f}bit" if need.share else None,
        )

    def _harmed(self, measured: dict[str, Quality]) -> set[str]:
        return {r for r, need in self._needs.items() if measured[r].harms(self.before[r], need)}

    def _moved(self, measured: dict[str, Quality]) -> set[str]:
        return {r for r in self._receivers if measured[r].path != self.before[r].path}

    def _unsatisfied(self, measured: dict[str, Quality]) -> float:
        return fmean(not measured[router].meets(self._needs[router]) for router in self._others)

    def _measure(self, after: float = 0.5) -> dict[str, Quality]:
        """Wait for `after` seconds, and then measure every receiver for one WINDOW."""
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

    def _count_sent(self) -> list[int]:
        """Return how many Switch messages, and how many probes and echoes, all routers sent."""
        counts = [self._net.show(r.name, "counters")["sent"] for r in self._net.plan.routers]
        return [
            sum(sent[kind.name] for sent in counts for kind in kinds)
            for kinds in (SWITCH_MESSAGES, PROBE_MESSAGES)
        ]
