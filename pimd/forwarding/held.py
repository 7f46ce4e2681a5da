"""Holds the first packets of a flow until the core has set its forwarding entry."""

import time
from collections.abc import Callable
from itertools import takewhile

from pimd.wire.address import Address

HOLD_TIME = 1.0  # seconds to wait for the entry; after that, the next packet is a miss again
HELD_BYTES = 4 * 2**20  # the limit for all flows together

Key = tuple[Address, Address]  # source and group
Arrival = tuple[int, bytes]  # the incoming interface's index, and the packet


class HeldPackets:
    """The held packets of all flows, limited in total size and in time."""

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock = clock
        # The time of each flow's first packet, and its packets. The oldest flow comes first.
        self._flows: dict[Key, tuple[float, list[Arrival]]] = {}
        self._bytes = 0
        # Packets that found no room, or got no entry in time. The plane reads and resets this.
        self.discarded = 0

    def hold(self, key: Key, interface: int, packet: bytes) -> bool:
        """Keep a packet if there is room, and return whether it is the first of its flow."""
        first = key not in self._flows
        _, packets = self._flows.setdefault(key, (self._clock(), []))
        if self._bytes < HELD_BYTES:
            packets.append((interface, packet))
            self._bytes += len(packet)
        else:
            self.discarded += 1
        return first

    def release(self, key: Key) -> list[Arrival]:
        """Remove and return a flow's packets, oldest first."""
        _, packets = self._flows.pop(key, (0.0, []))
        self._bytes -= sum(len(packet) for _, packet in packets)
        return packets

    def expire(self) -> None:
        """Discard the packets of flows that have waited longer than HOLD_TIME."""
        oldest = self._clock() - HOLD_TIME
        for key in list(takewhile(lambda key: self._flows[key][0] < oldest, self._flows)):
            self.discarded += len(self.release(key))
