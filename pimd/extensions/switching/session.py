"""Sections 5.2.1 to 5.2.4: a switching point's handling of one Request, from first to last."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

from msgspec.structs import replace

from pimd.extensions.protocols import is_reserved
from pimd.extensions.switching import eligibility, trees
from pimd.extensions.switching.estimate import Estimate
from pimd.extensions.switching.messages import (
    Accept,
    Ack,
    Coordination,
    Flag,
    Nack,
    Quality,
    RefusalReason,
    Refuse,
    Request,
)
from pimd.extensions.switching.monitor import Sample
from pimd.extensions.switching.poll import Poll, answer_to
from pimd.extensions.switching.settings import SwitchingSettings

if TYPE_CHECKING:
    from pimd.extensions.switching.record import Record

GRACE = 1.0  # that a trial's Join outlives the Ack, for the real one to take its place


class Session:
    def __init__(
        self, record: Record, request: Request, reply: Callable[[Ack | Nack], None]
    ) -> None:
        self._record = record
        self._flow = flow = record.flow
        self._context = flow.tib.context
        self._request = request
        self._reply = reply
        self._back = flow.spt_bit
        self._rp = flow.star_g.rp
        other = flow.star_g.rpf_prime() if self._back else flow.rpf_prime()
        assert other
        self._other = other
        self._estimate = Estimate(record.router, record.survey, flow, other, self._back)
        self._reading = record.reading()
        self._poll: Poll | None = None
        self.open = True
        self._timer = self._context.timers.timer(self._time_out)

    def begin(self) -> None:
        flow, spt = self._flow, SwitchingSettings.of(self._context.config)
        self._timer.start(2 * spt.coordination)  # the bound of section 6.2.1
        reserved = is_reserved(flow)
        if self._context.now() < self._record.held_until[self._back]:
            self._refuse(RefusalReason.HOLD_DOWN)
        elif self._back and (reserved or flow.immediate_olist() - flow.inherited_olist_rpt()):
            self._refuse(RefusalReason.OTHERS_ON_SPT)
        elif not trees.speaks(self._other):
            self._refuse(RefusalReason.NO_MEASUREMENT)
        else:
            self._estimate.find_path(self._path_found)

    def close(self) -> None:
        self.open = False
        self._timer.stop()
        self._estimate.end()

    def _path_found(self, sample: Sample) -> None:
        """Routers that our Join would take off the shared tree are asked before even a trial."""
        flow = self._flow
        if sample.echo.moves_others:
            number = self._context.rng.getrandbits(32)
            asking = Request(
                self._other.interface.address, number, flow.group, flow.source, Flag.CONSENT
            )
            self._record.pass_up(asking, self._other, self._consented)
        else:
            self._measure()

    def _consented(self, answer: Ack | Nack) -> None:
        if self.open and isinstance(answer, Nack):
            self._refuse(answer.reason)
        elif self.open:
            self._measure()

    def _measure(self) -> None:
        if self._reading:
            self._estimate.measure(self._reading, self._coordinate)
        else:  # nobody below probes, so most likely nobody requires anything
            self._coordinate(None)

    def _coordinate(self, other: Quality | None) -> None:
        self._estimate.pause()
        request, spt = self._request, SwitchingSettings.of(self._context.config)
        flags = Flag.BACK * self._back | Flag.MAJORITY * (spt.rule == "majority")
        question = answer_to(request, Coordination, flags=flags)
        if other and self._reading:
            now, offered = self._reading
            measured = flags | Flag.MEASURED
            question = replace(question, flags=measured, offered=offered, current=now, other=other)
        if not request.flags & (Flag.FOR_RP | Flag.CONSENT):
            if other is None:
                self._refuse(RefusalReason.NO_MEASUREMENT)
                return
            after = eligibility.predict(
                request.current, replace(question, headroom=request.headroom)
            )
            if not eligibility.gains(request.current, after, request.other, spt.epsilon):
                self._refuse(RefusalReason.NO_GAIN)
                return
        self._poll = self._record.poll(question, spt.coordination, self._decide)

    def _decide(self, votes: Accept | Refuse) -> None:
        majority = (
            SwitchingSettings.of(self._context.config).rule == "majority"
            and votes.accepts > votes.refuses
        )
        if self.open and self._flow.star_g.rp != self._rp:  # one of the trees compared is gone
            self._refuse(RefusalReason.NO_MEASUREMENT)
        elif self.open and (isinstance(votes, Accept) or majority):
            self._finish(Ack, accepts=votes.accepts, refuses=votes.refuses)
        elif self.open:
            self._finish(Nack, accepts=votes.accepts, refuses=votes.refuses, reason=votes.reason)

    def _refuse(self, reason: int) -> None:
        self._finish(Nack, reason=reason)

    def _finish(self, kind: type[Ack] | type[Nack], **fields: int) -> None:
        if kind is Nack:
            self.close()
        else:
            self._linger()
        flags = self._request.flags & ~Flag.MEASURED | Flag.BACK * self._back
        self._reply(answer_to(self._request, kind, flags=flags, **fields))

    def _linger(self) -> None:
        self.open = False
        spt = SwitchingSettings.of(self._context.config)
        consent = self._request.flags & Flag.CONSENT  # the asker's own answer is yet to come
        if not consent:
            self._record.held_until[not self._back] = self._context.now() + spt.hold_down
        self._timer.start(2 * spt.coordination + GRACE if consent else GRACE)

    def _time_out(self) -> None:
        if not self.open:
            self.close()
        elif self._poll:
            self._poll.conclude()
        else:
            self._refuse(RefusalReason.NO_ANSWER)
