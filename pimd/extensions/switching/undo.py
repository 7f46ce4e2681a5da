"""Undoes a switch that turns out to harm a receiver. Filali and Dabbous have no such step.

A receiver accepts a switch on a prediction, which can be wrong. So its router compares what it gets
on the new path with what it got before. If the new quality is one that the router would have
refused, it sends a Request with the flag UNDO. The Request goes up the tree to the router that
granted the switch. That router reverses it at once: without a trial or a Switch Coordination, and
without waiting for `spt.hold_down`. docs/switching.md describes these.
"""

from __future__ import annotations

from collections import deque
from math import inf
from typing import TYPE_CHECKING, NamedTuple

from pimd.core.interfaces import Peer
from pimd.extensions.protocols import is_reserved
from pimd.extensions.switching import eligibility, trees
from pimd.extensions.switching.coordination import answer_to
from pimd.extensions.switching.messages import Ack, Flag, Nack, Quality, RefusalReason, Request
from pimd.extensions.switching.monitor import Measurement, Monitor
from pimd.wire.address import Address

if TYPE_CHECKING:
    from pimd.extensions.switching.database import SwitchingEntry

WATCH_TIME = 30.0  # Harm that appears within this many seconds is attributed to the switch.
# A switch can be undone for this many seconds, which leaves time to retransmit the Request.
GRANT_LIFETIME = WATCH_TIME + 10
CHECKS, HARMFUL_CHECKS = 6, 4  # A switch is undone if four of the last six checks find harm.
REFUSAL_TIME = 600.0  # After an undo, the harmed receiver refuses such a switch for 10 minutes.
NOTICE_INTERVAL = 1.0  # The same notice of an undo is passed on at most once in this many seconds.


class HarmDetector:
    """A receiver's comparison of its quality before and after one switch that it has accepted."""

    def __init__(self, now: float, before: Quality, route: tuple[Address, ...], back: bool) -> None:
        self.back = back  # the switch is to the shared tree
        self.until = now + WATCH_TIME
        self._before = before
        self._route = route  # the flow's path before the switch, as in `PathEcho.route`
        # The result of each recent check: the broken bound, or None if it found no harm.
        self._findings: deque[RefusalReason | None] = deque(maxlen=CHECKS)

    @property
    def suspects_harm(self) -> bool:
        return any(self._findings)

    def check(
        self, measurement: Measurement, monitor: Monitor, required: Quality, epsilon: float
    ) -> RefusalReason | None:
        """Add a measurement. Return the bound that the switch has broken, once enough checks agree.

        `epsilon` is the setting `spt.epsilon`: the seconds by which a delay may exceed its bound.
        """
        if monitor.route == self._route:  # The switch has not changed this receiver's path.
            self._findings.clear()
            return None
        # Compare at the source's present rate, so that a slower source does not count as harm.
        before = self._before._replace(rate=measurement.offered * (1 - self._before.loss))
        after = measurement.quality
        if after.delay > before.delay + eligibility.MEASUREMENT_TOLERANCE.delay:
            # The delay has risen. Assume the highest delay that the measurement allows.
            after = after._replace(delay=after.delay + monitor.delay_uncertainty)
        reason = eligibility.refusal_reason(before, after, required, epsilon)
        self._findings.append(reason)
        if reason is None or sum(map(bool, self._findings)) < HARMFUL_CHECKS:
            return None
        self._findings.clear()
        return reason


class Grant(NamedTuple):
    """A switch that this router has granted as its switching point."""

    time: float
    request: Request
    back: bool  # the switch was to the shared tree
    consent_number: int | None  # the number of this router's Request for consent, if it sent one


class Undoer:
    """The switching point's side of an undo, for one flow."""

    def __init__(self, entry: SwitchingEntry) -> None:
        self._entry = entry
        self._flow = entry.flow
        self._context = entry.flow.tib.context
        self.grant: Grant | None = None
        self._last_notice: tuple[Nack | None, float] = None, -inf

    def can_undo(self) -> bool:
        """Whether the flow is on the tree to which this router has recently granted a switch."""
        grant = self.grant
        return bool(
            grant
            and self._context.now() < grant.time + GRANT_LIFETIME
            and self._flow.spt_bit != grant.back
        )

    def on_request(self, request: Request) -> Ack | Nack:
        """Undo the switch for a harmed receiver, and return the answer. `can_undo` must hold."""
        assert self.grant
        flags = Flag.UNDO | Flag.BACK * (not self.grant.back)
        if self._undo(request.reason):
            return answer_to(request, Ack, flags=flags)
        return answer_to(request, Nack, flags=flags, reason=RefusalReason.OTHERS_ON_SPT)

    def on_notice(self, peer: Peer, notice: Nack) -> bool:
        """Handle a Nack with which an upstream router withdraws its Ack. Return whether it is new.

        If that Ack was the consent to a switch that we granted, we undo that switch too, because
        our Join keeps the upstream router on the source's tree.
        """
        now, (last, time) = self._context.now(), self._last_notice
        if peer != self._flow.rpf_prime() or (notice == last and now < time + NOTICE_INTERVAL):
            return False
        self._last_notice = notice, now
        if self.grant and self.grant.consent_number == notice.number and self.can_undo():
            self._undo(notice.reason)
        else:
            self._send_downstream(notice)
        return True

    def _undo(self, reason: int) -> bool:
        """Return to the earlier tree, and report whether that was possible.

        It is not possible if a reservation or a downstream router now needs the source's tree.
        """
        entry, flow, grant = self._entry, self._flow, self.grant
        assert grant
        only_on_spt = flow.immediate_olist() - flow.inherited_olist_rpt()
        consented = grant.request.flags & Flag.CONSENT
        if not grant.back and (is_reserved(flow) or (only_on_spt and not consented)):
            return False
        entry.refuse_open_request()
        entry.hold_down_until[grant.back] = self._context.now() + entry.settings.hold_down
        entry.switched_back = not grant.back
        flow.mark_changed()
        if grant.back:
            flow.keep_alive(self._context.config.timers.keepalive_period)
        else:
            flags = Flag.UNDO | Flag.NOTICE
            self._send_downstream(answer_to(grant.request, Nack, flags=flags, reason=reason))
        tree = "source" if grant.back else "shared"
        flow.emit_event("switch-undo", tree=tree, reason=RefusalReason.name_of(reason))
        return True

    def _send_downstream(self, notice: Nack) -> None:
        for peer in trees.downstream_peers(self._flow, self._flow.joins):
            peer.send(notice)
