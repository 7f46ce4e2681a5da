"""RFC 7761 4.6: which router forwards a (*,G) or an (S,G) onto a LAN.

Figures 8 and 9 are one machine here. They differ only in which Asserts count, and in action A6.
"""

from __future__ import annotations

from enum import Enum
from typing import TYPE_CHECKING, NamedTuple

from pimd.core.interfaces import Interface, Peer
from pimd.core.rpf import Path
from pimd.core.sm.tables import without
from pimd.wire import pim
from pimd.wire.address import ANY, Address, format_address

if TYPE_CHECKING:
    from pimd.core.sm.tree import Tree

MAX_PREFERENCE = 0x7FFFFFFF
MAX_METRIC = 0xFFFFFFFF


class Metric(NamedTuple):
    """RFC 7761 4.6.3."""

    rpt: bool
    preference: int
    metric: int
    address: Address

    @classmethod
    def of(cls, rpt: bool, path: Path, address: Address) -> Metric:
        if path.interface or path.local:
            return cls(rpt, path.preference, path.metric, address)
        return cls(rpt, MAX_PREFERENCE, MAX_METRIC - 1, address)  # no route: the worst finite one

    @property
    def infinite(self) -> bool:
        return self[:3] == INFINITE[:3]

    def beats(self, other: Metric) -> bool:
        if self.infinite:
            return False
        return self.address > other.address if self[:3] == other[:3] else self[:3] < other[:3]


INFINITE = Metric(True, MAX_PREFERENCE, MAX_METRIC, ANY)


class State(Enum):
    NO_INFO = "no-info"
    WINNER = "winner"
    LOSER = "loser"


class Event(Enum):
    DATA = "data"  # arrived on this interface, and CouldAssert
    INFERIOR = "inferior"  # an Assert that we can beat
    PREFERRED = "preferred"  # an Assert that names a winner other than us
    WINNER_GAVE_UP = "winner-gave-up"  # its inferior Assert, or its AssertCancel
    WINNER_GONE = "winner-gone"  # new GenID, or its liveness timer expired
    TIMER = "timer"
    CANNOT_ASSERT = "cannot-assert"
    OUTDATED = "outdated"  # not tracked, or our metric is better, or no longer the RPF interface
    JOIN = "join"


class AssertMachine:
    __slots__ = ("_was_rpf", "interface", "state", "timer", "tree", "winner")

    def __init__(self, tree: Tree, interface: Interface) -> None:
        self.tree = tree
        self.interface = interface
        self.state = State.NO_INFO
        self.winner = INFINITE
        self._was_rpf = tree.path.interface is interface
        self.timer = tree.tib.context.timers.timer(lambda: self.on(Event.TIMER))

    @classmethod
    def of(cls, tree: Tree, interface: Interface) -> AssertMachine:
        return tree.asserts.get(interface.index) or cls(tree, interface)

    @property
    def won(self) -> bool:
        return self.state is State.WINNER

    @property
    def lost_to(self) -> Peer | None:
        return Peer(self.interface, self.winner.address) if self.state is State.LOSER else None

    def on(self, event: Event, theirs: Metric = INFINITE, source: Address = ANY) -> None:
        match self.state, event:
            case State.NO_INFO, Event.DATA | Event.INFERIOR:
                self._win(source)  # A1
            case State.WINNER, Event.TIMER | Event.INFERIOR:
                self._win(source)  # A3
            case _, Event.PREFERRED:
                self._enter(State.LOSER, theirs)  # A2, A6
                self.timer.start(self.tree.tib.context.config.timers.assert_time)
            case State.WINNER, Event.CANNOT_ASSERT:
                self._send(INFINITE, self.tree.source)  # A4
                self.clear()
            case State.LOSER, (
                Event.WINNER_GAVE_UP | Event.WINNER_GONE | Event.TIMER | Event.OUTDATED | Event.JOIN
            ):
                self.clear()  # A5

    def receive(self, theirs: Metric) -> None:
        """Turn an Assert message into the event that it is in this state, if any."""
        tree, interface = self.tree, self.interface
        mine = tree.my_assert_metric(interface)
        own_kind = theirs.rpt == (tree.source == ANY)
        if self.state is State.LOSER:
            if theirs.address != self.winner.address:
                if own_kind and theirs.beats(self.winner):
                    self.on(Event.PREFERRED, theirs)
            elif not theirs.beats(mine):
                self.on(Event.WINNER_GAVE_UP)
            elif own_kind:
                self.on(Event.PREFERRED, theirs)
        elif not theirs.beats(mine):
            if tree.could_assert(interface):
                self.on(Event.INFERIOR)
        elif own_kind and tree.assert_tracking_desired(interface):
            self.on(Event.PREFERRED, theirs)

    def review(self) -> None:
        """Raise the events that follow from the macros as they are now."""
        tree, interface = self.tree, self.interface
        was_rpf, self._was_rpf = self._was_rpf, tree.path.interface is interface
        if self.won:
            # Beyond the RFC: a worse route may lead through a loser, which would wait for us.
            worse = self.winner.beats(tree.assert_metric(interface))
            if worse or not tree.could_assert(interface):
                self.on(Event.CANNOT_ASSERT)
        elif (
            (was_rpf and not self._was_rpf)
            or not tree.assert_tracking_desired(interface)
            or tree.my_assert_metric(interface).beats(self.winner)
        ):
            self.on(Event.OUTDATED)

    def clear(self) -> None:
        self.timer.stop()
        self._enter(State.NO_INFO, INFINITE)

    def _win(self, source: Address) -> None:
        """`source` sent the packet that set this off; a (*,G) Assert may name it (4.9.6)."""
        mine = self.tree.assert_metric(self.interface)
        self._enter(State.WINNER, mine)
        self._send(mine, self.tree.source or source)
        timers = self.tree.tib.context.config.timers
        self.timer.start(timers.assert_time - timers.assert_override_interval)

    def _send(self, metric: Metric, source: Address) -> None:
        self.interface.send(pim.Assert(self.tree.group, source, *metric[:3]))

    def _enter(self, state: State, winner: Metric) -> None:
        if (state, winner) == (self.state, self.winner):
            return
        tree, index = self.tree, self.interface.index
        self.state, self.winner = state, winner
        if state is State.NO_INFO:
            tree.asserts = without(tree.asserts, index)
            del tree.tib.asserts[index][self]
        else:
            tree.asserts = {**tree.asserts, index: self}
            tree.tib.asserts[index][self] = None
        tree.mark_changed()
        address = format_address(winner.address) if winner.address else None
        tree.emit_event("assert", interface=self.interface.name, state=state.value, winner=address)
