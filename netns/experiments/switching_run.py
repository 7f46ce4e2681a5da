"""One run of the experiment `switching`: one group, in which one receiver requests a switch.

The group starts on the shared tree, every receiver gets a random requirement, and one of them
requests the source's tree. If the request is denied, that receiver then switches anyway, as in
plain PIM-SM. Delay and rate are measured at the sockets.

`switching_quality` defines "harmed", "unsatisfied", "in doubt" and the tolerances. Behind a full
queue, the delay and the rate vary by more than those tolerances, even without a switch. So while
the result for any receiver is in doubt, a measurement is made twice as long. The values from before
the request must then be measured for equally long. They come from the baseline: a second simulation
of the same network, in which nobody requests anything.

Columns that end in `_with` are measured with coordination, which means that the answer to the
request is obeyed. Those that end in `_without` are measured as if the requester had simply
switched. The columns `moved_and_harmed_*` count only the harmed receivers whose path has changed.
"""

from collections.abc import Callable
from contextlib import suppress
from math import inf
from random import Random
from statistics import fmean

from netns.errors import LabError
from netns.experiments.model import Case, Row
from netns.experiments.switching_quality import (
    PPS,
    STREAM_BPS,
    Measurement,
    Qualities,
    Quality,
    start_stream,
)
from netns.lab import Lab
from netns.topology.router_graph import GROUP
from pimd.extensions.switching.messages import PROBE_MESSAGES, SWITCH_MESSAGES

# A case that bounds only the delay has no thin (rate-limited) links, so a slow stream is enough.
DELAY_ONLY_PPS = 5
# The seconds of one measurement. Without coordination, many receivers really are near the limit of
# harm and would stay in doubt, so that measurement ends sooner.
SHORTEST, LONGEST, LONGEST_UNCOORDINATED = 3.0, 192.0, 24.0
# Seconds to wait for the routers to undo (reverse) a harmful switch, before the last measurement.
UNDO_TIME = 10.0
NEVER = "3600s"  # a time that is longer than any run


