"""Whether a flow's data still arrives, and how fast, from the plane's counters.

Natively forwarded packets never reach the core, so "a packet arrived" is learnt by sampling. The
Keepalive Timer therefore runs out up to a seventh of its period late.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

from pimd.core.io import FlowCount

if TYPE_CHECKING:
    from pimd.core.sm.flow import Flow

SAMPLES_PER_KEEPALIVE = 7
FIRST_LOOK = 0.5  # seconds after an entry begins to discard everything; doubles from there


class Activity:
    __slots__ = ("_count", "_flow", "_on_data", "_sampled", "_timer", "_wait", "heard", "rate")

    def __init__(self, flow: Flow, on_data: Callable[[Flow], None]) -> None:
        context = flow.tib.context
        self._flow = flow
        self._on_data = on_data
        self._count = FlowCount()
        self._sampled = self.heard = context.now()
        self._wait: float | None = None  # set while the entry only discards
        self.rate = 0.0  # bits a second, between the last two samples
        self._timer = context.timers.timer(self.sample)
        if flow.entry:
            self._count = flow.tib.meter(flow.source, flow.group) or self._count

    def review(self, discarding: bool) -> None:
        """An entry that only discards spares the core upcalls, and goes once the data stops."""
        if not discarding:
            self._wait = None
        elif self._wait is None:
            self._wait = FIRST_LOOK
        self._timer.at_most(self._interval())

    def sample(self) -> None:
        flow = self._flow
        context = flow.tib.context
        now, before = context.now(), self._count
        self._count = flow.tib.meter(flow.source, flow.group) or before
        if now > self._sampled:
            self.rate = max(0, self._count.octets - before.octets) * 8 / (now - self._sampled)
        self._sampled = now
        if self._count.packets != before.packets:
            self.heard = now
            self._on_data(flow)
        if self._wait is None:
            silent = now - self.heard >= context.config.timers.keepalive_period
        else:
            silent = self._count == before
            self._wait = min(2 * self._wait, context.config.timers.keepalive_period)
        if silent:
            self.end()
        else:
            self._timer.start(self._interval())

    def end(self) -> None:
        self._timer.stop()
        self._flow.activity = None
        self._flow.mark_changed()

    def _interval(self) -> float:
        flow = self._flow
        config = flow.tib.context.config
        interval = config.timers.keepalive_period / SAMPLES_PER_KEEPALIVE
        if config.spt.policy == "threshold" and not flow.spt_bit and flow.star_g.members:
            interval = min(interval, config.spt.interval)
        return min(interval, self._wait or interval)
