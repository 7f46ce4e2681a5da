"""Holds the packets that arrive before their flow has an entry, and replays them afterwards.

Such a packet is a cache miss. To replay it is to count, report and forward it, as the kernel would
have done with the entry.

The kernel hands a miss to the daemon in the same way as a packet that an entry punts. A late miss
is one that the daemon reads only after it has set the entry. It is recognised because the entry is
new and does not punt.
"""

from collections import Counter
from collections.abc import Callable
from itertools import groupby

from pimd.core.io import FlowCount, Reason, Upcall
from pimd.forwarding.held import Arrival, HeldPackets, Key
from pimd.forwarding.ipmr.moves import Moves
from pimd.forwarding.ipmr.pending_warnings import PendingWarnings
from pimd.forwarding.ipmr.table import Table
from pimd.forwarding.links import side_of
from pimd.wire import ip
from pimd.wire.address import IPV6, family_of, is_link_local, is_unicast

# Forwards packets, given their incoming interface and their outgoing interfaces.
Forwarder = Callable[[list[bytes], int, frozenset[int]], None]


def has_unroutable_source(key: Key) -> bool:
    """Whether a flow has an IPv6 source that must not be routed, such as a link-local address.

    The plane must check this, because ip6mr would forward such a flow.
    """
    return family_of(key[1]) is IPV6 and not is_unicast(key[0])


class Misses:
    """The cache misses that have not been replayed yet."""

    def __init__(
        self,
        table: Table,
        moves: Moves | None,
        warnings: PendingWarnings,
        forward: Forwarder,
        report: Callable[[Upcall], None],
    ) -> None:
        self._table, self._moves, self._warnings = table, moves, warnings
        self._forward, self._report = forward, report
        self.held = HeldPackets()
        # The flows that can have late misses. The plane clears this when it has read all messages.
        self.new_entries: set[Key] = set()
        self._late: dict[Key, list[Arrival]] = {}
        # The packets that were not kept, by reason. The plane reads and resets this.
        self.refused: Counter[str] = Counter()
        self._link_local: set[Key] = set()  # the flows that were reported since the last tick

    def keep(self, key: Key, interface: int, packet: bytes) -> bool:
        """Keep a packet from the kernel if it is a miss. Return False if an entry has punted it."""
        if key not in self._table.entries:
            if has_unroutable_source(key):
                self._refuse(key, interface)
            elif self.held.hold(key, interface, packet):
                self._report(Upcall(Reason.MISS, *key, interface))
        elif key in self.new_entries:
            self._late.setdefault(key, []).append((interface, packet))
        else:
            return False
        return True

    def tick(self) -> None:
        self.held.expire()
        self._link_local.clear()

    def replay_held(self, key: Key) -> None:
        """Replay the packets that have waited for this flow's entry."""
        self._replay(key, self.held.release(key))

    def replay_late(self) -> None:
        """Replay the late misses of all flows."""
        while self._late:
            self._replay(*self._late.popitem())

    def _refuse(self, key: Key, interface: int) -> None:
        """Count a packet with an unroutable source. The core warns of a link-local one."""
        self.refused["unroutable-source"] += 1
        if is_link_local(key[0]) and key not in self._link_local:
            self._link_local.add(key)
            self._report(Upcall(Reason.MISS, *key, interface))

    def _replay(self, key: Key, arrivals: list[Arrival]) -> None:
        entry = self._table.entries.get(key)
        if entry is None:
            return
        for interface, run in groupby(arrivals, lambda arrival: arrival[0]):
            packets, side = [packet for _, packet in run], side_of(entry, interface)
            if side.iif != interface:
                self._table.add_count(key, FlowCount(0, 0, len(packets)))
                self._report_each(Reason.WRONG_INTERFACE, key, interface, packets)
            elif self._moves and self._moves.compares_paths(key):
                with self._warnings.on_injection_error():
                    self._moves.replay(key, interface, list(map(ip.finished, packets)))
            else:
                self._table.add_count(key, FlowCount(len(packets), sum(map(len, packets)), 0))
                if entry.punt and side is entry:
                    self._report_each(Reason.PUNT, key, interface, packets)
                self._forward(list(map(ip.finished, packets)), interface, side.oifs)

    def _report_each(self, reason: Reason, key: Key, interface: int, packets: list[bytes]) -> None:
        for packet in packets:
            self._report(Upcall(reason, *key, interface, packet))
