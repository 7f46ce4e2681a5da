"""RFC 7761 4.5.1 and 4.5.2: whether routers on an interface have joined a (*,G) or an (S,G)."""

from __future__ import annotations

from enum import Enum
from typing import TYPE_CHECKING

from pimd.core.interfaces import Interface, Peer
from pimd.core.sm.tables import without
from pimd.core.timers import Timer

if TYPE_CHECKING:
    from pimd.core.sm.tree import Tree


class State(Enum):
    NO_INFO = "no-info"
    JOIN = "join"
    PRUNE_PENDING = "prune-pending"


class Event(Enum):
    JOIN = "join"
    PRUNE = "prune"
    PRUNE_PENDING_TIMER = "prune-pending-timer"
    EXPIRY_TIMER = "expiry-timer"


class Downstream:
    __slots__ = ("_prune_pending", "_tree", "expiry", "interface", "state")

    def __init__(self, tree: Tree, interface: Interface) -> None:
        self._tree = tree
        self.interface = interface
        self.state = State.NO_INFO
        self.expiry = tree.tib.context.timers.timer(self)
        self._prune_pending: Timer | None = None

    def on(self, event: Event, holdtime: float = 0) -> None:
        match self.state, event:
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
        self._enter(State.NO_INFO)

    def _await_override(self) -> None:
        wait = self.interface.prune_pending_time()
        if not wait:
            self.clear()
            return
        self._enter(State.PRUNE_PENDING)
        timers = self._tree.tib.context.timers
        self._prune_pending = timers.timer(lambda: self.on(Event.PRUNE_PENDING_TIMER))
        self._prune_pending.start(wait)

    def _send_prune_echo(self) -> None:
        myself = Peer(self.interface, self.interface.address)
        self._tree.tib.outbox.prune(myself, self._tree.group, self._tree.join_prune_source())

    def __call__(self) -> None:
        """The timer has run out. A bound method would cost each route 64 bytes."""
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
