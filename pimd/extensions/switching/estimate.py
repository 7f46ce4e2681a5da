"""Estimates the quality that a switching point would get on the tree that it does not use.

That tree is called the other tree (Filali and Dabbous, section 5.4.1). A probe finds its path and
its delay. If the link-state database has every link of that path, the database gives the delay and
the bandwidth. Otherwise the router runs a trial: it joins the other tree for a short time, but does
not accept packets from it. The forwarding plane discards those packets, and counts them as arrivals
on the wrong interface.

With link state, the probe is sent while the receiver's router still waits for the time
`spt.violation` to pass. The estimate then takes no time when its Switch Request arrives.
docs/switching.md describes the mechanism, and names the paper.
"""

from __future__ import annotations

from collections.abc import Callable
from math import inf
from typing import TYPE_CHECKING

from pimd.core.interfaces import Peer
from pimd.core.io import FlowCount
from pimd.core.sm import upstream_rpt
from pimd.extensions.advert import UNKNOWN_DELAY
from pimd.extensions.protocols import LinkStateDatabase, providers
from pimd.extensions.switching.coordination import jittered
from pimd.extensions.switching.messages import Quality
from pimd.extensions.switching.monitor import Measurement, Sample, loss_fraction
from pimd.extensions.switching.settings import SwitchingSettings
from pimd.wire import pim

if TYPE_CHECKING:
    from pimd.extensions.switching.database import SwitchingEntry

# The seconds between two probes of the other tree.
PROBE_PERIOD = 0.2
# A trial starts to count one round trip plus this many seconds after its Join, so that the routers
# on the path have time to act on the Join.
WARM_UP = 0.1
QUEUE_GROWTH = 0.02  # If the delay rises by this many seconds in a trial, a queue is filling.


