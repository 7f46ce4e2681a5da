"""Accepts one flow on an old and a new incoming interface, although its route has only one.

A move has three phases. In the usual case the route changes once, and the daemon forwards only the
packets by which the new path is ahead.

1. OLD: the kernel still forwards from the old interface, and a filter mirrors those packets to the
   daemon for their digests. Another filter redirects the new interface's packets to the daemon.
2. BOTH: the new path has brought a packet that must be forwarded. Both interfaces are redirected.
   The daemon injects each packet on the interface where it arrived, so the firewall applies.
3. NEW: the new path is ahead, so the old one brings only duplicates. A filter drops those, and the
   kernel forwards from the new interface.

If the entry does not ask for duplicates to be dropped (`Entry.once`), the move stays in the second
phase until its overlap ends.
"""

import time
from collections.abc import Callable
from contextlib import suppress
from enum import Enum
from itertools import groupby
from math import inf
from typing import NamedTuple

from pimd.core.io import Entry, FlowCount, Overlap, Reason, Upcall
from pimd.forwarding.held import Key
from pimd.forwarding.ipmr import conditions, filters
from pimd.forwarding.ipmr.injector import Injector
from pimd.forwarding.ipmr.merge import Merge
from pimd.forwarding.ipmr.table import Table
from pimd.forwarding.netlink import Netlink
from pimd.wire.address import family_of


class Stream(Enum):
    """The ways in which a moving flow's packets reach the daemon. The values are packet marks.

    The streams are read in the order below, with MIRRORED after NEW. So when the daemon decides
    whether a packet from the new path is a duplicate, it knows every packet that the kernel had
    forwarded before that packet arrived.
    """

    OLD = 1 << 24  # redirected from the old interface
    NEW = 2 << 24  # redirected from the new interface
    MIRRORED = 3 << 24  # forwarded by the kernel from the old interface


class Phase(Enum):
    """The interface from which a moving flow is forwarded."""

    OLD = "old"
    BOTH = "both"
    NEW = "new"


class PlaneParts(NamedTuple):
    """The parts of the plane that every move uses."""

    kernel: Netlink
    table: Table
    injector: Injector
    collect: Callable[[], None]  # passes the packets that wait in the sockets to their moves
    report: Callable[[Upcall], None]


