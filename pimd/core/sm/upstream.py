"""The upstream state machine for (*,G) and (S,G) (RFC 7761 4.5.4 and 4.5.5).

It decides when this router sends Joins and Prunes toward the RP or the source.
"""

from __future__ import annotations

from enum import Enum, auto
from typing import TYPE_CHECKING

from pimd.core.interfaces import Peer
from pimd.wire.address import format_address

if TYPE_CHECKING:
    from pimd.core.sm.tree import Tree

# The Join/Prune period is divided into this many time slots. A periodic Join is sent slightly
# early, at the start of its slot. Joins that are due at nearly the same time can then share one
# packet.
SLOTS_PER_PERIOD = 60


class Event(Enum):
    """The events in the RFC's tables. RPF' is the upstream neighbour; see `Tree.rpf_prime`."""

    JOIN_DESIRED_TRUE = auto()
    JOIN_DESIRED_FALSE = auto()
    JOIN_TIMER = auto()
    SEE_JOIN = auto()  # another router sends a Join for this tree to RPF'
    SEE_PRUNE = auto()  # another router sends a Prune for this tree to RPF'
    SEE_PRUNE_RPT = auto()  # (S,G) only: another router sends a Prune(S,G,rpt) to RPF'(S,G)
    SEE_PRUNE_STAR_G = auto()  # (S,G) only: another router sends a Prune(*,G) to RPF'(S,G)
    RPF_PRIME_CHANGED = auto()  # not because of an Assert
    RPF_PRIME_CHANGED_BY_ASSERT = auto()
    RPF_PRIME_GENID_CHANGED = auto()  # RPF' has restarted, as its new Generation ID shows
    RP_CHANGED = auto()  # (*,G) only; the RFC's table has no such event


class Upstream:
    """Whether one tree is joined, and through which neighbour. `timer` is the Join Timer."""

    __slots__ = ("_peer_is_assert_winner", "_tree", "joined", "peer", "timer")

    def __init__(self, tree: Tree) -> None:
        self._tree = tree
        self.joined = False
        self.peer: Peer | None = None  # RPF' at the last `review`
        self._peer_is_assert_winner = False
        self.timer = tree.tib.context.timers.timer(self)  # it calls `__call__`

    def review(self, desired: bool) -> None:
        """Handle the events that follow from the current values of JoinDesired and RPF'.

        `desired` is the value of JoinDesired.
        """
        tree, old = self._tree, self.peer
        new = tree.rpf_prime()
        was_assert_winner = self._peer_is_assert_winner
        self._peer_is_assert_winner = bool(
            tree.asserts and tree.i_am_assert_loser(tree.rpf_interface)
        )
        if self.joined and not desired:
            self.on(Event.JOIN_DESIRED_FALSE)
        self.peer = new
        if desired and not self.joined:
            self.on(Event.JOIN_DESIRED_TRUE)
        elif new != old:
            same_link = old and new and old.interface is new.interface
            by_assert = same_link and (was_assert_winner or self._peer_is_assert_winner)
            self.on(
                Event.RPF_PRIME_CHANGED_BY_ASSERT if by_assert else Event.RPF_PRIME_CHANGED, old=old
            )

    def on(self, event: Event, holdtime: float = 0, old: Peer | None = None) -> None:
        """Handle an event.

        `holdtime` is that of another router's Join, in seconds. `old` is the previous RPF'.
        """
        match self.joined, event:  # the tables of 4.5.4 and 4.5.5
            case True, Event.JOIN_TIMER:
                self._join()
            case False, Event.JOIN_DESIRED_TRUE:
                self.joined = True
                self._join()
                self._emit_event()
            case True, Event.JOIN_DESIRED_FALSE:
                self.joined = False
                self._prune(self.peer)
                self.timer.stop()
                self._emit_event()
            case True, Event.SEE_JOIN:
                self.timer.at_least(min(self._suppression_time(), holdtime))
            case True, Event.SEE_PRUNE | Event.SEE_PRUNE_RPT | Event.SEE_PRUNE_STAR_G:
                self._decrease_join_timer()
            case True, Event.RPF_PRIME_GENID_CHANGED:
                self._decrease_join_timer()
            case True, Event.RPF_PRIME_CHANGED_BY_ASSERT:
                self._decrease_join_timer()
                self._emit_event()
            case True, Event.RPF_PRIME_CHANGED:
                self._join()
                self._prune(old)
                self._emit_event()
            case True, Event.RP_CHANGED:
                # A neighbour that does not know the new RP yet drops this Join, so repeat it soon.
                self._join()
                self.timer.at_most(self._tree.tib.context.config.timers.override_interval)

    def _join(self) -> None:
        """Send a Join, and set the Join Timer for the next periodic one."""
        tree = self._tree
        if self.peer:
            tree.tib.outbox.join(self.peer, tree.group, tree.join_prune_source())
        context = tree.tib.context
        period = context.config.timers.join_prune_period
        time_into_slot = context.now() % (period / SLOTS_PER_PERIOD)
        self.timer.start(period - time_into_slot)

    def _prune(self, peer: Peer | None) -> None:
        if peer:
            self._tree.tib.outbox.prune(peer, self._tree.group, self._tree.join_prune_source())

    def _decrease_join_timer(self) -> None:
        """Decrease the Join Timer to t_override, a short random delay, so that a Join follows."""
        if self.peer:
            self.timer.at_most(self.peer.interface.override_delay())

    def _suppression_time(self) -> float:
        """Return t_suppressed, the time for which another router's Join delays ours.

        It is a random time from 1.1 to 1.4 Join/Prune periods (RFC 7761 4.11).
        """
        if not (self.peer and self.peer.interface.neighbors.suppression_enabled):
            return 0.0
        context = self._tree.tib.context
        return context.rng.uniform(1.1, 1.4) * context.config.timers.join_prune_period

    def __call__(self) -> None:
        """Handle the Join Timer.

        The object itself is the timer's callback. A bound method as the callback would need 64 more
        bytes of memory for each route.
        """
        self.on(Event.JOIN_TIMER)

    def _emit_event(self) -> None:
        peer = self.peer
        self._tree.emit_event(
            "upstream",
            state="joined" if self.joined else "not-joined",
            interface=peer.interface.name if peer else None,
            neighbor=format_address(peer.address) if peer else None,
        )
