"""Keeps the old path between two domains working while a route changes (make before break).

Tree recovery makes a router accept a flow on its old and its new interface for a time. To avoid
loss, the old peer must go on sending until the new path delivers. To avoid duplicates, the old peer
must stop before tree recovery ends. The module `trees` ensures both, with this module's timers.
"""

from collections.abc import Callable, Hashable
from typing import Generic, NamedTuple, TypeVar

from pimd.core.context import Context
from pimd.core.interfaces import Interface
from pimd.core.sm.flow import Flow
from pimd.core.timers import Timer

# Seconds for which an old path is kept, so that BGP and BGMP can build the new one.
OLD_PATH_TIME = 5.0

K = TypeVar("K", bound=Hashable)


class Deadlines(Generic[K]):
    """A set whose keys expire. `expired` is called with each key that has expired."""

    def __init__(self, context: Context, expired: Callable[[K], None]) -> None:
        self._context = context
        self._expired = expired
        self._timers: dict[K, Timer] = {}

    def __contains__(self, key: K) -> bool:
        return key in self._timers

    def add(self, key: K, seconds: float) -> None:
        self.discard(key)
        self._timers[key] = self._context.timers.timer(lambda: self._expire(key))
        self._timers[key].start(seconds)

    def discard(self, key: K) -> None:
        if timer := self._timers.pop(key, None):
            timer.stop()

    def clear(self) -> None:
        for key in list(self._timers):
            self.discard(key)

    def _expire(self, key: K) -> None:
        del self._timers[key]
        self._expired(key)


class _Move(NamedTuple):
    """A flow's change of incoming interface, as the indexes of the two interfaces."""

    old: int
    new: int


class OldLinks:
    """Says for each flow whether it still needs the packets of its old incoming interface.

    They are needed until `recovery.hold` seconds after the first packet on the new interface.
    Then `drained` is called. Tree recovery waits for the same time before it sends a PIM Prune.
    """

    def __init__(self, context: Context, drained: Callable[[Flow], None]) -> None:
        self._context = context
        self._draining: Deadlines[Flow] = Deadlines(context, drained)
        # The moves for which a packet has arrived on the new interface.
        self._delivered_moves: dict[Flow, _Move] = {}

    def is_needed(self, flow: Flow, link: Interface) -> bool:
        move = _current_move(flow)
        if move is None or move.old != link.index:
            return False
        return self._delivered_moves.get(flow) != move or flow in self._draining

    def on_packet(self, flow: Flow, interface: Interface) -> None:
        move = _current_move(flow)
        recovery = getattr(self._context.config, "recovery", None)  # that extension may be missing
        if (
            recovery
            and move
            and move.new == interface.index
            and self._delivered_moves.get(flow) != move
        ):
            self._delivered_moves[flow] = move
            self._draining.add(flow, recovery.hold)

    def flow_settled(self, flow: Flow) -> None:
        if flow in self._delivered_moves and self._delivered_moves[flow] != _current_move(flow):
            del self._delivered_moves[flow]
            self._draining.discard(flow)

    def close(self) -> None:
        self._draining.clear()


def _current_move(flow: Flow) -> _Move | None:
    """The flow's move, if its forwarding entry accepts two incoming interfaces."""
    entry = flow.entry
    return _Move(entry.old.iif, entry.iif) if entry and entry.old else None
