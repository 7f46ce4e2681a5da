"""The initiator switching receiver (ISR) of Filali and Dabbous, section 5.2.1.

A last-hop router compares a flow's quality with its members' requirement, and sends a Switch
Request when a violation lasts. It also decides whether its members accept another router's switch.
docs/switching.md describes the mechanism, and names the paper.

Members accept or refuse a switch. The switching point then grants the Request with an Ack, or
denies it with a Nack. A switch harms members if it violates a bound that was met before, or worsens
a value that was already outside its bound. Their router then asks the switching point to undo it.
"""

from __future__ import annotations

from collections.abc import Iterator
from math import inf
from typing import TYPE_CHECKING

from pimd.extensions.interface_ids import interface_id
from pimd.extensions.switching import eligibility, periodic_probes, trees
from pimd.extensions.switching.coordination import jittered
from pimd.extensions.switching.messages import (
    Ack,
    Coordination,
    Flag,
    Nack,
    Quality,
    RefusalReason,
    Request,
)
from pimd.extensions.switching.monitor import Measurement
from pimd.extensions.switching.relay import Reply
from pimd.extensions.switching.undo import REFUSAL_TIME, HarmDetector
from pimd.wire.address import format_address

if TYPE_CHECKING:
    from pimd.extensions.switching.database import SwitchingEntry

NO_REQUIREMENT = Quality()
# From this many seconds before a Request is due, the probes announce it to the switching point.
# With link state, that router can then probe the other tree in advance, and so answer sooner.
ANNOUNCE_AHEAD = 1.25

_EXPLANATIONS: dict[int, str] = {
    RefusalReason.DELAY: "another receiver's delay would be too long",
    RefusalReason.RATE: "another receiver's rate would be too low",
    RefusalReason.LOSS: "another receiver's loss would be too high",
    RefusalReason.NO_GAIN: "the other tree would not be better for this router's members",
    RefusalReason.NO_SWITCHING_POINT: "the request reached no router where the two trees separate",
    RefusalReason.NO_MEASUREMENT: "a router could not measure one of the two trees",
    RefusalReason.HOLD_DOWN: "spt.hold_down has not passed since the last switch",
    RefusalReason.OTHERS_ON_SPT: "another receiver or a reservation needs the source's tree",
    RefusalReason.NO_ANSWER: "the switching point did not get an answer in time",
    RefusalReason.BUSY: "the switching point was handling another request",
    RefusalReason.TIMEOUT: "the request or its answer was lost in every attempt",
}


