"""The Assert state machines, which elect one router to forward onto a LAN (RFC 7761 4.6).

One class implements both the (S,G) machine (4.6.1) and the (*,G) machine (4.6.2). A1 to A6 are the
actions in the RFC's tables. The two machines differ only in which Asserts they accept, and in
action A6. The part of A6 that sets the SPT bit is in messages.py.
"""

from __future__ import annotations

from enum import Enum, auto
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
    """The values that Asserts compare (RFC 7761 4.6.3), in their order of importance."""

    rpt: bool  # the RPT bit: the metric is that of the shared tree
    preference: int
    metric: int
    address: Address

    @classmethod
    def of(cls, rpt: bool, path: Path, address: Address) -> Metric:
        """This router's metric for a path toward the source or the RP."""
        if path.interface or path.local:
            return cls(rpt, path.preference, path.metric, address)
        return cls(rpt, MAX_PREFERENCE, MAX_METRIC - 1, address)  # the worst finite metric

    @property
    def cost(self) -> tuple[bool, int, int]:
        """The three values in an Assert's body. `address` is the Assert's IP source address."""
        return self.rpt, self.preference, self.metric

    @property
    def infinite(self) -> bool:
        """Whether this is the metric of an AssertCancel (4.6.4)."""
        return self.cost == INFINITE.cost

    def beats(self, other: Metric) -> bool:
        """Whether this metric is better. Lower values win, and then the higher address wins."""
        if self.infinite:
            return False
        return self.address > other.address if self.cost == other.cost else self.cost < other.cost


INFINITE = Metric(True, MAX_PREFERENCE, MAX_METRIC, ANY)


def infinite_assert_metric() -> Metric:
    """The metric that loses every election. An AssertCancel carries it (RFC 7761 4.6.3).

    infinite_assert_metric() = {1, infinity, infinity, 0}
    """
    return INFINITE


class State(Enum):
    """The states NoInfo, I am Assert Winner and I am Assert Loser."""

    NO_INFO = "no-info"
    WINNER = "winner"
    LOSER = "loser"


class Event(Enum):
    """The events in the tables of RFC 7761 4.6.1 and 4.6.2."""

    DATA_ARRIVES = auto()  # data arrives on this interface, and CouldAssert is true
    INFERIOR_ASSERT = auto()  # worse than our metric, and CouldAssert is true
    RPT_ASSERT = auto()  # an Assert has the RPT bit, and CouldAssert(S,G,I) is true
    ACCEPTABLE_ASSERT = auto()  # better than our metric, and AssertTrackingDesired is true
    PREFERRED_ASSERT = auto()  # better than the current winner's metric
    ACCEPTABLE_ASSERT_FROM_WINNER = auto()
    INFERIOR_ASSERT_FROM_WINNER = auto()  # this includes an AssertCancel
    ASSERT_TIMER = auto()
    COULD_ASSERT_FALSE = auto()
    WINNER_GENID_CHANGED_OR_NLT_EXPIRED = auto()  # NLT is the Neighbor Liveness Timer
    ASSERT_TRACKING_DESIRED_FALSE = auto()
    MY_METRIC_BECOMES_BETTER = auto()
    RPF_INTERFACE_STOPS_BEING_I = auto()
    JOIN = auto()


