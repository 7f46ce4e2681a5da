"""What a switching point would get by its other tree, in the two ways of section 5.4.1.

A probe finds the path and its delay. Where the link state knows every link of it, that gives delay
and bandwidth. Otherwise the router joins the other tree for a moment, without accepting it: the
plane discards those packets, and counts them as having come by the wrong interface.
"""

from collections.abc import Callable
from math import inf

from pimd.core.interfaces import Peer
from pimd.core.io import FlowCount
from pimd.core.router import Router
from pimd.core.sm import upstream_rpt
from pimd.core.sm.flow import Flow
from pimd.extensions.advert import UNKNOWN_DELAY
from pimd.extensions.protocols import LinkStateDatabase, providers
from pimd.extensions.switching.messages import Quality
from pimd.extensions.switching.monitor import Reading, Sample, shortfall
from pimd.extensions.switching.poll import jittered
from pimd.extensions.switching.settings import SwitchingSettings
from pimd.extensions.switching.survey import Survey
from pimd.wire import pim

PROBE_PERIOD = 0.2
WARM_UP = 0.1  # beyond a round trip, for the routers on the way to act on the trial's Join
GROWING = 0.02  # seconds of delay gained in a trial that show a queue building up


class Estimate:
    def __init__(self, router: Router, survey: Survey, flow: Flow, peer: Peer, back: bool) -> None:
        self._router = router
        self._context = router.context
        self._survey = survey
        self._flow = flow
        self._peer = peer
        self._back = back
        self._listed = pim.Source(flow.source, rpt=back)
        self._samples: list[Sample] = []
        self._trying = False
        self._found: Callable[[Sample], None] | None = None
        self._probing = self._context.timers.timer(self._probe)
        self._step = self._context.timers.timer(lambda: None)

    def find_path(self, found: Callable[[Sample], None]) -> None:
        self._found = found
        self._probe()

    def measure(self, now: Reading, done: Callable[[Quality], None]) -> None:
        """Once the path is found. `now` is what the present tree gives."""
        flow, seconds = self._flow, SwitchingSettings.of(self._context.config).trial
        entry, first = flow.entry, self._samples[0]
        if quality := self._from_link_state(now.offered):
            done(quality)
        elif not seconds or entry is None or entry.iif == self._peer.interface.index:
            done(now.quality._replace(delay=first.delay(first)))  # on one LAN, no trial can tell
        else:
            self._trying = True
            flow.tib.outbox.join(self._peer, flow.group, self._listed)

            def begin() -> None:
                before = self._count()
                self._after(seconds, lambda: done(self._from_trial(now, before)))

            self._after(first.round_trip + WARM_UP, begin)

    def pause(self) -> None:
        self._found = None
        self._probing.stop()
        self._step.stop()

    def end(self) -> None:
        """Take the trial's Join back, unless the router has meanwhile joined in earnest."""
        self.pause()
        flow, rpt = self._flow, self._flow.upstream_rpt
        if self._back:
            joined = not (rpt and rpt.state is upstream_rpt.State.PRUNED)
        else:
            joined = flow.upstream.joined and flow.upstream.peer == self._peer
        if self._trying and not joined:
            flow.tib.outbox.prune(self._peer, flow.group, self._listed)
        self._trying = False

    def _probe(self) -> None:
        self._survey.probe(self._flow, self._peer, not self._back, self._echoed)
        self._probing.start(jittered(self._context, PROBE_PERIOD))

    def _echoed(self, sample: Sample) -> None:
        self._samples.append(sample)
        found, self._found = self._found, None
        if found:
            found(sample)

    def _after(self, seconds: float, action: Callable[[], None]) -> None:
        self._step = self._context.timers.timer(action)
        self._step.start(seconds)

    def _count(self) -> FlowCount:
        return self._router.tib.meter(self._flow.source, self._flow.group) or FlowCount()

    def _from_link_state(self, offered: float) -> Quality | None:
        delay, room = 0.0, inf
        for address in self._samples[0].echo.route:
            adverts = (each.advert(address) for each in providers(self._context, LinkStateDatabase))
            advert = next(filter(None, adverts), None)
            longest = (
                max((d for _, d in advert.neighbors), default=UNKNOWN_DELAY) if advert else None
            )
            if advert is None or longest is None or longest == UNKNOWN_DELAY:
                return None
            delay, room = delay + longest / 1e6, min(room, advert.available)
        if room < offered:
            return Quality(inf, 1 - room / offered, room)
        return Quality(delay, 0.0, offered)

    def _from_trial(self, now: Reading, before: FlowCount) -> Quality:
        after, samples = self._count(), self._samples
        tried, present = (
            after.wrong_interface - before.wrong_interface,
            after.packets - before.packets,
        )
        if present and now.quality.loss < 1:
            loss = shortfall(tried, present / (1 - now.quality.loss))
        else:
            loss = 0.0 if tried else 1.0
        base = min(samples, key=lambda sample: sample.round_trip)
        delay = min(sample.delay(base) for sample in samples[-2:])
        if loss and delay > base.delay(base) + GROWING:
            delay = inf
        return Quality(delay, loss, now.offered * (1 - loss))