class GroupTrial:
    """One run. Source and receivers are given by their routers, each with a host `at-NAME`.

    `new_lab` starts a simulation of the network. It is called again if the baseline is needed.
    """

    def __init__(
        self,
        new_lab: Callable[[], Lab],
        case: Case,
        rng: Random,
        source: str,
        receivers: list[str],
        requester: str,
    ) -> None:
        self._new_lab, self._net, self._case, self._rng = new_lab, new_lab(), case, rng
        self._source, self._receivers, self._requester = source, receivers, requester
        self._others = [router for router in receivers if router != requester]
        self._bounds_delay = case["constraint"] != "bandwidth"
        self._bounds_rate = case["constraint"] != "delay"
        self._pps = PPS if self._bounds_rate else DELAY_ONLY_PPS
        self._needs: Qualities = {}
        self._baseline: Measurement | None = None
        self._longest = SHORTEST  # the longest measurement so far
        # What each receiver gets on the shared tree (`before`), and after the requester has
        # switched whatever the answer was, as in plain PIM-SM (`uncoordinated`).
        self.before: Qualities = {}
        self.uncoordinated: Qualities = {}
        self.answer: Row = {}  # the requester's `switch-answer` event; empty if there was none

    def run(self, request: bool = True) -> Row:
        """Measure before the request, after it, and after an uncoordinated switch.

        Without `request`, the same measurements are made for comparison, but nobody switches.
        """
        net, requester = self._net, self._requester
        initial = self.before = self._start(net).extend_to(SHORTEST)
        for router in self._others:
            self._require(router, self._draw_requirement(initial[router]))
        row = self._request("1s" if request else NEVER)
        measurement = Measurement(net)
        first = measurement.extend_to(SHORTEST)
        harmed_at_first = self._harmed(first)
        if harmed_at_first & self._moved(first):
            net.run(UNDO_TIME)
            measurement = Measurement(net)
        last = self.uncoordinated = self._until_certain(measurement, LONGEST)
        harmed_with, moved_with = self._harmed(last), self._moved(last)
        undone = any(net.events(r.name, "switch-undo") for r in net.plan.routers)
        if self.answer.get("granted"):
            self.uncoordinated = first if undone else last
        elif request:
            net.configure(requester, spt={"policy": "immediate"})
            measurement = Measurement(net)
            # If this switch changes no path, the last measurement still holds.
            if _paths(measurement.extend_to(SHORTEST)) != _paths(last):
                self.uncoordinated = self._until_certain(measurement, LONGEST_UNCOORDINATED)
        harmed = harmed_with if self.uncoordinated is last else self._harmed(self.uncoordinated)
        others, harmed = len(self._others), harmed - {requester}
        moved, receivers = self._moved(self.uncoordinated) - {requester}, len(self._receivers)
        return {
            "receivers": receivers,
            # This is the share of the other receivers whose path the switch changes.
            "concerned": len(moved) / others,
            "unsatisfied_before": self._unsatisfied(initial),
            "unsatisfied_without": self._unsatisfied(self.uncoordinated),
            # A `tenth_` column is 1 if over 10% of the other receivers are affected, or else 0.
            "tenth_unsatisfied_without": float(self._unsatisfied(self.uncoordinated) > 0.1),
            "unsatisfied_with": self._unsatisfied(last),
            "harmed_without": len(harmed) / others,
            "tenth_harmed_without": float(len(harmed) / others > 0.1),
            "moved_and_harmed_without": len(harmed & moved) / others,
            # With coordination the requester counts too, because it must not be harmed either.
            # `harmed_at_first` is measured just after the answer, before a switch can be undone.
            "harmed_at_first": len(harmed_at_first) / receivers,
            "harmed_with": len(harmed_with) / receivers,
            "moved_with": len(moved_with) / receivers,
            "moved_and_harmed_with": len(harmed_with & moved_with) / receivers,
            "undone": float(undone),
            "longest_measurement_s": self._longest,
        } | row

    def _start(self, net: Lab) -> Measurement:
        """Start the stream, and begin to measure the shared tree."""
        start_stream(net, self._source, self._receivers, self._pps)
        if self._bounds_rate:
            net.run("1s")  # The queues of thin links need time to fill.
        return Measurement(net)

    def _until_certain(self, measurement: Measurement, longest: float) -> Qualities:
        """Extend a measurement and the baseline, until no receiver's harm is in doubt."""
        seconds = SHORTEST
        measured = measurement.extend_to(seconds)
        while seconds < longest and any(
            measured[router].in_doubt(self.before[router], need, seconds)
            for router, need in self._needs.items()
        ):
            seconds *= 2
            self._longest = max(self._longest, seconds)
            self._baseline = self._baseline or self._start(self._new_lab())
            self.before = self._baseline.extend_to(seconds)
            earlier, measured = measured, measurement.extend_to(seconds)
            if _paths(measured) != _paths(earlier):  # The values would be a mixture of two paths.
                return self._until_certain(Measurement(self._net), longest)
        return measured

    def _request(self, violation: str) -> Row:
        """Give the requester a requirement that its router finds violated, and await the answer.

        `violation` is how long the violation must last before the router requests a switch. The
        result has the columns that describe the request.
        """
        net, requester, draw = self._net, self._requester, self._rng.uniform
        start, sent, requested = net.now, self._count_sent(), False

        def router_measurement() -> Row | None:
            rows = net.show(requester, "switching")
            return next((row for row in rows if row["delay_ms"] is not None), None)

        with suppress(LabError):  # A wait that times out is recorded in the columns below.
            measured = net.wait(router_measurement, "20s") or {}
            share = min(1 - measured["loss"], self.before[requester].share)
            self._require(requester, Quality(measured["delay_ms"] * draw(0.5, 1), draw(share, 1)))
            net.configure(requester, spt={"violation": violation})
            timeout = "5s" if violation == NEVER else "20s"
            requested = bool(net.wait(lambda: net.events(requester, "switch-request"), timeout))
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

        If the case's `requirements` are `met`, the bounds are 1 to 1.5 times the receiver's delay,
        and 50 to 100% of its rate. Otherwise they are 0.5 to 1.5 times the group's mean delay, and
        50 to 100% of the stream.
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

    def _harmed(self, measured: Qualities) -> set[str]:
        return {r for r, need in self._needs.items() if measured[r].harms(self.before[r], need)}

    def _moved(self, measured: Qualities) -> set[str]:
        return {r for r in self._receivers if measured[r].path != self.before[r].path}

    def _unsatisfied(self, measured: Qualities) -> float:
        return fmean(not measured[router].meets(self._needs[router]) for router in self._others)

    def _count_sent(self) -> list[int]:
        """Return how many Switch messages, and how many probes and echoes, all routers sent."""
        counts = [self._net.show(r.name, "counters")["sent"] for r in self._net.plan.routers]
        return [
            sum(sent[kind.name] for sent in counts for kind in kinds)
            for kinds in (SWITCH_MESSAGES, PROBE_MESSAGES)
        ]


def _paths(measured: Qualities) -> dict[str, tuple[str, ...]]:
    return {router: quality.path for router, quality in measured.items()}
