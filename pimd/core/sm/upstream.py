"""RFC 7761 4.5.4 and 4.5.5: whether this router has joined a (*,G) or an (S,G), and to whom."""

from __future__ import annotations

from enum import Enum
from typing import TYPE_CHECKING

from pimd.core.interfaces import Peer
from pimd.wire.address import format_address

if TYPE_CHECKING:
    from pimd.core.sm.tree import Tree

# Refreshes are brought forward to the start of one of this many slots in a period, so that Joins
# which were triggered one by one are refreshed in full packets.
SLOTS = 60


class Event(Enum):
    JOIN_DESIRED = "join-desired"
    JOIN_NOT_DESIRED = "join-not-desired"
    JOIN_TIMER = "join-timer"
    SEE_JOIN = "see-join"
    SEE_PRUNE = "see-prune"
    PEER_CHANGED = "peer-changed"
    PEER_CHANGED_BY_ASSERT = "peer-changed-by-assert"
    PEER_RESTARTED = "peer-restarted"
    RP_CHANGED = "rp-changed"


class Upstream:
    __slots__ = ("_asserted", "_tree", "joined", "peer", "timer")

    def __init__(self, tree: Tree) -> None:
        self._tree = tree
        self.joined = False
        self.peer: Peer | None = None  # RPF', as last used
        self._asserted = False  # whether an Assert chose the peer
        self.timer = tree.tib.context.timers.timer(self)

    def review(self, desired: bool) -> None:
        """Raise the events that follow from JoinDesired and RPF' as they are now."""
        tree, old = self._tree, self.peer
        new = tree.rpf_prime()
        was_asserted = self._asserted
        self._asserted = bool(tree.asserts and tree.assert_winner(tree.path.interface))
        if self.joined and not desired:
            self.on(Event.JOIN_NOT_DESIRED)
        self.peer = new
        if desired and not self.joined:
            self.on(Event.JOIN_DESIRED)
        elif new != old:
            same_link = old and new and old.interface is new.interface
            by_assert = same_link and (was_asserted or self._asserted)
            self.on(Event.PEER_CHANGED_BY_ASSERT if by_assert else Event.PEER_CHANGED, old=old)

    def on(self, event: Event, holdtime: float = 0, old: Peer | None = None) -> None:
        match self.joined, event:
            case True, Event.JOIN_TIMER:
                self._join()
            case False, Event.JOIN_DESIRED:
                self.joined = True
                self._join()
                self._tell()
            case True, Event.JOIN_NOT_DESIRED:
                self.joined = False
                self._prune(self.peer)
                self.timer.stop()
                self._tell()
            case True, Event.SEE_JOIN:
                self.timer.at_least(min(self._suppression_time(), holdtime))
            case True, Event.SEE_PRUNE | Event.PEER_RESTARTED:
                self._hurry()
            case True, Event.PEER_CHANGED_BY_ASSERT:
                self._hurry()
                self._tell()
            case True, Event.PEER_CHANGED:
                self._join()
                self._prune(old)
                self._tell()
            case True, Event.RP_CHANGED:
                # A peer that has yet to hear of the new RP drops this Join, so repeat it soon.
                self._join()
                self.timer.at_most(self._tree.tib.context.config.timers.override_interval)

    def _join(self) -> None:
        tree = self._tree
        if self.peer:
            tree.tib.outbox.join(self.peer, tree.group, tree.join_prune_source())
        context = tree.tib.context
        period = context.config.timers.join_prune_period
        self.timer.start(period - context.now() % (period / SLOTS))

    def _prune(self, peer: Peer | None) -> None:
        if peer:
            self._tree.tib.outbox.prune(peer, self._tree.group, self._tree.join_prune_source())

    def _hurry(self) -> None:
        if self.peer:
            self.timer.at_most(self.peer.interface.override_delay())

    def _suppression_time(self) -> float:
        if not (self.peer and self.peer.interface.neighbors.suppression):
            return 0.0
        context = self._tree.tib.context
        return context.rng.uniform(1.1, 1.4) * context.config.timers.join_prune_period

    def __call__(self) -> None:
        """The timer has run out. A bound method would cost each route 64 bytes."""
        self.on(Event.JOIN_TIMER)

    def _tell(self) -> None:
        peer = self.peer
        self._tree.emit_event(
            "upstream",
            state="joined" if self.joined else "not-joined",
            interface=peer.interface.name if peer else None,
            neighbor=format_address(peer.address) if peer else None,
        )
