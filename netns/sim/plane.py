"""A multicast forwarding table in memory, with the behaviour that `pimd.core.io` describes.

Its limits are those of Linux's ipmr, with one exception. ipmr has one rate limit for an entry's
reports, so a copy that always arrives first can hide another for good; here each interface has one.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from math import inf
from typing import TypeAlias

from netns.sim.clock import Clock
from netns.sim.device import Device
from pimd.core.io import Entry, FlowCount, Forward, Inject, Reason, Upcall
from pimd.wire import ip
from pimd.wire.address import Address

HELD_PACKETS = 4  # of one flow that has no entry
HOLD_TIME = 10.0  # after which they are dropped, and the next packet is a miss again
REPORT_INTERVAL = 3.0  # between two upcalls about an entry's dropped packets on one interface

Key: TypeAlias = tuple[Address, Address]  # source and group


@dataclass(slots=True)
class Installed:
    entry: Entry
    oifs: list[int]  # in order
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
        self.attached: set[int] = set()
        self.table: dict[Key, Installed] = {}
        self.upcalls: list[Upcall] = []  # for the owner to take

    def count(self, source: Address, group: Address) -> FlowCount | None:
        known = self.table.get((source, group))
        return FlowCount(known.packets, known.octets, known.wrong_interface) if known else None

    def apply(self, change: Forward) -> None:
        key, entry = (change.source, change.group), change.entry
        if entry is None:
            self.table.pop(key, None)
        elif known := self.table.get(key):
            known.entry, known.oifs = entry, sorted(entry.oifs)
        else:
            self.table[key] = Installed(entry, sorted(entry.oifs))
            self._expire()
            if unresolved := self._unresolved.pop(key, None):
                for interface, packet in unresolved.packets:
                    self.forward(interface, key, packet)

    def inject(self, inject: Inject) -> None:
        self._send(inject.packet, sorted(inject.interfaces))

    def forward(self, interface: int, key: Key, packet: bytes) -> None:
        """A data packet has arrived for a routable group."""
        if interface not in self.attached:
            return
        known = self.table.get(key)
        if known is None:
            self._hold(interface, key, packet)
        elif interface != known.entry.iif:
            known.wrong_interface += 1
            self._report(known, Upcall(Reason.WRONG_INTERFACE, *key, interface, packet))
        else:
            known.packets += 1
            known.octets += len(packet)
            if known.entry.punt:
                self.upcalls.append(Upcall(Reason.PUNT, *key, interface, packet))
            if known.oifs and (onward := ip.forwarded(packet)):
                self._send(onward, known.oifs)
            elif known.oifs or (known.entry.punt and ip.header(packet).ttl <= 1):
                self._devices[interface].node.lost["ttl"] += 1
                self._report(known, Upcall(Reason.LOW_TTL, *key, interface))

    def _send(self, packet: bytes, interfaces: list[int]) -> None:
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