class Move:
    """The filters, the temporary route and the packets of one flow that has an overlap."""

    def __init__(
        self, plane: PlaneParts, key: Key, entry: Entry, old: Overlap, priority: int
    ) -> None:
        self._plane, self._key, self.priority = plane, key, priority
        self.entry, self.old = entry, old
        self.phase = Phase.OLD
        self.received = 0  # packets that the daemon has read
        # True if the daemon cannot keep up. The new path's first packet then starts the phase NEW.
        self.overloaded = False
        self.merge = Merge()
        self._new_delivers = False
        self._from_old: list[bytes] = []
        self._from_new: list[bytes] = []  # only without `once`; otherwise they wait in `merge`
        family = family_of(key[1])
        self._old_filter = filters.Position(old.iif, filters.INGRESS, priority, family)
        self._new_filter = filters.Position(entry.iif, filters.INGRESS, priority, family)
        self._conditions = [
            conditions.group(key[1]),
            conditions.source(key[0]),
            *conditions.routable(family),
            *conditions.not_igmp(family),
            conditions.LOOPED.negated(),
        ]

    @property
    def deadline(self) -> float:
        """The time at which `advance` has work to do."""
        if self._from_old or self._from_new:
            return -inf
        if self.overloaded and self._new_delivers and self.phase is not Phase.NEW:
            return -inf
        return self.merge.deadline

    def start(self) -> None:
        """Add the filters. The caller then writes the route."""
        requests = [self._redirect(self._new_filter, Stream.NEW)]
        if self.entry.once:
            actions = filters.copy_with_mark(self._plane.injector.veth.out, Stream.MIRRORED.value)
            requests.insert(0, self._old_filter.add(self._conditions, *actions))
        self._plane.kernel.do(requests)
        self.update(self.entry, self.old)

    def update(self, entry: Entry, old: Overlap) -> None:
        """Store a changed entry with the same incoming interfaces. The caller writes the route."""
        self.entry, self.old = entry, old
        if self.phase is Phase.OLD:
            self._plane.table.temporary[self._key] = Entry(old.iif, old.oifs)

    def receive(self, stream: Stream, packet: bytes, arrived_after: float = -inf) -> None:
        """Handle a packet that a filter has passed to the daemon after the time `arrived_after`."""
        self.received += 1
        if stream is Stream.MIRRORED:
            self.merge.add_old(packet)
        elif stream is Stream.NEW:
            self._new_delivers = True
            if self.entry.punt:
                self._plane.report(Upcall(Reason.PUNT, *self._key, self.entry.iif, packet))
            if self.entry.once:
                self.merge.add_new(packet, arrived_after, time.monotonic())
            else:
                self._from_new.append(packet)
        elif self.phase is not Phase.NEW:
            self._from_old.append(packet)

    def replay(self, interface: int, packets: list[bytes]) -> None:
        """Take packets that arrived on one of the two interfaces before the flow had an entry."""
        if interface == self.entry.iif:
            for packet in packets:
                self.receive(Stream.NEW, packet)
        elif self.phase is Phase.OLD:
            for packet in packets:
                self.receive(Stream.MIRRORED, packet)
            self._plane.injector.forward(packets, interface, self.old.oifs)
            self._count(packets, 1)
        else:
            for packet in packets:
                self.receive(Stream.OLD, packet)

    def advance(self) -> None:
        """Forward the packets that are due, and enter the next phase if it is time."""
        if self.phase is Phase.OLD and not self._only_new:
            self.merge.discard_duplicates()
        if self.deadline > time.monotonic():
            return
        if self.phase is Phase.NEW:
            self._forward_remainder()
        elif self._new_delivers and (self.overloaded or self.old.until_new):
            self._hand_to_kernel()
        else:
            self._forward_all()
            if self.merge.new_path_leads and not self._only_old:
                self._hand_to_kernel()

    def stop_comparing(self) -> None:
        """Stop comparing the paths, because the daemon cannot keep up with the packets."""
        self.overloaded = True
        if self.phase is Phase.OLD:
            self._plane.kernel.do([self._old_filter.remove()])

    def end(self, write_route: Callable[[], None]) -> None:
        """Forward the packets that still wait, and remove the filters.

        `write_route` gives the flow the route that it has after this move.
        """
        try:
            self._plane.collect()
            if self.phase is Phase.OLD and not self._only_new:
                self.merge.discard_duplicates()
            if self.phase is not Phase.NEW and self.deadline < inf:
                self._forward_all()
        finally:
            self._plane.table.temporary.pop(self._key, None)
            try:
                write_route()
            finally:
                self._remove_filters()
        self._forward_remainder()

    def abort(self) -> None:
        """Remove the filters and the temporary route. The caller then writes the entry's route."""
        self._plane.table.temporary.pop(self._key, None)
        self._remove_filters()

    def _remove_filters(self) -> None:
        for position in self._new_filter, self._old_filter:
            with suppress(OSError):  # the filter may have gone with its qdisc
                self._plane.kernel.do([position.remove()])

    @property
    def _only_new(self) -> frozenset[int]:
        """The outgoing interfaces for a second copy that arrives on the new interface."""
        return self.entry.oifs - self.old.oifs - {self.old.iif}

    @property
    def _only_old(self) -> frozenset[int]:
        """The outgoing interfaces for a second copy that arrives on the old interface."""
        return self.old.oifs - self.entry.oifs - {self.entry.iif}

    def _redirect(self, position: filters.Position, stream: Stream) -> bytes:
        out = self._plane.injector.veth.out
        return position.add(self._conditions, filters.mark(stream.value), filters.to_egress(out))

    def _forward_all(self) -> None:
        """Enter the phase BOTH if the move is still in OLD, and inject the waiting packets."""
        if self.phase is Phase.OLD:
            # This filter replaces the mirror in one step, so no packet is missed.
            self._plane.kernel.do([self._redirect(self._old_filter, Stream.OLD)])
            self.phase = Phase.BOTH
            # The packets that have passed the mirror must be routed before the route changes.
            self._plane.injector.veth.wait_for_backlog()
            self._plane.collect()
        self._forward()

    def _hand_to_kernel(self) -> None:
        """Enter the phase NEW."""
        plane = self._plane
        plane.kernel.do([self._old_filter.drop(self._conditions, silently=True)])
        if self.phase is Phase.OLD:
            plane.injector.veth.wait_for_backlog()
        self.phase = Phase.NEW
        if not self.overloaded:  # forward these before the kernel's packets can overtake them
            plane.collect()
            self._forward()
        route = plane.table.temporary.pop(self._key)
        if self.entry.punt or (route.iif, route.oifs) != (self.entry.iif, self.entry.oifs):
            plane.table.write([self._key])
        plane.kernel.do([self._new_filter.remove()])
        self._forward_remainder()

    def _take_runs(self) -> list[tuple[int, frozenset[int], bool, list[bytes]]]:
        """Take the waiting packets, as runs of consecutive packets that have the same route.

        A run has an incoming interface, outgoing ones, whether it consists of first copies, and
        the packets.
        """
        once, entry, old = self.entry.once, self.entry, self.old
        from_new = self.merge.take() + [(packet, True) for packet in self._from_new]
        from_old = [(packet, not once or self.merge.add_old(packet)) for packet in self._from_old]
        self._from_new, self._from_old = [], []
        return [
            (side.iif, side.oifs if first else second_oifs, first, [packet for packet, _ in run])
            for side, second_oifs, packets in (
                (old, self._only_old, from_old),
                (entry, self._only_new, from_new),
            )
            for first, run in groupby(packets, lambda each: each[1])
            if first or second_oifs
        ]

    def _forward(self) -> None:
        """Inject the waiting packets. No other packet reaches the route, so it can be changed."""
        table, injector = self._plane.table, self._plane.injector
        for iif, oifs, first, packets in self._take_runs():
            if iif not in table.vifs:
                continue
            if table.temporary[self._key] != Entry(iif, oifs):
                table.temporary[self._key] = Entry(iif, oifs)
                table.write([self._key])
            injector.veth.send(packets, iif)
            if not first:
                self._count(packets, -1)

    def _forward_remainder(self) -> None:
        """Inject the packets that were redirected until the filters were removed."""
        table, injector = self._plane.table, self._plane.injector
        self._plane.collect()
        for iif, oifs, first, packets in self._take_runs():
            if first and table.route(self._key) == (iif, oifs, False):
                injector.veth.send(packets, iif)
            elif oifs and injector.veth.serves(iif):
                injector.forward(packets, iif, oifs)
                self._count(packets, int(first))

    def _count(self, packets: list[bytes], sign: int) -> None:
        """Add these packets to the entry's counters, multiplied by `sign`, which is 1, 0 or -1."""
        count = FlowCount(sign * len(packets), sign * sum(map(len, packets)), 0)
        self._plane.table.add_count(self._key, count)
