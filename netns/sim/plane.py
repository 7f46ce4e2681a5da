"""The simulator's forwarding plane: a table in memory that behaves as `pimd.core.io` describes.

It supports every tree recovery scheme, as the eBPF plane does. Its limits on queued packets and
upcalls are those of Linux's ipmr, with one exception. ipmr rate-limits the upcalls of an entry as a
whole, so a copy that always arrives first can hide another copy permanently. Here each interface
has its own limit.
"""

from collections import OrderedDict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from math import inf
from typing import TypeAlias

from netns.sim.clock import Clock
from netns.sim.device import Device
from pimd.core.io import Entry, FlowCount, Forward, Inject, Overlap, Reason, Upcall
from pimd.wire import ip
from pimd.wire.address import Address

HELD_PACKETS = 4  # packets queued for a flow that has no entry
HOLD_TIME = 10.0  # seconds until those are dropped, and the next packet is a cache miss again
REPORT_INTERVAL = 3.0  # seconds between upcalls about an entry's drops on one interface
DIGESTS = 4096  # packets that are remembered for entries with `once`

Key: TypeAlias = tuple[Address, Address]  # source and group

# All routers at the same depth of a tree get the same bytes, so they can share these results.
_forwarded = lru_cache(maxsize=1024)(ip.forwarded)
_identity = lru_cache(maxsize=1024)(ip.identity)


@dataclass(slots=True)
class Installed:
    """A forwarding entry with its counters."""

    entry: Entry
    oifs: list[int]  # in order
    old_closed: bool = False
    packets: int = 0
    octets: int = 0
    wrong_interface: int = 0
    reported: dict[int, float] = field(default_factory=dict)  # when, by interface


@dataclass(slots=True)
class _Unresolved:
    since: float
    packets: list[tuple[int, bytes]] = field(default_factory=list)


class MemoryPlane:
    def __init__(self, clock: Clock, devices: Mapping[int, Device]) -> None:
        self._clock = clock
        self._devices = devices
        self._unresolved: dict[Key, _Unresolved] = {}  # oldest first
        # Maps a digest to its arrival interface, or to 0 if it was seen again.
        self._seen: OrderedDict[int, int] = OrderedDict()
        self.attached: set[int] = set()
        self.table: dict[Key, Installed] = {}
        self.upcalls: list[Upcall] = []  # the router collects these

    def count(self, source: Address, group: Address) -> FlowCount | None:
        known = self.table.get((source, group))
        return FlowCount(known.packets, known.octets, known.wrong_interface) if known else None

    def apply(self, change: Forward) -> None:
        key, entry = (change.source, change.group), change.entry
        if entry is None:
            self.table.pop(key, None)
        elif known := self.table.get(key):
            known.entry, known.oifs, known.old_closed = entry, sorted(entry.oifs), False
        else:
            self.table[key] = Installed(entry, sorted(entry.oifs))
            self._expire()
            if unresolved := self._unresolved.pop(key, None):
                for interface, packet in unresolved.packets:
                    self.forward(interface, key, packet)

    def inject(self, inject: Inject) -> None:
        self._send(inject.packet, sorted(inject.interfaces))

    def forward(self, interface: int, key: Key, packet: bytes) -> None:
        """Forward a data packet that has arrived for a routable group."""
        if interface not in self.attached:
            return
        known = self.table.get(key)
        if known is None:
            self._hold(interface, key, packet)
            return
        entry, old = known.entry, known.entry.old
        if interface == entry.iif:
            known.old_closed = bool(old and old.until_new)
            oifs, other = known.oifs, old
        elif old and interface == old.iif and not known.old_closed:
            oifs, other = sorted(old.oifs), Overlap(entry.iif, entry.oifs)
        else:
            known.wrong_interface += 1
            self._report(known, Upcall(Reason.WRONG_INTERFACE, *key, interface, packet))
            return
        if entry.once and self._is_copy(packet, interface, other) and other:
            oifs = [index for index in oifs if index not in other.oifs and index != other.iif]
        else:
            known.packets += 1
            known.octets += len(packet)
        if entry.punt and interface == entry.iif:
            self.upcalls.append(Upcall(Reason.PUNT, *key, interface, packet))
        if oifs and (onward := _forwarded(packet)):
            self._send(onward, oifs)
        elif oifs or (entry.punt and ip.header(packet).ttl <= 1):
            self._devices[interface].node.lost["ttl"] += 1
            self._report(known, Upcall(Reason.LOW_TTL, *key, interface))

    def _is_copy(self, packet: bytes, interface: int, other: Overlap | None) -> bool:
        digest = _identity(packet)
        first = self._seen.get(digest)
        if other and first == other.iif:
            del self._seen[digest]
            return True
        self._seen[digest] = interface if first is None else 0
        if len(self._seen) > DIGESTS:
            self._seen.popitem(last=False)
        return False

    def _send(self, packet: bytes, interfaces: Iterable[int]) -> None:
        for index in interfaces:
            if index in self.attached:
                self._devices[index].send(packet)

    def _hold(self, interface: int, key: Key, packet: bytes) -> None:
        self._expire()
        if key not in self._unresolved:
            self._unresolved[key] = _Unresolved(self._clock.time)
            self.upcalls.append(Upcall(Reason.MISS, *key, interface))
        held = self._unresolved[key].packets
        if len(held) < HELD_PACKETS:
            held.append((interface, packet))

    def _expire(self) -> None:
        while self._unresolved:
            key, oldest = next(iter(self._unresolved.items()))
            if self._clock.time < oldest.since + HOLD_TIME:
                break
            del self._unresolved[key]

    def _report(self, known: Installed, upcall: Upcall) -> None:
        now = self._clock.time
        if now >= known.reported.get(upcall.interface, -inf) + REPORT_INTERVAL:
            known.reported[upcall.interface] = now
            self.upcalls.append(upcall)
