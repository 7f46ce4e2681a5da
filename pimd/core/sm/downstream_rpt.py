"""The downstream state machine for (S,G,rpt) (RFC 7761 4.5.3).

It records whether routers on an interface have pruned one source from the shared tree.
"""

from __future__ import annotations

from enum import Enum
from typing import TYPE_CHECKING

from pimd.core.interfaces import Interface
from pimd.core.sm.tables import without

if TYPE_CHECKING:
    from pimd.core.sm.flow import Flow


class State(Enum):
    """The values of DownstreamJPState(S,G,rpt,I).

    A Join(*,G) cancels a Prune(S,G,rpt) unless the same message repeats the Prune. The two
    temporary (Tmp) states last from that Join to the end of the message.
    """

    NO_INFO = "no-info"
    PRUNE = "prune"
    PRUNE_PENDING = "prune-pending"
    PRUNE_TMP = "prune-tmp"
    PRUNE_PENDING_TMP = "prune-pending-tmp"


class Event(Enum):
    """The events in the RFC's table. JOIN and PRUNE are Join(S,G,rpt) and Prune(S,G,rpt)."""

    JOIN_STAR_G = "join-star-g"
    JOIN = "join"
    PRUNE = "prune"
    END_OF_MESSAGE = "end-of-message"
    PRUNE_PENDING_TIMER = "prune-pending-timer"
    EXPIRY_TIMER = "expiry-timer"


class DownstreamRpt:
    """The (S,G,rpt) Prune state of one flow on one interface.

    `flow.rpt_prunes` holds this object, except in the NoInfo state. `expiry` is the Expiry Timer.
    """

    __slots__ = ("_flow", "_prune_pending", "expiry", "interface", "state")

    def __init__(self, flow: Flow, interface: Interface) -> None:
        self._flow = flow
        self.interface = interface
        self.state = State.NO_INFO
        timers = flow.tib.context.timers
        self.expiry = timers.timer(lambda: self.on(Event.EXPIRY_TIMER))
        self._prune_pending = timers.timer(lambda: self.on(Event.PRUNE_PENDING_TIMER))

    @property
    def pruned(self) -> bool:
        """Whether the Prune is in effect."""
        return self.state in (State.PRUNE, State.PRUNE_TMP)

    def on(self, event: Event, holdtime: float = 0) -> None:
        """Handle an event. `holdtime` is that of a received Prune, in seconds."""
        match self.state, event:  # the table of 4.5.3
            case State.NO_INFO, Event.PRUNE:
                self._flow.rpt_prunes = {**self._flow.rpt_prunes, self.interface.index: self}
                self._flow.tib.count_join(self.interface, 1)
                self.expiry.start(holdtime)
                self._await_override()
            case State.PRUNE_PENDING, Event.PRUNE_PENDING_TIMER:
                self._enter(State.PRUNE)
            case State.PRUNE, Event.JOIN_STAR_G:
                self.state = State.PRUNE_TMP
            case State.PRUNE_PENDING, Event.JOIN_STAR_G:
                self.state = State.PRUNE_PENDING_TMP
            case State.PRUNE | State.PRUNE_TMP, Event.PRUNE:
                self.state = State.PRUNE
                self.expiry.at_least(holdtime)
            case State.PRUNE_PENDING_TMP, Event.PRUNE:
                self.state = State.PRUNE_PENDING
                self.expiry.at_least(holdtime)
            case State.PRUNE | State.PRUNE_PENDING, Event.JOIN:
                self.clear()
            case State.PRUNE_TMP | State.PRUNE_PENDING_TMP, Event.END_OF_MESSAGE:
                self.clear()
            # The RFC handles the Expiry Timer only in the Prune state. With that rule, a Prune
            # whose holdtime is shorter than the override interval would never expire.
            case State.PRUNE | State.PRUNE_PENDING, Event.EXPIRY_TIMER:
                self.clear()

    def clear(self) -> None:
        """Go to the NoInfo state."""
        if self.state is not State.NO_INFO:
            self._flow.tib.count_join(self.interface, -1)
        self.expiry.stop()
        self._prune_pending.stop()
        self._flow.rpt_prunes = without(self._flow.rpt_prunes, self.interface.index)
        self._enter(State.NO_INFO)

    def _await_override(self) -> None:
        """Give other routers time to override a Prune. With a single neighbour, prune at once."""
        if wait := self.interface.prune_pending_time():
            self._enter(State.PRUNE_PENDING)
            self._prune_pending.start(wait)
        else:
            self._enter(State.PRUNE)

    def _enter(self, state: State) -> None:
        self.state = state
        self._flow.mark_changed()
        self._flow.emit_event("downstream-rpt", interface=self.interface.name, state=state.value)
