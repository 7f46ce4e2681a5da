"""A last-hop router's side: watching what its members get, and asking when that is not enough."""

from __future__ import annotations

from typing import TYPE_CHECKING

from pimd.extensions.switching import eligibility, trees, watch
from pimd.extensions.switching.messages import Ack, Flag, Nack, Quality, RefusalReason, Request
from pimd.extensions.switching.poll import jittered
from pimd.extensions.switching.settings import SwitchingSettings

if TYPE_CHECKING:
    from pimd.extensions.switching.record import Record

NOTHING = Quality()


class Receiver:
    def __init__(self, record: Record) -> None:
        self._record = record
        self._context = record.flow.tib.context
        self.required = NOTHING
        self.violated: list[RefusalReason] = []
        self.outcome: Ack | Nack | None = None  # of the latest request
        self.asked: float | None = None  # when, while that is unanswered
        self._since: float | None = None  # when the violation began
        self._quiet_until = 0.0
        self._failures = 0
        self.timer = self._context.timers.timer(self._look)

    def require(self, required: Quality) -> None:
        if required != self.required:
            self.required, self.violated, self._since, self._failures = required, [], None, 0
            if required == NOTHING:
                self.timer.stop()
            else:
                self.timer.at_most(0)

    def invited(self) -> None:
        """The RP wants this source off the shared tree."""
        if not self._record.flow.spt_bit and self._context.now() >= self._quiet_until:
            self._ask(Flag.FOR_RP, NOTHING)

    def _look(self) -> None:
        record, now = self._record, self._context.now()
        self.timer.start(jittered(self._context, watch.PERIOD))
        record.watch.probe()
        reading = record.reading()
        self.violated = eligibility.violations(reading.quality, self.required) if reading else []
        if not (reading and self.violated):
            self._since = None
            self._failures *= reading is None
            return
        self._since = now if self._since is None else self._since
        if now >= max(
            self._since + SwitchingSettings.of(self._context.config).violation, self._quiet_until
        ):
            self._ask(Flag.MEASURED, reading.quality)

    def _ask(self, flags: int, current: Quality) -> None:
        flow, spt = self._record.flow, SwitchingSettings.of(self._context.config)
        peer = trees.feeder(flow)
        if peer is None:
            return
        self._failures += 1
        self.asked = self._context.now()
        self._quiet_until = self.asked + (spt.retry if self._failures % spt.tries else spt.rest)
        names = peer.interface.address, self._context.rng.getrandbits(32), flow.group, flow.source
        flow.emit_event(
            "switch-request", violated=[RefusalReason.name_of(each) for each in self.violated]
        )
        request = Request(*names, flags, current=current, other=self.required)
        self._record.route(request, self._answered)

    def _answered(self, answer: Ack | Nack) -> None:
        flow, now = self._record.flow, self._context.now()
        granted, asked = isinstance(answer, Ack), now if self.asked is None else self.asked
        self.outcome, self.asked = answer, None
        flow.emit_event(
            "switch-answer",
            granted=granted,
            tree="shared" if answer.flags & Flag.BACK else "source",
            reason=None if granted else RefusalReason.name_of(answer.reason),
            accepts=answer.accepts,
            refuses=answer.refuses,
            latency=round(now - asked, 6),
        )
        if granted:
            self._since, self._failures = None, 0
            self._quiet_until = now + SwitchingSettings.of(self._context.config).retry
            if not answer.flags & Flag.BACK:
                flow.keep_alive(self._context.config.timers.keepalive_period)  # so it joins
