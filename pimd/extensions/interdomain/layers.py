"""The scapy layers of BGMP. scapy has its own for BGP, in `scapy.contrib.bgp`."""

from typing import Any, ClassVar

from scapy.fields import (
    BitField,
    ByteEnumField,
    ByteField,
    ConditionalField,
    FieldLenField,
    FieldListField,
    IntField,
    IPField,
    LongField,
    PacketListField,
    ShortField,
    StrField,
)
from scapy.layers.inet import TCP
from scapy.packet import Packet, bind_layers

TYPES = {1: "open", 2: "update", 3: "notification", 4: "keepalive"}
ATTRIBUTES = {0: "join", 1: "prune", 2: "group", 3: "source", 5: "poison-reverse"}
ATTRIBUTES |= {128: "qos-join", 129: "qos-confirm", 130: "join-nack"}
_HEADER_SIZE = 4  # in bytes; the same for a message and for an attribute


def _with_length(layer: Packet, data: bytes) -> bytes:
    """Fill in the length field, unless the user has set it."""
    return len(data).to_bytes(2) + data[2:] if layer.length is None else data


def _has_address(attribute: Packet) -> bool:
    return attribute.type in (2, 3)  # group, source


def _is_reservation(attribute: Packet) -> bool:
    return attribute.type in (128, 129, 130)  # qos-join, qos-confirm, join-nack


def _nested_length(attribute: Packet) -> int:
    """The bytes that remain for nested attributes, after the header and the attribute's fields."""
    if _is_reservation(attribute):
        fields_size = 16 + 4 * attribute.router_count  # 16 fixed bytes, and 4 for each router
    else:
        fields_size = 4 if _has_address(attribute) else 0
    return int(attribute.length - _HEADER_SIZE - fields_size)


class BGMP(Packet):
    """The header of a message. A KEEPALIVE has nothing else.

    If a TCP segment holds several messages, scapy shows the later ones as padding.
    """

    name = "BGMP"
    fields_desc: ClassVar[list[Any]] = [
        ShortField("length", None),
        ByteEnumField("type", 4, TYPES),
        ByteField("reserved", 0),
    ]

    def post_build(self, pkt: bytes, pay: bytes) -> bytes:
        return _with_length(self, pkt + pay)

    def extract_padding(self, s: bytes) -> tuple[bytes, bytes]:
        return s[: self.length - _HEADER_SIZE], s[self.length - _HEADER_SIZE :]


class BGMPOpen(Packet):
    """The body of an OPEN."""

    name = "BGMP Open"
    fields_desc: ClassVar[list[Any]] = [
        ByteField("version", 1),
        ByteField("family", 1),
        ShortField("hold_time", 90),
        IPField("identifier", "0.0.0.0"),
    ]


class BGMPNotification(Packet):
    """The body of a NOTIFICATION."""

    name = "BGMP Notification"
    fields_desc: ClassVar[list[Any]] = [
        BitField("open", 0, 1),
        BitField("code", 6, 7),
        ByteField("subcode", 0),
        StrField("data", b""),
    ]


class BGMPAttribute(Packet):
    """An attribute of an UPDATE.

    In a GROUP or SOURCE, `flag` is the address family (1 for IPv4). Otherwise it is the
    Poison-Reverse bit, or a Join-NACK's reason.
    """

    name = "BGMP Attribute"
    fields_desc: ClassVar[list[Any]] = [
        ShortField("length", None),
        ByteEnumField("type", 0, ATTRIBUTES),
        ByteField("flag", 0),
        ConditionalField(IPField("address", "0.0.0.0"), _has_address),
        ConditionalField(IntField("number", 0), _is_reservation),
        ConditionalField(LongField("rate", 0), _is_reservation),
        ConditionalField(ShortField("holdtime", 0), _is_reservation),
        ConditionalField(FieldLenField("router_count", None, count_of="routers"), _is_reservation),
        ConditionalField(
            FieldListField(
                "routers", [], IPField("", "0.0.0.0"), count_from=lambda a: a.router_count
            ),
            _is_reservation,
        ),
        PacketListField("nested", [], lambda data: BGMPAttribute(data), length_from=_nested_length),
    ]

    def post_build(self, pkt: bytes, pay: bytes) -> bytes:
        return _with_length(self, pkt) + pay

    def extract_padding(self, s: bytes) -> tuple[bytes, bytes]:
        return b"", s  # the bytes after it belong to the next attribute


class BGMPUpdate(Packet):
    """The body of an UPDATE."""

    name = "BGMP Update"
    fields_desc: ClassVar[list[Any]] = [
        PacketListField("attributes", [], BGMPAttribute, max_count=0xFFFF)
    ]


bind_layers(TCP, BGMP, sport=264)
bind_layers(TCP, BGMP, dport=264)
bind_layers(BGMP, BGMPOpen, type=1)
bind_layers(BGMP, BGMPUpdate, type=2)
bind_layers(BGMP, BGMPNotification, type=3)

LAYERS = (BGMP, BGMPOpen, BGMPNotification, BGMPAttribute, BGMPUpdate)
