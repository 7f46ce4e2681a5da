"""The upstream state machine for (S,G,rpt) (RFC 7761 4.5.6 and 4.5.7).

It decides when this router prunes one source from the shared tree, and when it overrides another
router's Prune of that source.
"""

from __future__ import annotations

from enum import Enum, auto
from typing import TYPE_CHECKING

from pimd.wire import pim

if TYPE_CHECKING:
    from pimd.core.sm.flow import Flow


class State(Enum):
    """The states RPTNotJoined(G), Pruned(S,G,rpt) and NotPruned(S,G,rpt)."""

    RPT_NOT_JOINED = "rpt-not-joined"
    PRUNED = "pruned"
    NOT_PRUNED = "not-pruned"


class Event(Enum):
    """The events in the RFC's tables. RPF' is the upstream neighbour; see `Tree.rpf_prime`."""

    PRUNE_DESIRED_TRUE = auto()
    PRUNE_DESIRED_FALSE = auto()
    RPT_JOIN_DESIRED_FALSE = auto()
    INHERITED_OLIST_NOT_NULL = auto()  # inherited_olist(S,G,rpt) gets an interface
    OVERRIDE_TIMER = auto()
    SEE_JOIN_RPT = auto()  # another router sends a Join(S,G,rpt) to RPF'(S,G,rpt)
    SEE_PRUNE_RPT = auto()  # another router sends a Prune(S,G,rpt) to RPF'(S,G,rpt)
    SEE_PRUNE_S_G = auto()  # another router sends a Prune(S,G) to RPF'(S,G,rpt)
    RPF_PRIME_BECOMES_STAR_G = auto()  # RPF'(S,G,rpt) becomes equal to RPF'(*,G)


class UpstreamRpt:
    """Whether one source is pruned from the shared tree. `override` is the Override Timer."""

    __slots__ = ("_flow", "_rpf_differs", "override", "state")

    def __init__(self, flow: Flow) -> None:
        self._flow = flow
        self.state = State.NOT_PRUNED if flow.star_g.upstream.joined else State.RPT_NOT_JOINED
        self._rpf_differs = False  # RPF'(S,G,rpt) != RPF'(*,G)
        self.override = flow.tib.context.timers.timer(lambda: self.on(Event.OVERRIDE_TIMER))

    def review(self) -> None:
        """Re-evaluate the macros, and handle the events that a change causes."""
        flow = self._flow
        if not flow.star_g.rpt_join_desired():
            self.on(Event.RPT_JOIN_DESIRED_FALSE)
        elif flow.prune_desired():
            self.on(Event.PRUNE_DESIRED_TRUE)
        elif self.state is State.RPT_NOT_JOINED:
            self.on(Event.INHERITED_OLIST_NOT_NULL)
        else:
            self.on(Event.PRUNE_DESIRED_FALSE)
        differed = self._rpf_differs
        self._rpf_differs = flow.rpf_prime_rpt() != flow.star_g.rpf_prime()
        if differed and not self._rpf_differs:
            self.on(Event.RPF_PRIME_BECOMES_STAR_G)

    def prunes_in_star_g_join(self) -> bool:
        """Whether a Join(*,G) carries a Prune(S,G,rpt) for this source (RFC 7761 4.5.6)."""
        flow = self._flow
        if flow.spt_bit:
            return flow.star_g.rpf_prime() != flow.rpf_prime()
        return self.state is State.PRUNED or self._rpf_differs

    def on(self, event: Event) -> None:
        """Handle an event."""
        match self.state, event:  # the tables of 4.5.7
            case State.RPT_NOT_JOINED, Event.PRUNE_DESIRED_TRUE:
                self._enter(State.PRUNED)
            case State.RPT_NOT_JOINED, Event.INHERITED_OLIST_NOT_NULL:
                self.state = State.NOT_PRUNED
            case State.NOT_PRUNED, Event.PRUNE_DESIRED_TRUE:
                self._enter(State.PRUNED)
                self._send(join=False)
                self.override.stop()
            case State.PRUNED, Event.PRUNE_DESIRED_FALSE:
                self._enter(State.NOT_PRUNED)
                self._send(join=True)
            case State.PRUNED | State.NOT_PRUNED, Event.RPT_JOIN_DESIRED_FALSE:
                self.state = State.RPT_NOT_JOINED
                self.override.stop()
            case (
                State.NOT_PRUNED,
                Event.SEE_PRUNE_RPT | Event.SEE_PRUNE_S_G | Event.RPF_PRIME_BECOMES_STAR_G,
            ):
                if peer := self._flow.rpf_prime_rpt():
                    self.override.at_most(peer.interface.override_delay())
            case State.NOT_PRUNED, Event.SEE_JOIN_RPT:
                self.override.stop()
                self._flow.mark_changed()  # the flow is deleted if only this timer has kept it
            case State.NOT_PRUNED, Event.OVERRIDE_TIMER:
                if not self._rpf_differs:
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
