"""The switching point (SP), which decides a Switch Request.

See Filali and Dabbous, sections 5.2.1 to 5.2.4. The ISR (initiator switching receiver) is the
router that has sent the Request. The other tree is the one that the flow does not use, and a trial
is a short Join of that tree, to measure it. docs/switching.md has the steps, and names the paper.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

from msgspec.structs import replace

from pimd.extensions.interface_ids import interface_id
from pimd.extensions.protocols import is_reserved
from pimd.extensions.switching import eligibility, trees
from pimd.extensions.switching.coordination import CoordinationRound, answer_to
from pimd.extensions.switching.estimate import OtherTreeEstimator
from pimd.extensions.switching.messages import (
    CAPABILITY,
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
from pimd.extensions.switching.undo import Grant

if TYPE_CHECKING:
    from pimd.extensions.switching.database import SwitchingEntry

# A trial's Join is kept for this many seconds after the Ack, until the ISR's Join replaces it.
TRIAL_JOIN_GRACE = 1.0


class SwitchingPoint:
    """The handling of one Request. It is `open` until the Ack or Nack is sent.

    The steps are: find the other tree's path, get the consent of upstream routers if the Join would
    move their receivers, estimate the other tree, test that the ISR would benefit, and ask the
    downstream routers.
    """

    def __init__(
        self, entry: SwitchingEntry, request: Request, reply: Callable[[Ack | Nack], None]
    ) -> None:
        self._entry = entry
        self._flow = flow = entry.flow
        self._context = flow.tib.context
        self._request = request
        self._reply = reply
        self._back = flow.spt_bit  # whether the switch would be back to the shared tree
        self._rp = flow.star_g.rp
        other = trees.other_upstream(flow)
        assert other
        self._other_upstream = other
        self._estimator = OtherTreeEstimator(entry, other, self._back)
        self._measurement = entry.measurement()
        self._round: CoordinationRound | None = None
        self._consent_number: int | None = None
        self.open = True
        self._timer = self._context.timers.timer(self._time_out)

    def begin(self) -> None:
        """Refuse at once if the switch is not allowed, or else start to probe the other tree."""
        flow, settings = self._flow, self._entry.settings
        self._timer.start(2 * settings.coordination)  # the time limit in the paper's section 6.2.1
        reserved = is_reserved(flow)
        if self._context.now() < self._entry.hold_down_until[self._back]:
            self._refuse(RefusalReason.HOLD_DOWN)
        elif self._back and (reserved or flow.immediate_olist() - flow.inherited_olist_rpt()):
            self._refuse(RefusalReason.OTHERS_ON_SPT)
        elif not self._other_upstream.offers(CAPABILITY):
            self._refuse(RefusalReason.NO_MEASUREMENT)
        else:
            self._estimator.find_path(self._path_found)

    def refuse_if_open(self, reason: int) -> None:
        """End the handling early. A Request that has no answer yet gets a Nack."""
        if self.open:
            self._refuse(reason)
        self.close()

    def close(self) -> None:
        self.open = False
        self._timer.stop()
        self._estimator.end()

    def _path_found(self, sample: Sample | None) -> None:
        """If our Join would take upstream routers off the shared tree, ask them before a trial."""
        flow = self._flow
        if sample is None:
            self._refuse(RefusalReason.NO_MEASUREMENT)
        elif sample.echo.moves_others:
            self._consent_number = number = self._context.rng.getrandbits(32)
            consent_request = Request(
                interface_id(self._other_upstream.interface),
                number,
                flow.group,
                flow.source,
                Flag.CONSENT,
            )
            self._entry.forward_request(consent_request, self._other_upstream, self._on_consent)
        else:
            self._measure()

    def _on_consent(self, answer: Ack | Nack) -> None:
        if self.open and isinstance(answer, Nack):
            self._refuse(answer.reason)
        elif self.open:
            self._measure()

    def _measure(self) -> None:
        if self._measurement:
            self._estimator.measure(self._measurement, self._coordinate)
        else:  # No downstream router sends probes, so probably none has a requirement.
            self._coordinate(None)

    def _coordinate(self, other: Quality | None) -> None:
        """Ask the downstream routers, unless the ISR would not benefit.

        `other` is the other tree's quality at this router, or None if it was not measured.
        """
        self._estimator.pause()
        request, settings = self._request, self._entry.settings
        flags = Flag.BACK * self._back | Flag.MAJORITY * (settings.rule == "majority")
        coordination = answer_to(request, Coordination, flags=flags)
        if other and self._measurement:
            current, offered = self._measurement
            measured = flags | Flag.MEASURED
            coordination = replace(
                coordination, flags=measured, offered=offered, current=current, other=other
            )
        if not request.flags & (Flag.FOR_RP | Flag.CONSENT):
            if other is None:
                self._refuse(RefusalReason.NO_MEASUREMENT)
                return
            after = eligibility.predict(
                request.current, replace(coordination, headroom=request.headroom)
            )
            if not eligibility.benefits_initiator(
                request.current, after, request.other, settings.epsilon
            ):
                self._refuse(RefusalReason.NO_GAIN)
                return
        self._round = self._entry.coordinate(coordination, settings.coordination, self._decide)

    def _decide(self, votes: Accept | Refuse) -> None:
        """Send the Ack or the Nack, according to the combined answers."""
        majority = self._entry.settings.rule == "majority" and votes.accepts > votes.refuses
        # If the RP has changed, the shared tree that was measured no longer exists.
        if self.open and self._flow.star_g.rp != self._rp:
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
            self._after_ack()
        flags = self._request.flags & ~Flag.MEASURED | Flag.BACK * self._back
        self._reply(answer_to(self._request, kind, flags=flags, **fields))

    def _after_ack(self) -> None:
        """Start `spt.hold_down`, and keep the trial's Join until the ISR's Join has had time."""
        self.open = False
        settings, now = self._entry.settings, self._context.now()
        self._entry.undoer.grant = Grant(now, self._request, self._back, self._consent_number)
        # After our consent, the downstream switching point still has to decide its own Request. So
        # we start no hold-down, and keep the trial's Join for longer.
        consent = self._request.flags & Flag.CONSENT
        if not consent:
            self._entry.hold_down_until[not self._back] = now + settings.hold_down
        self._timer.start(
            2 * settings.coordination + TRIAL_JOIN_GRACE if consent else TRIAL_JOIN_GRACE
        )

    def _time_out(self) -> None:
        """End the trial's Join after an Ack, or answer a Request whose time is over."""
        if not self.open:
            self.close()
        elif self._round:
            self._round.time_out()
        else:
            self._refuse(RefusalReason.NO_ANSWER)
