"""RFC 7761 4.5.7: whether this router has pruned a source off the shared tree."""

from __future__ import annotations

from enum import Enum
from typing import TYPE_CHECKING

from pimd.wire import pim

if TYPE_CHECKING:
    from pimd.core.sm.flow import Flow


class State(Enum):
    RPT_NOT_JOINED = "rpt-not-joined"
    PRUNED = "pruned"
    NOT_PRUNED = "not-pruned"


class Event(Enum):
    PRUNE_DESIRED = "prune-desired"
    PRUNE_NOT_DESIRED = "prune-not-desired"
    RPT_JOIN_NOT_DESIRED = "rpt-join-not-desired"
    OVERRIDE_TIMER = "override-timer"
    SEE_JOIN = "see-join"
    SEE_PRUNE = "see-prune"
    BACK_TO_RPT_PEER = "back-to-rpt-peer"


class UpstreamRpt:
    __slots__ = ("_diverted", "_flow", "override", "state")

    def __init__(self, flow: Flow) -> None:
        self._flow = flow
        self.state = State.NOT_PRUNED if flow.star_g.upstream.joined else State.RPT_NOT_JOINED
        self._diverted = False  # RPF'(S,G,rpt) != RPF'(*,G)
        self.override = flow.tib.context.timers.timer(lambda: self.on(Event.OVERRIDE_TIMER))

    def review(self) -> None:
        """Raise the events that follow from the macros as they are now."""
        flow = self._flow
        if not flow.star_g.upstream.joined:
            self.on(Event.RPT_JOIN_NOT_DESIRED)
        else:
            self.on(Event.PRUNE_DESIRED if flow.prune_desired() else Event.PRUNE_NOT_DESIRED)
        was_diverted, self._diverted = (
            self._diverted,
            flow.rpf_prime_rpt() != flow.star_g.rpf_prime(),
        )
        if was_diverted and not self._diverted:
            self.on(Event.BACK_TO_RPT_PEER)

    def rides_with_join(self) -> bool:
        """RFC 7761 4.5.6: whether a Join(*,G) carries a Prune(S,G,rpt) for this source."""
        flow = self._flow
        if flow.spt_bit:
            return flow.star_g.rpf_prime() != flow.rpf_prime()
        return self.state is State.PRUNED or self._diverted

    def on(self, event: Event) -> None:
        match self.state, event:
            case State.RPT_NOT_JOINED, Event.PRUNE_DESIRED:
                self._enter(State.PRUNED)
            case State.RPT_NOT_JOINED, Event.PRUNE_NOT_DESIRED:
                self.state = State.NOT_PRUNED
            case State.NOT_PRUNED, Event.PRUNE_DESIRED:
                self._enter(State.PRUNED)
                self._send(join=False)
                self.override.stop()
            case State.PRUNED, Event.PRUNE_NOT_DESIRED:
                self._enter(State.NOT_PRUNED)
                self._send(join=True)
            case State.PRUNED | State.NOT_PRUNED, Event.RPT_JOIN_NOT_DESIRED:
                self.state = State.RPT_NOT_JOINED
                self.override.stop()
            case State.NOT_PRUNED, Event.SEE_PRUNE | Event.BACK_TO_RPT_PEER:
                if peer := self._flow.rpf_prime_rpt():
                    self.override.at_most(peer.interface.override_delay())
            case State.NOT_PRUNED, Event.SEE_JOIN:
                self.override.stop()
                self._flow.mark_changed()
            case State.NOT_PRUNED, Event.OVERRIDE_TIMER:
                if not self._diverted:
                    self._send(join=True)
                self._flow.mark_changed()

    def _send(self, join: bool) -> None:
        flow = self._flow
        if peer := flow.rpf_prime_rpt():
            add = flow.tib.outbox.join if join else flow.tib.outbox.prune
            add(peer, flow.group, pim.Source(flow.source, rpt=True))

    def _enter(self, state: State) -> None:
        self.state = state
        self._flow.emit_event("upstream-rpt", state=state.value)
