"""What the PIM and IGMP layers share."""

from operator import attrgetter
from typing import Any

from scapy.fields import BitField, ByteField, IPField, PacketListField
from scapy.layers.inet import IP
from scapy.packet import Packet
from scapy.utils import checksum

MAX_ENTRIES = 0xFFFF  # scapy gives up at 100 by default, and one Join/Prune holds more


class Entry(Packet):
    """An item of a list: the bytes after it belong to the next one."""

    def extract_padding(self, s: bytes) -> tuple[bytes, bytes]:
        return b"", s


def layout(*fields: Any) -> list[Any]:
    """The fields of a layer, in their order on the wire."""
    return list(fields)


def entries(name: str, layer: type[Entry], count: str | None = None) -> PacketListField:
    """A list as long as the field `count` says, or else to the end of the message."""
    count_from = attrgetter(count) if count else None
    return PacketListField(name, [], layer, count_from=count_from, max_count=MAX_ENTRIES)


def family_fields(name: str) -> list[Any]:
    return [ByteField(f"{name}_family", 1), ByteField(f"{name}_encoding", 0)]


def unicast_fields(name: str) -> list[Any]:
    return [*family_fields(name), IPField(name, "0.0.0.0")]


def group_fields(address: str = "0.0.0.0", length: int = 32, name: str = "group") -> list[Any]:
    """The fields of an Encoded-Group address. With another name, all of them begin with that."""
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
    return data[:2] + checksum(data[:covered]).to_bytes(2) + data[4:]


def dissect_first(protocol: int, layer: type[Packet]) -> None:
    IP.payload_guess = [({"frag": 0, "proto": protocol}, layer), *IP.payload_guess]
