"""The simulator's forwarding plane: a table in memory that behaves as `pimd.core.io` describes.

The tests in tests/forwarding run on this plane and on the kernel's two. It supports every scheme of
the `recovery` extension, which moves a flow to a new incoming interface. Like the eBPF plane, it
recognises duplicates at once and at any packet rate.

Packets on a wrong interface are reported at most once in 3 s, as by ipmr, with one difference. ipmr
has one rate limit for a whole entry. So if a flow arrives on two wrong interfaces, the daemon may
learn only of the one where packets arrive first. Here each interface has its own limit, as with
eBPF.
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
from pimd.forwarding.held import HeldPackets, Key
from pimd.wire import ip
from pimd.wire.address import ANY, Address, is_link_local, is_routable_group
from pimd.wire.errors import DecodeError

REPORT_INTERVAL = 3.0  # seconds between upcalls about a flow's drops on one interface
DIGESTS = 16384  # digests that are kept for the entries that drop duplicates (`Entry.once`)
DIGEST_LIFETIME = 8.6  # seconds; the longest that the eBPF plane keeps a digest

# `_digests` holds this in place of an interface if the sender has sent the same packet twice. It
# equals no interface index, so no later packet with that digest is dropped as a second copy.
_REPEATED = 0

ReportTimes: TypeAlias = dict[int, float]  # the time of the last upcall, by interface

# All routers at the same depth of a tree get the same bytes, so they can share these results.
_forwarded = lru_cache(maxsize=1024)(ip.forwarded)
_identity = lru_cache(maxsize=1024)(ip.identity)


@dataclass(slots=True)
class Installed:
    """A forwarding entry with its counters."""

    entry: Entry
    oifs: list[int]  # the entry's outgoing interfaces, sorted
    old_iif_disabled: bool = False  # the previous incoming interface is not accepted any more
    packets: int = 0
    octets: int = 0
    wrong_interface: int = 0
    reported: ReportTimes = field(default_factory=dict)


class MemoryPlane:
    """The forwarding table of one simulated router."""

    def __init__(self, clock: Clock, devices: Mapping[int, Device]) -> None:
        self._clock = clock
        self._devices = devices
        self._held = HeldPackets(lambda: clock.time)
        self._reported_without_entry: dict[Key, ReportTimes] = {}
        # For each digest, the interface and the time of the first copy.
        self._digests: OrderedDict[int, tuple[int, float]] = OrderedDict()
        self.attached: set[int] = set()
        self.table: dict[Key, Installed] = {}
        self.upcalls: list[Upcall] = []  # the router collects these

    def count(self, source: Address, group: Address) -> FlowCount | None:
        known = self.table.get((source, group))
        return FlowCount(known.packets, known.octets, known.wrong_interface) if known else None

    def apply(self, change: Forward) -> None:
        """Set or remove an entry. A new entry also applies to its flow's held packets."""
        key, entry = (change.source, change.group), change.entry
        if entry is None:
            self.table.pop(key, None)
        elif known := self.table.get(key):
            known.entry, known.oifs, known.old_iif_disabled = entry, sorted(entry.oifs), False
        else:
            self.table[key] = Installed(entry, sorted(entry.oifs))
            self._held.expire()
            for interface, packet in self._held.release(key):
                self.forward(interface, key, packet)

    def inject(self, inject: Inject) -> None:
        """Send a packet as it is. A simulated router has no local sockets that could want it."""
        self._send(inject.packet, sorted(inject.interfaces - {inject.local_only}))

    def forward(self, interface: int, key: Key, packet: bytes) -> None:
        """Forward a data packet that has arrived on an interface."""
        if interface not in self.attached or not is_routable_group(key[1]):
            return
        onward = _forwarded(packet)  # None if the TTL has run out or the header is damaged
        if onward is None and _is_damaged(packet):
            return
        known = self.table.get(key)
        if known is None:
            if onward:
                self._hold(interface, key, packet)
            else:
                self._drop_low_ttl(self._reported_without_entry.setdefault(key, {}), key, interface)
            return
        if key[0] == ANY or is_link_local(key[0]):  # such a packet must stay on its link
            return
        entry, old = known.entry, known.entry.old
        if interface == entry.iif:
            known.old_iif_disabled = bool(old and old.until_new)
            oifs, other_path = known.oifs, old
        elif old and interface == old.iif and not known.old_iif_disabled:
            oifs, other_path = sorted(old.oifs), Overlap(entry.iif, entry.oifs)
        else:
            known.wrong_interface += 1
            self._report(known.reported, Upcall(Reason.WRONG_INTERFACE, *key, interface, packet))
            return
        if entry.once and self._record(packet, interface, other_path) and other_path:
            # The first copy came by the other path. This one goes to the remaining interfaces.
            oifs = [i for i in oifs if i not in other_path.oifs and i != other_path.iif]
        else:
            known.packets += 1
            known.octets += len(packet)
        if onward:
            if entry.punt and interface == entry.iif:
                self.upcalls.append(Upcall(Reason.PUNT, *key, interface, packet))
            self._send(onward, oifs)
        elif oifs or entry.punt:
            self._drop_low_ttl(known.reported, key, interface)

    def _record(self, packet: bytes, interface: int, other_path: Overlap | None) -> bool:
        """Store a packet's digest, and return whether the other path has delivered it already."""
        digest, now = _identity(packet), self._clock.time
        first, since = self._digests.get(digest, (None, now))
        if now - since > DIGEST_LIFETIME:
            del self._digests[digest]
            first = None
        if other_path and first == other_path.iif:
            del self._digests[digest]
            return True
        self._digests[digest] = (interface, now) if first is None else (_REPEATED, since)
        if len(self._digests) > DIGESTS:
            self._digests.popitem(last=False)
        return False

    def _send(self, packet: bytes, interfaces: Iterable[int]) -> None:
        for index in interfaces:
            if index in self.attached:
                self._devices[index].send(packet)

    def _hold(self, interface: int, key: Key, packet: bytes) -> None:
        """Keep a packet that has no entry, and report a cache miss for a flow's first one."""
        self._held.expire()
        if self._held.hold(key, interface, packet):
            self.upcalls.append(Upcall(Reason.MISS, *key, interface))

    def _drop_low_ttl(self, reported: ReportTimes, key: Key, interface: int) -> None:
        self._devices[interface].node.lost["ttl"] += 1
        self._report(reported, Upcall(Reason.LOW_TTL, *key, interface))

    def _report(self, reported: ReportTimes, upcall: Upcall) -> None:
        """Make an upcall, unless the last one for its interface is too recent."""
        now = self._clock.time
        if now >= reported.get(upcall.interface, -inf) + REPORT_INTERVAL:
            reported[upcall.interface] = now
            self.upcalls.append(upcall)


def _is_damaged(packet: bytes) -> bool:
    try:
        ip.validate(packet)
    except DecodeError:
        return True
    return False
