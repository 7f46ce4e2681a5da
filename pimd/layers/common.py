"""Base classes and helper functions for the scapy layers of both PIM and IGMP."""

from operator import attrgetter
from typing import Any

from scapy.fields import PacketListField
from scapy.layers.inet import IP
from scapy.packet import Packet
from scapy.utils import checksum

# The most items that scapy reads into one list. Its default of 100 is too few for a Join/Prune.
MAX_ENTRIES = 0xFFFF


class Entry(Packet):
    """A layer that is an item of a list. The bytes after it are the next item, not its payload."""

    def extract_padding(self, s: bytes) -> tuple[bytes, bytes]:
        return b"", s


def layout(*fields: Any) -> list[Any]:
    """Return a layer's fields, in their order on the wire, as a list for scapy's `fields_desc`."""
    return list(fields)


def entries(name: str, layer: type[Entry], count: str | None = None) -> PacketListField:
    """Return a field that is a list of `layer` items.

    `count` is the name of the field that has the number of items. Without it, the list extends to
    the end of the message.
    """
    count_from = attrgetter(count) if count else None
    return PacketListField(name, [], layer, count_from=count_from, max_count=MAX_ENTRIES)


def with_checksum(data: bytes, covered: int | None = None) -> bytes:
    """Return a message with its checksum in bytes 2 and 3.

    The checksum is computed over the first `covered` bytes, or over all bytes by default.
    """
    return data[:2] + checksum(data[:covered]).to_bytes(2) + data[4:]


def dissect_first(protocol: int, layer: type[Packet]) -> None:
    """Make scapy dissect an IP protocol with this layer, in preference to any other layer."""
    IP.payload_guess = [({"frag": 0, "proto": protocol}, layer), *IP.payload_guess]
