"""Keeps the entries that the core has set, writes their routes, and corrects their counters.

The kernel's counters need corrections because they miss the packets that the daemon has held, and
include the packets that it has injected.
"""

from collections.abc import Iterable

from pimd.core.io import Entry, FlowCount
from pimd.forwarding.held import Key
from pimd.forwarding.ipmr import routes
from pimd.forwarding.ipmr.mroute import LAST_VIF, REGISTER_VIF, MrouteSocket
from pimd.forwarding.netlink import Netlink
from pimd.wire.address import IPV4


class RouteWriter:
    """Changes the routes of one table. It prefers rtnetlink, which accepts many changes at once.

    rtnetlink refuses IPv6 routes, and routes that go out by VIF 31 (`LAST_VIF`). Those are changed
    immediately, through the multicast routing socket. The methods return the rtnetlink requests
    that the caller still has to send.
    """

    def __init__(self, control: MrouteSocket) -> None:
        self._socket = control

    def add(self, key: Key, iif: int, parent: int, vifs: frozenset[int]) -> list[bytes]:
        """Add or replace a route. `parent` is the VIF of the interface `iif`."""
        if self._socket.family is IPV4 and LAST_VIF not in vifs:
            return [routes.add(self._socket.table, *key, iif, vifs)]
        self._socket.add_route(key, parent, vifs)
        return []

    def remove(self, key: Key) -> list[bytes]:
        if self._socket.family is IPV4:
            return [routes.remove(self._socket.table, *key)]
        self._socket.remove_route(key)
        return []


class Table:
    """The entries and VIFs of the multicast routing table of one family and VRF."""

    def __init__(self, control: MrouteSocket, kernel: Netlink) -> None:
        self._socket, self._kernel = control, kernel
        self._writer = RouteWriter(control)
        self.family = control.family
        self.vifs: dict[int, int] = {}  # VIF numbers, by interface index
        self.entries: dict[Key, Entry] = {}
        self.temporary: dict[Key, Entry] = {}  # the routes of moving flows
        # For each flow, the interface toward the RP, if NAT changes the flow's source there. While
        # the entry punts, the route leaves this interface out.
        self.source_nat_oif: dict[Key, int] = {}
        self._corrections: dict[Key, FlowCount] = {}  # to the counters of the kernel's route

    def remove(self, key: Key) -> None:
        """Forget an entry. Its route stays until `write` is called."""
        del self.entries[key]
        self.source_nat_oif.pop(key, None)
        self._corrections.pop(key, None)

    def route(self, key: Key) -> tuple[int, frozenset[int], bool] | None:
        """Return the incoming and outgoing interfaces of a flow's route, and whether it punts."""
        entry = self.temporary.get(key) or self.entries.get(key)
        return (entry.iif, entry.oifs, entry.punt) if entry else None

    def write(self, keys: Iterable[Key]) -> None:
        """Write the routes of these flows to the kernel, or remove those that have no entry."""
        requests = []
        for key in keys:
            if entry := self.temporary.get(key) or self.entries.get(key):
                vifs = self.outgoing(entry.oifs)
                if entry.punt:
                    vifs = self.outgoing(entry.oifs - {self.source_nat_oif.get(key)}) | {
                        REGISTER_VIF
                    }
                requests += self._route(key, entry.iif, vifs)
            else:
                requests += self._writer.remove(key)
        self._kernel.do(requests)

    def write_route(self, key: Key, iif: int, vifs: frozenset[int]) -> None:
        """Write a route that belongs to no entry: the (*,*) route, or a temporary one."""
        self._kernel.do(self._route(key, iif, vifs))

    def outgoing(self, oifs: frozenset[int]) -> frozenset[int]:
        """Return the VIFs of these interfaces."""
        return frozenset(self.vifs[index] for index in oifs if index in self.vifs)

    def kernel_count(self, key: Key) -> FlowCount | None:
        """Return the kernel's counters for an entry, without corrections."""
        return self._socket.count(*key) if key in self.entries else None

    def add_count(self, key: Key, count: FlowCount) -> None:
        """Add to an entry's correction. The numbers may be negative."""
        if key in self.entries:
            self._corrections[key] = self.corrected(key, count)

    def discount(self, key: Key, before: FlowCount | None) -> None:
        """Subtract all that the kernel has counted since its counters were `before`."""
        if before and (after := self.kernel_count(key)):
            self.add_count(key, FlowCount(*(b - a for b, a in zip(before, after, strict=True))))

    def corrected(self, key: Key, *counts: FlowCount | None) -> FlowCount:
        """Return the sum of these counters and the entry's correction."""
        parts = filter(None, [*counts, self._corrections.get(key)])
        return FlowCount(*map(sum, zip(*parts, strict=True)))

    def _route(self, key: Key, iif: int, vifs: frozenset[int]) -> list[bytes]:
        return self._writer.add(key, iif, self.vifs.get(iif, REGISTER_VIF), vifs)
