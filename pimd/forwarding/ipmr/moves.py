"""Keeps the flows that the daemon moves to a new incoming interface, and reads their packets.

`move` describes one such flow. This module limits their number, and stops the work on a flow whose
packets come faster than the daemon can handle them.
"""

import select
import socket
import struct
import time
from collections.abc import Callable
from math import inf

from pimd.core.io import Entry, Upcall
from pimd.forwarding.held import Key
from pimd.forwarding.ipmr import conditions, filters
from pimd.forwarding.ipmr.injector import Injector
from pimd.forwarding.ipmr.move import Move, Phase, PlaneParts, Stream
from pimd.forwarding.ipmr.table import Table
from pimd.forwarding.ipmr.veth import SOL_PACKET, STREAM_BITS, read_outgoing
from pimd.forwarding.netlink import Netlink
from pimd.forwarding.plane import PlaneError
from pimd.forwarding.timerfd import TimerFd
from pimd.wire import ip
from pimd.wire.address import format_address

MAX_BACKLOG = 4096  # packets in one socket; with so many, the daemon has fallen behind
MAX_WAITING_BYTES = 32 * 2**20  # for all flows together

_PACKET_STATISTICS = 6
_STATISTICS = struct.Struct("=II")  # packets received and dropped since the last reading


class Moves:
    """The moves in progress, with one packet socket for each `Stream`."""

    def __init__(
        self,
        kernel: Netlink,
        table: Table,
        injector: Injector,
        report: Callable[[Upcall], None],
        warn: Callable[[str], None],
    ) -> None:
        """Raises OSError if the kernel lacks act_skbedit."""
        trial = filters.Position(injector.veth.out, filters.EGRESS, filters.MOVES[0], table.family)
        kernel.do([trial.add([], filters.mark(0)), trial.remove()])
        self._plane = PlaneParts(kernel, table, injector, self._collect, report)
        self._warn = warn
        self._moves: dict[Key, Move] = {}
        self._behind = False  # the daemon does not keep up with the packets
        self._last_read = -inf  # every unread packet has arrived after this time
        # Packets that found no room in a socket. The plane reads and resets this.
        self.discarded = 0
        self._sockets = {
            stream: injector.veth.redirected_with(conditions.mark_is(stream.value, STREAM_BITS))
            for stream in Stream
        }
        self._timer = TimerFd()
        self._readable = select.epoll()
        self._readable.register(self._timer, select.EPOLLIN)
        for each in self._sockets.values():
            self._readable.register(each, select.EPOLLIN)

    def fileno(self) -> int:
        """Return a descriptor that is readable when `advance` has work to do."""
        return self._readable.fileno()

    def get(self, key: Key) -> Move | None:
        return self._moves.get(key)

    def compares_paths(self, key: Key) -> bool:
        """Whether the daemon must see this flow's packets before they are forwarded."""
        return key in self._moves and self._moves[key].phase is not Phase.NEW

    def replay(self, key: Key, interface: int, packets: list[bytes]) -> None:
        """Pass a move the packets that arrived before its flow had an entry."""
        try:
            self._moves[key].replay(interface, packets)
        finally:
            self.set_timer()

    def update(self, key: Key, entry: Entry | None) -> None:
        """Start, change or end a flow's move, after the table has got its new entry.

        `entry` is None if the flow needs no move. The caller then writes the route, and calls
        `set_timer`. Raises PlaneError if too many flows are moving.
        """
        move, old = self._moves.get(key), entry and entry.old
        if move and entry and old:
            before = move.entry.iif, move.old.iif, move.entry.once
            if before == (entry.iif, old.iif, entry.once):
                move.update(entry, old)
                return
        if move:
            self._end(key, Entry(old.iif, old.oifs) if old else None)
        if not (entry and old):
            return
        if len(self._moves) == len(filters.MOVES):
            raise PlaneError(
                f"ipmr keeps the old interface of at most {len(filters.MOVES)} flows at once; "
                'the others move as with "standard", unless forwarding = "ebpf"'
            )
        priority = min(set(filters.MOVES) - {each.priority for each in self._moves.values()})
        move = Move(self._plane, key, entry, old, priority)
        try:
            move.start()
        except OSError:
            move.abort()
            raise
        self._moves[key] = move

    def advance(self) -> None:
        """Read the packets that wait in the sockets, and let each move handle its packets."""
        if not self._readable.poll(0):
            return
        try:
            self._collect()
            if self._behind:
                self._shed_load()
            for key, move in list(self._moves.items()):
                try:
                    move.advance()
                except OSError:
                    self._moves.pop(key).abort()
                    self._plane.table.write([key])
                    raise
        finally:
            self.set_timer()

    def set_timer(self) -> None:
        """Make `fileno` readable at the earliest deadline of any move."""
        self._timer.set(min((move.deadline for move in self._moves.values()), default=inf))

    def close(self) -> None:
        self._readable.close()
        self._timer.close()
        for each in self._sockets.values():
            each.close()

    def _end(self, key: Key, next_route: Entry | None) -> None:
        """End a move. `next_route` is the first route of the move that follows it, if any."""
        table = self._plane.table

        def write_route() -> None:
            if next_route:
                table.temporary[key] = next_route
            table.write([key])

        try:
            self._moves[key].end(write_route)
        finally:
            del self._moves[key]

    def _collect(self) -> None:
        """Pass the packets that wait in the sockets to their moves."""
        arrived_after, self._last_read = self._last_read, time.monotonic()
        for stream, source in self._sockets.items():
            packets = read_outgoing(source, MAX_BACKLOG)
            for packet in packets:
                if move := self._moves.get(ip.addresses(packet)):
                    move.receive(stream, packet, arrived_after)
            dropped = _dropped(source) if packets else 0
            self._behind |= dropped > 0 or len(packets) == MAX_BACKLOG
            if stream is not Stream.MIRRORED:
                self.discarded += dropped
        waiting = sum(move.merge.waiting_bytes for move in self._moves.values())
        self._behind |= waiting > MAX_WAITING_BYTES

    def _shed_load(self) -> None:
        """Stop comparing the paths of the busiest flows: those with at least the mean load."""
        self._behind = False
        active = {
            key: move
            for key, move in self._moves.items()
            if move.phase is not Phase.NEW and not move.overloaded
        }
        total = sum(move.received for move in active.values())
        for (source, group), move in active.items():
            if move.received * len(active) >= total:
                self._warn(
                    f"{format_address(group)} from {format_address(source)} is too fast for the "
                    "daemon while it changes its path, so packets can be lost or doubled; "
                    'forwarding = "ebpf" has no such limit'
                )
                move.stop_comparing()


def _dropped(source: socket.socket) -> int:
    """Return how many packets a packet socket has dropped since the last call."""
    statistics = source.getsockopt(SOL_PACKET, _PACKET_STATISTICS, _STATISTICS.size)
    return int(_STATISTICS.unpack(statistics)[1])