class Receiver:
    """Monitors one flow for the local members, and requests switches for them."""

    def __init__(self, entry: SwitchingEntry) -> None:
        self._entry = entry
        self._context = entry.flow.tib.context
        self.required = NO_REQUIREMENT
        self.violated: list[RefusalReason] = []  # the bounds not met: DELAY, RATE or LOSS
        self.last_answer: Ack | Nack | None = None
        self.requested_at: float | None = None  # None unless a Request is unanswered
        self._violated_since: float | None = None
        self._next_request_at = 0.0
        self._requests_without_success = 0
        # Watches for harm from the last switch that our members have accepted.
        self._detector: HarmDetector | None = None
        # For each direction of switch (True is back to the shared tree): why such a switch was
        # undone, and until when the members refuse another.
        self._harmed_by: dict[bool, tuple[RefusalReason, float]] = {}
        self.timer = self._context.timers.timer(self._check_quality)

    def require(self, required: Quality) -> None:
        """Set the members' requirement. `NO_REQUIREMENT` stops the monitoring."""
        if required != self.required:
            self.required, self.violated = required, []
            self._violated_since, self._requests_without_success = None, 0
            self._harmed_by.clear()
            if required == NO_REQUIREMENT:
                self.timer.stop()
            else:
                self.timer.at_most(0)

    def judge_switch(self, coordination: Coordination) -> RefusalReason | None:
        """Return the reason for which the members refuse a switch, or None if they accept it."""
        entry, now, measurement = self._entry, self._context.now(), self._entry.measurement()
        back = bool(coordination.flags & Flag.BACK)
        if self.required == NO_REQUIREMENT:
            return None
        if not (measurement and coordination.flags & Flag.MEASURED):
            return RefusalReason.NO_MEASUREMENT
        if back in self._harmed_by and now < self._harmed_by[back][1]:
            return self._harmed_by[back][0]
        current, monitor = measurement.quality, entry.periodic_prober.monitor
        after = eligibility.predict(current, coordination, bool(monitor.delay_uncertainty))
        reason = eligibility.refusal_reason(current, after, self.required, entry.settings.epsilon)
        # `spt.rule = "majority"` allows harm to a minority, so such a switch is not undone.
        watch = not (reason or coordination.flags & Flag.MAJORITY)
        if watch and not (self._detector and self._detector.suspects_harm):
            self._detector = HarmDetector(now, current, monitor.route, back)
        return reason

    def on_undo_notice(self, notice: Nack) -> None:
        """Handle the Nack with which the switching point reports that it has undone a switch.

        If our last Request caused that switch, the Request is now recorded as denied.
        """
        if self.last_answer and self.last_answer.number == notice.number:
            self.last_answer = notice

    def on_rp_invitation(self) -> None:
        """Request a switch, because the RP wants this source to leave the shared tree."""
        if not self._entry.flow.spt_bit and self._context.now() >= self._next_request_at:
            self._request_switch(Flag.FOR_RP, NO_REQUIREMENT)

    def explain(self) -> Iterator[str]:
        """Say which bounds are violated, and why the last Request was denied."""
        if not self.violated:
            return
        source = format_address(self._entry.flow.source)
        bounds = " and ".join(map(RefusalReason.name_of, self.violated))
        yield f"The flow from {source} violates its members' requirement on {bounds}."
        if isinstance(self.last_answer, Nack):
            reason = self.last_answer.reason
            why = _EXPLANATIONS.get(reason, "this router does not know that reason")
            name = RefusalReason.name_of(reason)
            yield f"The last request to switch trees was refused ({name}): {why}."

    def _check_quality(self) -> None:
        """Send a probe, and request a switch if a violation has lasted `spt.violation`."""
        entry, now = self._entry, self._context.now()
        self.timer.start(jittered(self._context, periodic_probes.PERIOD))
        measurement = entry.measurement()
        self.violated = (
            eligibility.violations(measurement.quality, self.required) if measurement else []
        )
        if not self.violated:
            self._violated_since, due = None, inf
            if measurement:
                self._requests_without_success = 0
        else:
            self._violated_since = now if self._violated_since is None else self._violated_since
            due = max(self._violated_since + entry.settings.violation, self._next_request_at)
        entry.probe(request_follows=now >= due - ANNOUNCE_AHEAD)
        if self._detector and now > self._detector.until:
            self._detector = None
        if measurement is None:
            return
        if self._detector and self.requested_at is None:
            self._check_for_harm(self._detector, measurement)
        # While an undo is being considered, send no ordinary Request. The switching point would
        # deny it, because `spt.hold_down` has not passed since the switch.
        if now >= max(due, self._next_request_at) and not (
            self._detector and self._detector.suspects_harm
        ):
            self._request_switch(Flag.MEASURED, measurement.quality)

    def _check_for_harm(self, detector: HarmDetector, measurement: Measurement) -> None:
        """Ask for an undo if the switch that the members accepted has harmed them."""
        entry = self._entry
        monitor = entry.periodic_prober.monitor
        reason = detector.check(measurement, monitor, self.required, entry.settings.epsilon)
        if reason is None:
            return

        def answered(answer: Ack | Nack) -> None:
            if isinstance(answer, Ack):
                self._harmed_by[detector.back] = reason, self._context.now() + REFUSAL_TIME
            elif answer.reason == RefusalReason.NO_SWITCHING_POINT:
                self._detector = None  # The path has changed, but not because of a switch.
            self._on_answer(answer)

        self._send_request(Flag.MEASURED | Flag.UNDO, measurement.quality, answered, reason)

    def _request_switch(self, flags: int, current: Quality) -> None:
        """Send a Request, and set the earliest time of the next one.

        The wait is `spt.retry`, or `spt.rest` if `spt.tries` Requests in a row have failed.
        """
        settings = self._entry.settings
        if trees.current_upstream(self._entry.flow) is None or self.requested_at is not None:
            return
        self._requests_without_success += 1
        self._next_request_at = self._context.now() + (
            settings.retry if self._requests_without_success % settings.tries else settings.rest
        )
        self._send_request(flags, current, self._on_answer)

    def _send_request(self, flags: int, current: Quality, reply: Reply, reason: int = 0) -> None:
        flow = self._entry.flow
        peer = trees.current_upstream(flow)
        if peer is None:
            return
        self.requested_at = self._context.now()
        identity = (
            interface_id(peer.interface),
            self._context.rng.getrandbits(32),
            flow.group,
            flow.source,
        )
        flow.emit_event(
            "switch-request",
            violated=[RefusalReason.name_of(each) for each in self.violated],
            undo=bool(flags & Flag.UNDO),
        )
        # In a Request, the field `other` carries the requirement.
        request = Request(*identity, flags, reason, current=current, other=self.required)
        self._entry.handle_request(request, reply)

    def _on_answer(self, answer: Ack | Nack) -> None:
        flow, now = self._entry.flow, self._context.now()
        granted = isinstance(answer, Ack)
        requested_at = now if self.requested_at is None else self.requested_at
        self.last_answer, self.requested_at = answer, None
        flow.emit_event(
            "switch-answer",
            granted=granted,
            tree="shared" if answer.flags & Flag.BACK else "source",
            reason=None if granted else RefusalReason.name_of(answer.reason),
            accepts=answer.accepts,
            refuses=answer.refuses,
            latency=round(now - requested_at, 6),
        )
        if granted:
            self._violated_since, self._requests_without_success = None, 0
            self._next_request_at = now + self._entry.settings.retry
            if not answer.flags & (Flag.BACK | Flag.UNDO):
                # Starting the Keepalive Timer makes JoinDesired(S,G) true.
                flow.keep_alive(self._context.config.timers.keepalive_period)