class AssertMachine:
    """The Assert state of one tree on one interface. `winner` is the current winner's metric."""

    __slots__ = ("_on_rpf_interface", "interface", "state", "timer", "tree", "winner")

    def __init__(self, tree: Tree, interface: Interface) -> None:
        self.tree = tree
        self.interface = interface
        self.state = State.NO_INFO
        self.winner = INFINITE
        self._on_rpf_interface = tree.path.interface is interface
        self.timer = tree.tib.context.timers.timer(lambda: self.on(Event.ASSERT_TIMER))

    @classmethod
    def of(cls, tree: Tree, interface: Interface) -> AssertMachine:
        """The tree's machine on the interface, or a new one in the NoInfo state."""
        return tree.asserts.get(interface.index) or cls(tree, interface)

    @property
    def won(self) -> bool:
        """Whether this router is the Assert winner."""
        return self.state is State.WINNER

    @property
    def lost_to(self) -> Peer | None:
        """The Assert winner if this router is a loser, and otherwise None."""
        return Peer(self.interface, self.winner.address) if self.state is State.LOSER else None

    def on(self, event: Event, theirs: Metric = INFINITE, source: Address = ANY) -> None:
        """Handle an event.

        `theirs` is the metric in a received Assert. `source` is the source of a received data
        packet.
        """
        match self.state, event:
            case State.NO_INFO, Event.DATA_ARRIVES | Event.INFERIOR_ASSERT | Event.RPT_ASSERT:
                self._win(source)  # A1
            case State.NO_INFO, Event.ACCEPTABLE_ASSERT:
                self._lose(theirs)  # A6 for (S,G), A2 for (*,G)
            case State.WINNER, Event.ASSERT_TIMER | Event.INFERIOR_ASSERT:
                self._win(source)  # A3
            case State.WINNER, Event.PREFERRED_ASSERT:
                self._lose(theirs)  # A2
                if self.interface.extra_addresses:
                    # We also send Asserts from our addresses in the link's other subnets. The new
                    # winner may believe that it has lost to one of them. An AssertCancel corrects
                    # that.
                    self._send(infinite_assert_metric(), self.tree.source)
            case State.WINNER, Event.COULD_ASSERT_FALSE:
                self._send(infinite_assert_metric(), self.tree.source)  # A4
                self.clear()
            case State.LOSER, Event.PREFERRED_ASSERT | Event.ACCEPTABLE_ASSERT_FROM_WINNER:
                self._lose(theirs)  # A2
            case State.LOSER, (
                Event.INFERIOR_ASSERT_FROM_WINNER
                | Event.ASSERT_TIMER
                | Event.WINNER_GENID_CHANGED_OR_NLT_EXPIRED
                | Event.ASSERT_TRACKING_DESIRED_FALSE
                | Event.MY_METRIC_BECOMES_BETTER
                | Event.RPF_INTERFACE_STOPS_BEING_I
                | Event.JOIN
            ):
                self.clear()  # A5

    def receive(self, theirs: Metric) -> None:
        """Classify a received Assert as one of the RFC's events, and handle that event."""
        tree, interface = self.tree, self.interface
        mine = self._my_metric_against(theirs)
        # A (*,G) Assert has the RPT bit, and an (S,G) Assert does not.
        same_tree = theirs.rpt == (tree.source == ANY)
        if self.state is State.LOSER:
            if theirs.address != self.winner.address:
                if same_tree and theirs.beats(self.winner):
                    self.on(Event.PREFERRED_ASSERT, theirs)
            elif not theirs.beats(mine):
                self.on(Event.INFERIOR_ASSERT_FROM_WINNER)
            elif same_tree:
                self.on(Event.ACCEPTABLE_ASSERT_FROM_WINNER, theirs)
        elif not theirs.beats(mine):
            if tree.could_assert(interface):
                self.on(Event.INFERIOR_ASSERT if same_tree or self.won else Event.RPT_ASSERT)
        elif same_tree and tree.assert_tracking_desired(interface):
            self.on(Event.PREFERRED_ASSERT if self.won else Event.ACCEPTABLE_ASSERT, theirs)

    def review(self) -> None:
        """Re-evaluate the macros, and handle the event that a change causes."""
        tree, interface = self.tree, self.interface
        was_on_rpf_interface, self._on_rpf_interface = (
            self._on_rpf_interface,
            tree.rpf_interface is interface,
        )
        if self.won:
            # Unlike in the RFC, a winner also sends an AssertCancel when its metric gets worse. Our
            # new route may lead through a loser, which does not forward while we are the winner.
            worse = self.winner.beats(tree.my_assert_metric(interface))
            if worse or not tree.could_assert(interface):
                self.on(Event.COULD_ASSERT_FALSE)
        elif was_on_rpf_interface and not self._on_rpf_interface:
            self.on(Event.RPF_INTERFACE_STOPS_BEING_I)
        elif not tree.assert_tracking_desired(interface):
            self.on(Event.ASSERT_TRACKING_DESIRED_FALSE)
        elif self._my_metric_against(self.winner).beats(self.winner):
            self.on(Event.MY_METRIC_BECOMES_BETTER)

    def clear(self) -> None:
        """Go to the NoInfo state without sending anything."""
        self.timer.stop()
        self._enter(State.NO_INFO, INFINITE)

    def _my_metric_against(self, theirs: Metric) -> Metric:
        """Return this router's metric, for comparison with another router's metric.

        On a link with several subnets, we send each Assert from several addresses. The other router
        may have received it from our primary address, from our address in its subnet, or from both.
        The lower of the two is used here, because the higher address wins a tie. So we consider
        ourselves the winner only if the other router agrees, whichever address it has seen.
        """
        mine = self.tree.my_assert_metric(self.interface)
        return mine._replace(address=min(mine.address, self.interface.address_for(theirs.address)))

    def _lose(self, winner: Metric) -> None:
        self._enter(State.LOSER, winner)
        self.timer.start(self.tree.tib.context.config.timers.assert_time)

    def _win(self, source: Address) -> None:
        """Become or remain the winner, and send an Assert.

        `source` is the source of the data packet that caused the Assert, if there was one. A (*,G)
        Assert may carry it (4.9.6).
        """
        mine = self.tree.my_assert_metric(self.interface)
        self._enter(State.WINNER, mine)
        self._send(mine, self.tree.source or source)
        timers = self.tree.tib.context.config.timers
        self.timer.start(timers.assert_time - timers.assert_override_interval)

    def _send(self, metric: Metric, source: Address) -> None:
        self.interface.send(pim.Assert(self.tree.group, source, *metric.cost))

    def _enter(self, state: State, winner: Metric) -> None:
        """Change the state and the winner. The tree does not store a machine in NoInfo."""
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
