"""Encodes and decodes the structures of forward.c. The two files must agree."""

import struct
from collections.abc import Mapping
from enum import IntEnum

from pimd.core.io import Entry, Overlap
from pimd.wire.address import IPV4, IPV6, Address, Family

# A port is an attached interface. Its index in the map `ports` is called its slot.
MAX_PORTS = 240

ROUTE = struct.Struct(f"=IIBBBB4x{MAX_PORTS}s")  # see `decode_route`
COUNT = struct.Struct("=QQQ")  # packets, bytes, and packets on a wrong interface
INDEX = struct.Struct("=I")  # the key of an array map
PORT = struct.Struct("=II6s2x")  # interface, MTU and MAC address
STATE = struct.Struct("=Q")  # the time until which the program forwards, in nanoseconds

# A daemon adopts the map `routes` of an earlier one only if this name is the same. Raise its number
# when a key, a field or a flag of that map changes its meaning.
NAME = f"1 {ROUTE.format}"

# The ingress_ifindex that marks a packet which the daemon runs through the program again.
REPLAYED = 0x7FFFFFFF
# The name of each counter in the map `drops`, in the order of enum drop.
DROPS = {
    IPV4: ("upcall-buffer-full", "too-big-with-df", "too-many-misses"),
    IPV6: (
        *("upcall-buffer-full", "packet-too-big", "too-many-misses"),
        *("unroutable-source", "bad-ipv6-header"),
    ),
}

_IPV4_FLOW = struct.Struct("!II")
_PUNT, _ONCE, _UNTIL_NEW = 1, 2, 4  # flags for `Entry.punt`, `Entry.once` and `Overlap.until_new`


class Kind(IntEnum):
    """The reason for an upcall (enum reason in forward.c)."""

    MISS = 0
    WRONG_INTERFACE = 1
    PUNT = 2
    LOW_TTL = 3
    TOO_BIG = 4  # it exceeds the MTU of some outgoing interfaces, and was sent on the others
    SEGMENT = 5  # a GSO packet, whose datagrams the daemon must run through the program one by one
    DELIVER = 6  # the daemon must deliver it to local sockets on the interface
    TELL_SOURCE = 7  # an IPv6 packet was dropped as too big, and its source must be told
    UNROUTABLE = 8  # an IPv6 packet was dropped because of its source, such as a link-local one


class Flows:
    """Encodes and decodes the structures that contain addresses of one family."""

    def __init__(self, family: Family) -> None:
        self._family = family
        # The flow, kind, interface, length and GSO size. The packet follows.
        self._upcall = struct.Struct(f"={2 * family.size}sIIII")

    def pack(self, source: Address, group: Address) -> bytes:
        """Encode a struct flow."""
        if self._family is IPV4:
            return _IPV4_FLOW.pack(source, group)  # the same result, but faster
        return IPV6.pack(source) + IPV6.pack(group)

    def unpack(self, flow: bytes) -> tuple[Address, Address]:
        if self._family is IPV4:
            return _IPV4_FLOW.unpack(flow)
        return IPV6.unpack(flow[: IPV6.size]), IPV6.unpack(flow[IPV6.size :])

    def upcall(self, record: bytes) -> tuple[bytes, int, int, bytes, int]:
        """Decode a struct upcall to its encoded flow, kind, interface, packet and GSO size."""
        flow, kind, interface, length, gso_size = self._upcall.unpack_from(record)
        return flow, kind, interface, record[self._upcall.size :][:length], gso_size

    def membership(self, interface: int, group: Address) -> bytes:
        """Encode a struct membership."""
        return INDEX.pack(interface) + self._family.pack(group)


def encode_route(entry: Entry, slots: Mapping[int, int]) -> bytes:
    """Encode an entry as struct route. `slots` has the slot of each interface.

    While a flow changes its incoming interface, the old and the new one each have their outgoing
    ports. The list of ports therefore has three parts: those for packets from the new interface
    only, those for packets from both interfaces, and those for packets from the old one only.
    """
    old = entry.old
    new_oifs, old_oifs = entry.oifs, old.oifs if old else frozenset()
    only_new, both, only_old = (
        bytes(slots[index] for index in sorted(part) if index in slots)
        for part in (new_oifs - old_oifs, new_oifs & old_oifs, old_oifs - new_oifs)
    )
    ports = only_new + both + only_old
    flags = _PUNT * entry.punt | _ONCE * entry.once | _UNTIL_NEW * bool(old and old.until_new)
    bounds = len(only_new), len(only_new) + len(both), len(ports)
    return ROUTE.pack(entry.iif, old.iif if old else 0, flags, *bounds, ports)


def decode_route(value: bytes, interfaces: Mapping[int, int]) -> Entry:
    """Decode a struct route. `interfaces` has the interface of each slot."""
    iif, old_iif, flags, both_from, both_to, count, ports = ROUTE.unpack(value)

    def oifs(start: int, end: int) -> frozenset[int]:
        return frozenset(interfaces[slot] for slot in ports[start:end] if slot in interfaces)

    old = Overlap(old_iif, oifs(both_from, count), bool(flags & _UNTIL_NEW)) if old_iif else None
    return Entry(iif, oifs(0, both_to), bool(flags & _PUNT), old, bool(flags & _ONCE))
