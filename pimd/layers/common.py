"""Base classes and helper functions for the scapy layers of both PIM and IGMP."""

from operator import attrgetter
from typing import Any

from scapy.fields import BitField, ByteField, IPField, PacketListField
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


def family_fields(name: str) -> list[Any]:
    """Return the two fields that begin an encoded address: family 1 (IPv4) and encoding 0."""
    return [ByteField(f"{name}_family", 1), ByteField(f"{name}_encoding", 0)]


def unicast_fields(name: str) -> list[Any]:
    """Return the fields of an Encoded-Unicast address (RFC 7761 4.9.1)."""
    return [*family_fields(name), IPField(name, "0.0.0.0")]


def group_fields(address: str = "0.0.0.0", length: int = 32, name: str = "group") -> list[Any]:
    """Return the fields of an Encoded-Group address (RFC 7761 4.9.1).

    `address` and `length` are the defaults. If `name` is not "group", the name of every field
    begins with `name`, so that one layer can have several groups.
    """
    prefix = "" if name == "group" else f"{name}_"
    return [
        *family_fields(name),
        BitField(f"{prefix}bidir", 0, 1),
        BitField(f"{name}_reserved", 0, 6),
        BitField(f"{prefix}scope", 0, 1),
        ByteField(f"{prefix}mask_length", length),
        IPField(name, address),
    ]


def with_checksum(data: bytes, covered: int | None = None) -> bytes:
    """Return a message with its checksum in bytes 2 and 3.

    The checksum is computed over the first `covered` bytes, or over all bytes by default.
    """
    return data[:2] + checksum(data[:covered]).to_bytes(2) + data[4:]


def dissect_first(protocol: int, layer: type[Packet]) -> None:
    """Make scapy dissect an IP protocol with this layer, in preference to any other layer."""
    IP.payload_guess = [({"frag": 0, "proto": protocol}, layer), *IP.payload_guess]
