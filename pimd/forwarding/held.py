"""The first packets of flows that have no entry yet."""

import time

from pimd.wire.address import Address

HOLD_TIME = 1.0  # for the entry; after that the next packet is a miss again
HELD_BYTES = 4 * 2**20  # of all flows together

Key = tuple[Address, Address]  # source and group
Arrival = tuple[int, bytes]  # interface and packet


class Held:
    def __init__(self) -> None:
        self._flows: dict[Key, tuple[float, list[Arrival]]] = {}
        self._bytes = 0
        self.given_up = 0  # packets without room, or without an entry in time; its reader resets it

    def hold(self, key: Key, interface: int, packet: bytes) -> bool:
        """Keep a packet if there is room, and say whether it is the first of its flow."""
        first = key not in self._flows
        _, packets = self._flows.setdefault(key, (time.monotonic(), []))
        if self._bytes < HELD_BYTES:
            packets.append((interface, packet))
            self._bytes += len(packet)
        else:
            self.given_up += 1
        return first

    def release(self, key: Key) -> list[Arrival]:
        _, packets = self._flows.pop(key, (0.0, []))
        self._bytes -= sum(len(packet) for _, packet in packets)
        return packets

    def expire(self) -> None:
        oldest = time.monotonic() - HOLD_TIME
        for key in [key for key, (since, _) in self._flows.items() if since < oldest]:
            self.given_up += len(self.release(key))
