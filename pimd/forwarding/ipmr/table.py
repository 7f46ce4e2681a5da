"""The entries that the core has set, the routes that stand for them, and their counters."""

from collections.abc import Iterable

from pimd.core.io import Entry, FlowCount
from pimd.forwarding.held import Key
from pimd.forwarding.ipmr import routes
from pimd.forwarding.ipmr.mroute import DEFAULT_TABLE, LAST_VIF, REGISTER_VIF, MrouteSocket
from pimd.forwarding.netlink import Netlink


class Table:
    def __init__(self, control: MrouteSocket, kernel: Netlink) -> None:
        self._socket, self._kernel = control, kernel
        self.vifs: dict[int, int] = {}  # by interface
        self.entries: dict[Key, Entry] = {}
        self.translating: dict[Key, int] = {}  # the interface toward the RP, if it has source NAT
        self._corrections: dict[Key, FlowCount] = {}  # to the counters of the kernel's route

    def remove(self, key: Key) -> None:
        del self.entries[key]
        self.translating.pop(key, None)
        self._corrections.pop(key, None)

    def write(self, keys: Iterable[Key]) -> None:
        """Bring the kernel's routes in line with these entries, or with their lack."""
        requests = []
        for key in keys:
            if entry := self.entries.get(key):
                vifs = self.outgoing(entry.oifs)
                if entry.punt:
                    vifs = self.outgoing(entry.oifs - {self.translating.get(key)}) | {REGISTER_VIF}
                requests += self._route(key, entry.iif, vifs)
            else:
                requests.append(routes.remove(DEFAULT_TABLE, *key))
        self._kernel.do(requests)

    def write_route(self, key: Key, iif: int, vifs: frozenset[int]) -> None:
        """Set a route that no entry stands for."""
        self._kernel.do(self._route(key, iif, vifs))

    def outgoing(self, oifs: frozenset[int]) -> frozenset[int]:
        return frozenset(self.vifs[index] for index in oifs if index in self.vifs)

    def kernel_count(self, key: Key) -> FlowCount | None:
        return self._socket.count(*key) if key in self.entries else None

    def add_count(self, key: Key, count: FlowCount) -> None:
        if key in self.entries:
            self._corrections[key] = self.corrected(key, count)

    def discount(self, key: Key, before: FlowCount | None) -> None:
        """Leave out what the kernel has counted since it gave this count."""
        if before and (after := self.kernel_count(key)):
            self.add_count(key, FlowCount(*(b - a for b, a in zip(before, after, strict=True))))

    def corrected(self, key: Key, *counts: FlowCount | None) -> FlowCount:
        parts = filter(None, [*counts, self._corrections.get(key)])
        return FlowCount(*map(sum, zip(*parts, strict=True)))

    def _route(self, key: Key, iif: int, vifs: frozenset[int]) -> list[bytes]:
        """Give the request that sets a route, or set it at once if no request can."""
        if LAST_VIF not in vifs:
            return [routes.add(DEFAULT_TABLE, *key, iif, vifs)]
        self._socket.add_route(key, self.vifs.get(iif, REGISTER_VIF), vifs)
        return []
