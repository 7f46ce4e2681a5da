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


def _with_length(layer: Packet, data: bytes) -> bytes:
    return len(data).to_bytes(2) + data[2:] if layer.length is None else data


def _names_address(attribute: Packet) -> bool:
    return attribute.type in (2, 3)


def _reserves(attribute: Packet) -> bool:
    return attribute.type in (128, 129, 130)


def _nested_length(attribute: Packet) -> int:
    own = 16 + 4 * attribute.router_count if _reserves(attribute) else 4 * _names_address(attribute)
    return int(attribute.length - 4 - own)


class BGMP(Packet):
    """The header, which by itself is a KEEPALIVE. Later messages of a segment are its padding."""

    name = "BGMP"
    fields_desc: ClassVar[list[Any]] = [
        ShortField("length", None),
        ByteEnumField("type", 4, TYPES),
        ByteField("reserved", 0),
    ]

    def post_build(self, pkt: bytes, pay: bytes) -> bytes:
        return _with_length(self, pkt + pay)

    def extract_padding(self, s: bytes) -> tuple[bytes, bytes]:
        return s[: self.length - 4], s[self.length - 4 :]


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

    `flag` is 1 (IPv4) in a GROUP or SOURCE, and otherwise the PR-bit or a Join-NACK's reason.
    """

    name = "BGMP Attribute"
    fields_desc: ClassVar[list[Any]] = [
        ShortField("length", None),
        ByteEnumField("type", 0, ATTRIBUTES),
        ByteField("flag", 0),
        ConditionalField(IPField("address", "0.0.0.0"), _names_address),
        ConditionalField(IntField("number", 0), _reserves),
        ConditionalField(LongField("rate", 0), _reserves),
        ConditionalField(ShortField("holdtime", 0), _reserves),
        ConditionalField(FieldLenField("router_count", None, count_of="routers"), _reserves),
        ConditionalField(
            FieldListField(
                "routers", [], IPField("", "0.0.0.0"), count_from=lambda a: a.router_count
            ),
            _reserves,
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
