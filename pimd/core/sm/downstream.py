"""The downstream state machine for (*,G) and (S,G) (RFC 7761 4.5.1 and 4.5.2).

It records whether routers on an interface have joined the tree. The RFC's two tables are the same,
so one class implements both.
"""

from __future__ import annotations

from enum import Enum
from typing import TYPE_CHECKING

from pimd.core.interfaces import Interface, Peer
from pimd.core.sm.tables import without
from pimd.core.timers import Timer

if TYPE_CHECKING:
    from pimd.core.sm.tree import Tree


class State(Enum):
    """The values of DownstreamJPState for (*,G) and (S,G)."""

    NO_INFO = "no-info"
    JOIN = "join"
    PRUNE_PENDING = "prune-pending"


class Event(Enum):
    """A received Join or Prune, or the expiry of a timer."""

    JOIN = "join"
    PRUNE = "prune"
    PRUNE_PENDING_TIMER = "prune-pending-timer"
    EXPIRY_TIMER = "expiry-timer"


class Downstream:
    """The Join state of one tree on one interface.

    `tree.joins` holds this object, except in the NoInfo state.
    """

    __slots__ = ("_prune_pending", "_tree", "expiry", "interface", "state")

    def __init__(self, tree: Tree, interface: Interface) -> None:
        self._tree = tree
        self.interface = interface
        self.state = State.NO_INFO
        self.expiry = tree.tib.context.timers.timer(self)  # the Expiry Timer; it calls `__call__`
        self._prune_pending: Timer | None = None

    def on(self, event: Event, holdtime: float = 0) -> None:
        """Handle an event. `holdtime` is that of a received Join, in seconds."""
        match self.state, event:  # the tables of 4.5.1 and 4.5.2
            case State.JOIN, Event.JOIN:
                self.expiry.at_least(holdtime)
            case State.NO_INFO, Event.JOIN:
                self._enter(State.JOIN)
                self.expiry.start(holdtime)
            case State.PRUNE_PENDING, Event.JOIN:
                self._enter(State.JOIN)
                self.expiry.at_least(holdtime)
            case State.JOIN, Event.PRUNE:
                self._await_override()
            case State.PRUNE_PENDING, Event.PRUNE_PENDING_TIMER:
                self.clear()
                self._send_prune_echo()
            case State.JOIN | State.PRUNE_PENDING, Event.EXPIRY_TIMER:
                self.clear()

    def clear(self) -> None:
        """Go to the NoInfo state without sending anything."""
        self._enter(State.NO_INFO)

    def _await_override(self) -> None:
        """Give other routers time to override a Prune. With a single neighbour, prune at once."""
        wait = self.interface.prune_pending_time()
        if not wait:
            self.clear()
            return
        self._enter(State.PRUNE_PENDING)
        timers = self._tree.tib.context.timers
        self._prune_pending = timers.timer(lambda: self.on(Event.PRUNE_PENDING_TIMER))
        self._prune_pending.start(wait)
        if self.interface.extra_addresses:
            # Routers in the link's other subnets know us by another address, and may not have
            # received the Prune. An early PruneEcho lets them override it in time.
            self._send_prune_echo()

    def _send_prune_echo(self) -> None:
        """Send a PruneEcho, which is a Prune that this router addresses to itself.

        If a router's overriding Join was lost, the PruneEcho makes that router repeat the Join.
        """
        tree, interface = self._tree, self.interface
        for address in interface.address, *interface.extra_addresses:
            tree.tib.outbox.prune(Peer(interface, address), tree.group, tree.join_prune_source())

    def __call__(self) -> None:
        """Handle the Expiry Timer.

        The object itself is the timer's callback. A bound method as the callback would need 64 more
        bytes of memory for each route.
        """
        self.on(Event.EXPIRY_TIMER)

    def _enter(self, state: State) -> None:
        tree = self._tree
        if self._prune_pending:
            self._prune_pending.stop()
            self._prune_pending = None
        if state is State.NO_INFO:
            self.expiry.stop()
            if self.state is not State.NO_INFO:
                tree.tib.count_join(self.interface, -1)
            tree.joins = without(tree.joins, self.interface.index)
            tree.mark_changed()
        elif self.state is State.NO_INFO:
            tree.joins = {**tree.joins, self.interface.index: self}
            tree.tib.count_join(self.interface, 1)
            tree.mark_changed()
        self.state = state
        tree.emit_event("downstream", interface=self.interface.name, state=state.value)