class OtherTreeEstimator:
    """One estimate of the tree that arrives from `peer`. With `back`, that is the shared tree."""

    def __init__(self, entry: SwitchingEntry, peer: Peer, back: bool) -> None:
        self._router = entry.router
        self._context = entry.router.context
        self._prober = entry.prober
        self._monitor = entry.periodic_prober.monitor
        self._flow = flow = entry.flow
        self._peer = peer
        self._back = back
        self._join_source = pim.Source(flow.source, rpt=back)
        self._samples: list[Sample] = []
        self._trial_joined = False
        self._on_path_found: Callable[[Sample | None], None] | None = None
        self._probe_timer = self._context.timers.timer(self._probe)
        self._trial_timer = self._context.timers.timer(lambda: None)

    def find_path(self, found: Callable[[Sample | None], None]) -> None:
        """Start to probe the other tree, and call `found` with the first echo.

        `found` gets None if the probe has reached a router twice (see path_probes.py). With link
        state, `found` is called at once if an earlier probe's echo has just arrived.
        """
        self._on_path_found = found
        recent = self._prober.recent(self._flow, self._peer, not self._back)
        self._probe()
        if recent and providers(self._context, LinkStateDatabase):
            self._on_echo(recent)

    def measure(self, current: Measurement, done: Callable[[Quality], None]) -> None:
        """Call `done` with the other tree's quality. The path must have been found.

        `current` is the measurement of the tree that is in use.
        """
        flow, seconds = self._flow, SwitchingSettings.of(self._context.config).trial
        entry, first = flow.entry, self._samples[0]
        if quality := self._from_link_state(current.offered):
            done(quality)
        elif not seconds or entry is None or entry.iif == self._peer.interface.index:
            # Trials are turned off, or the counters cannot tell the trees apart, as when both
            # arrive on one LAN. Use the probe's delay, and assume the same loss and rate.
            done(current.quality._replace(delay=self._delay(first, first)))
        else:
            self._trial_joined = True
            flow.tib.outbox.join(self._peer, flow.group, self._join_source)

            def begin() -> None:
                before, earlier = self._read_counters(), len(self._samples)
                self._schedule(seconds, lambda: done(self._from_trial(current, before, earlier)))

            self._schedule(first.round_trip + WARM_UP, begin)

    def pause(self) -> None:
        """Stop probing and counting, but keep the trial's Join."""
        self._on_path_found = None
        self._probe_timer.stop()
        self._trial_timer.stop()

    def end(self) -> None:
        """Stop, and prune the trial's Join unless the router has since joined that tree itself."""
        self.pause()
        flow, rpt = self._flow, self._flow.upstream_rpt
        if self._back:
            joined = not (rpt and rpt.state is upstream_rpt.State.PRUNED)
        else:
            joined = flow.upstream.joined and flow.upstream.peer == self._peer
        if self._trial_joined and not joined:
            flow.tib.outbox.prune(self._peer, flow.group, self._join_source)
        self._trial_joined = False

    def _probe(self) -> None:
        self._prober.probe(self._flow, self._peer, not self._back, self._on_echo)
        self._probe_timer.start(jittered(self._context, PROBE_PERIOD))

    def _on_echo(self, sample: Sample | None) -> None:
        if sample:
            self._samples.append(sample)
        found, self._on_path_found = self._on_path_found, None
        if found:
            found(sample)

    def _schedule(self, seconds: float, action: Callable[[], None]) -> None:
        self._trial_timer = self._context.timers.timer(action)
        self._trial_timer.start(seconds)

    def _delay(self, sample: Sample, base: Sample) -> float:
        """An echo's one-way delay, including a queue that was full before the first probe.

        Halving the round trip also halves the delay of such a queue, although it delays only one
        direction. The echoes on the tree in use give a second estimate, because they are timed by
        the same two clocks: ours and that of the source's router. The larger estimate is returned.
        `base` is the sample with the shortest round trip.
        """
        return max(sample.delay(base), self._monitor.delay_of(sample) or 0.0)

    def _read_counters(self) -> FlowCount:
        return self._router.tib.meter(self._flow.source, self._flow.group) or FlowCount()

    def _from_link_state(self, offered: float) -> Quality | None:
        """The quality according to the link-state database, or None if it lacks a link's delay.

        `offered` is the source's rate, in bits a second.
        """
        delay, available = 0.0, inf
        for address in self._samples[0].echo.route:
            # An advertisement has one delay in microseconds for each neighbour on the link.
            adverts = (each.advert(address) for each in providers(self._context, LinkStateDatabase))
            advert = next(filter(None, adverts), None)
            longest = (
                max((d for _, d in advert.neighbors), default=UNKNOWN_DELAY) if advert else None
            )
            if advert is None or longest is None or longest == UNKNOWN_DELAY:
                return None
            delay, available = delay + longest / 1e6, min(available, advert.available)
        if available < offered:
            return Quality(inf, 1 - available / offered, available)
        return Quality(delay, 0.0, offered)

    def _from_trial(self, current: Measurement, before: FlowCount, earlier: int) -> Quality:
        """The quality according to the packets that each tree delivered during the trial.

        `before` has the counters, and `earlier` the number of echoes, when the counting began.
        """
        after, samples = self._read_counters(), self._samples
        trial_packets, current_packets = (
            after.wrong_interface - before.wrong_interface,
            after.packets - before.packets,
        )
        if current_packets and current.quality.loss < 1:
            loss = loss_fraction(trial_packets, current_packets / (1 - current.quality.loss))
        else:
            loss = 0.0 if trial_packets else 1.0
        base = min(samples, key=lambda sample: sample.round_trip)
        # A full queue drops echoes too, and those from before the trial have not waited in it.
        usable = samples[earlier:] if loss else samples
        delay = min((self._delay(sample, base) for sample in usable[-2:]), default=inf)
        if loss and delay > self._delay(base, base) + QUEUE_GROWTH:
            delay = inf  # A queue is filling, so the final delay is unknown.
        return Quality(delay, loss, current.offered * (1 - loss))
