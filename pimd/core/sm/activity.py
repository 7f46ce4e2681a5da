"""Detects from the forwarding plane's counters whether a flow's data still arrives, and how fast.

RFC 7761 4.2 restarts the Keepalive Timer for each packet, but the core does not see packets that
the plane forwards. It samples the forwarding entry's counters instead. The Keepalive Timer
therefore expires up to one sampling interval late. That interval is at most a seventh of the
Keepalive_Period.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

from pimd.core.io import FlowCount

if TYPE_CHECKING:
    from pimd.core.sm.flow import Flow

SAMPLES_PER_KEEPALIVE = 7
# A forwarding entry that discards every packet is first sampled after this many seconds. The
# interval then doubles with each sample, until it reaches the flow's normal sampling interval.
FIRST_DISCARD_SAMPLE = 0.5


class Activity:
    """The periodic sampling of one flow's counters. It exists while the flow's data arrives.

    `last_packet_at` is the time at which packets were last counted. `on_data` is called after each
    sample that finds new packets.
    """

    __slots__ = (
        "_count",
        "_discard_interval",
        "_flow",
        "_on_data",
        "_sampled_at",
        "_timer",
        "last_packet_at",
        "rate",
    )

    def __init__(self, flow: Flow, on_data: Callable[[Flow], None]) -> None:
        context = flow.tib.context
        self._flow = flow
        self._on_data = on_data
        self._count = FlowCount()
        self._sampled_at = self.last_packet_at = context.now()
        self._discard_interval: float | None = None  # set while the entry only discards
        self.rate = 0.0  # in bit/s, between the last two samples
        self._timer = context.timers.timer(self.sample)
        if flow.entry:
            # The entry exists already, so its counters may be above zero.
            self._count = flow.tib.meter(flow.source, flow.group) or self._count

    def update_interval(self, discarding: bool) -> None:
        """Adapt the sampling interval to the flow's forwarding entry.

        An entry that discards every packet (`discarding`) exists only to prevent upcalls. It is
        sampled sooner, so that it can be removed soon after the data stops.
        """
        if not discarding:
            self._discard_interval = None
        elif self._discard_interval is None:
            self._discard_interval = FIRST_DISCARD_SAMPLE
        self._timer.at_most(self._interval())

    def sample(self) -> None:
        """Read the counters, and update the rate. End the sampling if the source has stopped."""
        flow = self._flow
        context = flow.tib.context
        now, before = context.now(), self._count
        self._count = flow.tib.meter(flow.source, flow.group) or before
        if now > self._sampled_at:
            self.rate = max(0, self._count.octets - before.octets) * 8 / (now - self._sampled_at)
        self._sampled_at = now
        if self._count.packets != before.packets:
            self.last_packet_at = now
            self._on_data(flow)
        if self._discard_interval is None:
            source_stopped = now - self.last_packet_at >= context.config.timers.keepalive_period
        else:
            source_stopped = self._count == before  # no packet at all in one interval
            self._discard_interval = min(
                2 * self._discard_interval, context.config.timers.keepalive_period
            )
        if source_stopped:
            self.end()
        else:
            self._timer.start(self._interval())

    def end(self) -> None:
        """Stop sampling, and record that the flow has no data."""
        self._timer.stop()
        self._flow.activity = None
        self._flow.mark_changed()

    def _interval(self) -> float:
        """The seconds until the next sample."""
        flow = self._flow
        config = flow.tib.context.config
        interval = config.timers.keepalive_period / SAMPLES_PER_KEEPALIVE
        # A last-hop router needs the flow's rate to decide when to switch to the source tree.
        if config.spt.policy == "threshold" and not flow.spt_bit and flow.star_g.members:
            interval = min(interval, config.spt.interval)
        return min(interval, self._discard_interval or interval)
