"""Connects tree recovery to the core's hooks.

When a flow's incoming interface changes, a `Move` starts. While it lasts, the forwarding entry also
accepts the old interface, and Prunes toward that interface are delayed.
"""

from collections.abc import Iterator
from functools import lru_cache
from math import inf
from typing import Any

from pimd.core.extension import Extension, Outgoing, Platform
from pimd.core.interfaces import Interface, Peer
from pimd.core.io import Entry, Overlap, Reason, Upcall
from pimd.core.router import Router
from pimd.core.sm import upstream_rpt
from pimd.core.sm.flow import Flow
from pimd.core.sm.outbox import without_prunes
from pimd.extensions.recovery.move import Event, Move, State
from pimd.extensions.recovery.settings import MAX_MOVES, Scheme, scheme
from pimd.wire import pim
from pimd.wire.address import ANY, IPV4, IPV6, Address, format_address

# Many flows have equal entries, so they share one object.
_entry = lru_cache(maxsize=1024)(Entry)


class Recovery(Extension):
    """The extension. It holds the moves in progress and the Prunes that they delay."""

    priority = 90  # last, because it must see the forwarding entry that the others have made
    families = IPV4, IPV6
    topics = ("recovery",)

    def __init__(self, platform: Platform) -> None:
        self._platform = platform
        self._moves: dict[Address, dict[Address, Move]] = {}  # by group, then source
        self._move_count = 0
        # The delayed Prunes, by group and source. The source is ANY for (*,G).
        self._delayed_prunes: dict[
            tuple[Address, Address], dict[tuple[Peer, pim.Source], None]
        ] = {}

    def start(self, router: Router) -> None:
        self._tib = router.tib

    def reconfigure(self) -> None:
        for move in self._all_moves():
            if move.scheme != self.scheme:
                move.on(Event.ABANDONED)

    def stop(self) -> None:
        for move in self._all_moves():
            move.on(Event.ABANDONED)

    @property
    def scheme(self) -> Scheme:
        return scheme(self._tib.context.config, self._platform)

    def show(self, topic: str) -> Iterator[dict[str, Any]]:
        for move in self._all_moves():
            yield {
                "source": format_address(move.flow.source),
                "group": format_address(move.flow.group),
                "scheme": move.scheme,
                "state": move.state.value,
                "old": move.old.name,
                "new": self._tib.interfaces.name(move.new),
            }

    def explain(self, group: Address, source: Address | None) -> Iterator[str]:
        for address, move in self._moves.get(group, {}).items():
            if source in (None, address):
                yield (
                    f"Packets from {format_address(address)} are moving from {move.old.name} to "
                    f"{self._tib.interfaces.name(move.new)}, and are accepted on both meanwhile."
                )

    # The forwarding entry

    def entry_for(self, flow: Flow, entry: Entry | None) -> Entry | None:
        """Add the old incoming interface to the entry of a flow that is moving."""
        # An entry can have only one extra incoming interface, `old`. If another extension has
        # already set it, the move must end.
        if entry is None or entry.old:
            if move := self._move(flow):
                move.on(Event.ABANDONED)
            return entry
        # With `once`, the plane forwards each packet only once, and drops its second copy.
        once = entry.once or self.scheme == "complete"
        # During a switch to the SPT, `early` accepts the SPT's interface before the SPT bit is set.
        early = _early_spt_entry(flow, entry)
        move = self._update_move(flow, early or entry, entry.iif if early else None)
        if move is None:
            return _entry(entry.iif, entry.oifs, entry.punt, None, once)
        entry = early or entry
        tree = flow if flow.upstream.joined else flow.star_g
        if not early and tree.upstream.peer:
            move.on(Event.JOIN_SENT)
        old = Overlap(move.old.index, _old_oifs(move), until_new=move.scheme == "first-on-new")
        awaits_first_packet = move.state is State.WAITING and move.scheme != "timer"
        return _entry(entry.iif, entry.oifs, entry.punt or awaits_first_packet, old, once)

    def data_received(self, upcall: Upcall, interface: Interface) -> None:
        moves = self._moves.get(upcall.group)
        move = moves.get(upcall.source) if moves and upcall.reason is Reason.PUNT else None
        if move and interface.index == move.new:
            move.on(Event.NEW_DELIVERS)

    def _update_move(self, flow: Flow, entry: Entry, shared: int | None) -> Move | None:
        """Start, keep or end the flow's move to match this entry, and return the move.

        If the flow is switching from the shared tree to the SPT, `shared` is the index of the
        shared tree's incoming interface. Otherwise it is None.
        """
        move = self._move(flow)
        old = shared or (flow.entry.iif if flow.entry else entry.iif)
        if move and (move.new != entry.iif or shared not in (None, move.old.index)):
            if move.state is State.WAITING and not shared:
                # The previous new path never delivered, so keep the original interface.
                old = move.old.index
            self._remove_move(move)
            move = None
        if move is None and old != entry.iif and (shared or self._has_data(flow)):
            move = self._start_move(flow, old, entry.iif)
        if move:
            move.to_spt = bool(shared) or (move.to_spt and flow.spt_bit)
            if not (move.old.running and _old_oifs(move)):
                move.on(Event.ABANDONED)
                return None
        return move

    def _start_move(self, flow: Flow, old: int, new: int) -> Move | None:
        """Start a move, unless the old interface is gone or the core handles the change itself."""
        interface = self._tib.interfaces.get(old)
        # The core handles two cases itself, by having the packets passed to the daemon: a directly
        # connected source whose packets it registers, and an RP that changes from Registers to
        # native forwarding.
        if interface is None or flow.path.connected or (flow.star_g.i_am_rp and not flow.spt_bit):
            return None
        if self._is_at_limit():
            return None
        if flow.handover:
            flow.handover.end()
        move = Move(flow, self.scheme, interface, new, self._changed)
        self._moves.setdefault(flow.group, {})[flow.source] = move
        self._move_count += 1
        return move

    def _is_at_limit(self) -> bool:
        """Whether the scheme "complete" has as many moves in progress as the plane allows.

        If so, this logs a warning.
        """
        plane = self._platform.plane
        if self._move_count < MAX_MOVES.get(plane, inf) or self.scheme != "complete":
            return False
        self._tib.context.warn(
            "recovery-limit",
            f"{plane} moves at most {MAX_MOVES[plane]} flows at once without loss; "
            'the others move as with "standard", unless forwarding = "ebpf"',
        )
        return True

    def _has_data(self, flow: Flow) -> bool:
        """Whether the flow has forwarded packets. An idle flow has none to lose."""
        if not (flow.entry and (flow.entry.oifs or flow.entry.old)):
            return False
        if flow.activity:
            return True
        count = self._tib.meter(flow.source, flow.group)
        return count is not None and count.packets > 0

    # Delayed Prunes

    def filter_outgoing(self, outgoing: Outgoing) -> tuple[Outgoing, ...]:
        """Remove from a Join/Prune message the Prunes that a move delays."""
        return without_prunes(outgoing, self._delay_prune) if self._moves else (outgoing,)

    def _delay_prune(self, peer: Peer, group: Address, source: pim.Source) -> bool:
        """Whether this Prune must wait. If so, it is stored to be sent later."""
        delayed = self._needs_old_path(peer, group, source)
        if delayed:
            key = group, ANY if source.wildcard else source.address
            self._delayed_prunes.setdefault(key, {})[peer, source] = None
        return delayed

    def _needs_old_path(self, peer: Peer, group: Address, source: pim.Source) -> bool:
        """Whether a move still needs the packets that this Prune would stop."""
        moves = self._moves.get(group)
        own = peer.interface.address, *peer.interface.extra_addresses
        if not moves or peer.address in own:  # a Prune for our own address is a PruneEcho
            return False
        concerned = moves.values() if source.wildcard else [moves.get(source.address)]
        return any(m and m.holds_prunes and m.old is peer.interface for m in concerned)

    def _release_prunes(self, flow: Flow) -> None:
        """Queue the flow's delayed Prunes again, except those that are out of date."""
        for key in (flow.group, flow.source), (flow.group, ANY):
            for peer, source in self._delayed_prunes.pop(key, ()):
                if self._prune_is_current(peer, flow.group, source):
                    self._tib.outbox.prune(peer, flow.group, source)

    def _prune_is_current(self, peer: Peer, group: Address, source: pim.Source) -> bool:
        """Whether the upstream state machine still wants this Prune to be sent."""
        flow = self._tib.find(source.address, group)
        if source.rpt and not source.wildcard:
            machine = flow.upstream_rpt if flow else None
            return machine is not None and machine.state is upstream_rpt.State.PRUNED
        tree = self._tib.groups.get(group) if source.wildcard else flow
        return not (tree and tree.upstream.joined and tree.upstream.peer == peer)

    # The table of moves

    def _move(self, flow: Flow) -> Move | None:
        moves = self._moves.get(flow.group)
        return moves.get(flow.source) if moves else None

    def _all_moves(self) -> list[Move]:
        return [move for moves in self._moves.values() for move in moves.values()]

    def _changed(self, move: Move) -> None:
        if move.state is State.OVER:
            self._remove_move(move)
        elif not move.holds_prunes:
            self._release_prunes(move.flow)

    def _remove_move(self, move: Move) -> None:
        move.timer.stop()
        moves = self._moves[move.flow.group]
        del moves[move.flow.source]
        self._move_count -= 1
        if not moves:
            del self._moves[move.flow.group]
        self._release_prunes(move.flow)


