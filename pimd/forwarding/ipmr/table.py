"""The entries that the core has set, the routes that stand for them, and their counters."""

from pimd.core.io import Entry, FlowCount
from pimd.forwarding.held import Key
from pimd.forwarding.ipmr import routes
from pimd.forwarding.ipmr.mroute import DEFAULT_TABLE, REGISTER_VIF, MrouteSocket


class Table:
    def __init__(self, control: MrouteSocket) -> None:
        self._socket = control
        self.vifs: dict[int, int] = {}  # by interface
        self.entries: dict[Key, Entry] = {}
        self.translating: dict[Key, int] = {}  # the interface toward the RP, if it has source NAT
        self._corrections: dict[Key, FlowCount] = {}  # to the counters of the kernel's route

    def remove(self, key: Key) -> None:
        del self.entries[key]
        self.translating.pop(key, None)
        self._corrections.pop(key, None)

    def request(self, key: Key) -> bytes:
        """The request that brings the kernel's route in line with the entry, or with its lack."""
        entry = self.entries.get(key)
        if entry is None:
            return routes.remove(DEFAULT_TABLE, *key)
        vifs = self.outgoing(entry.oifs)
        if entry.punt:
            vifs = self.outgoing(entry.oifs - {self.translating.get(key)}) | {REGISTER_VIF}
        return routes.add(DEFAULT_TABLE, *key, entry.iif, vifs)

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