def _early_spt_entry(flow: Flow, entry: Entry) -> Entry | None:
    """The entry to use after a Join(S,G) is sent and until the SPT bit is set, or else None.

    It already accepts the SPT's interface, so that even the first packet there is forwarded.
    """
    interface, shared = flow.path.interface, flow.star_g.path.interface
    waiting = flow.upstream.joined and flow.upstream.peer and not flow.spt_bit
    if not (waiting and interface and shared and entry.oifs):
        return None
    if entry.iif != shared.index or interface is shared:
        return None
    return _entry(interface.index, frozenset(flow.inherited_olist() - {interface.index}), True)


def _old_oifs(move: Move) -> frozenset[int]:
    """The outgoing interfaces for packets that arrive on the old incoming interface."""
    flow = move.flow
    oifs = (
        flow.inherited_olist() if flow.spt_bit and not move.to_spt else flow.inherited_olist_rpt()
    )
    oifs.discard(move.old.index)
    # A packet that is sent to the new upstream router could come back. Only the scheme "complete"
    # would recognise it as a duplicate. So the other schemes leave out the new interface, except in
    # a switch to the SPT whose SPT bit is not set yet: the shared tree then forwards as before.
    if move.scheme != "complete" and (flow.spt_bit or not move.to_spt):
        oifs.discard(move.new)
    return frozenset(oifs)
