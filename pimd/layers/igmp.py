"""scapy layers for IGMP (RFC 3376 4, RFC 2236 2).

scapy has its own IGMP layers. They are not used, because they differ between scapy releases.
"""

from typing import Any

from scapy.fields import (
    BitField,
    ByteEnumField,
    ByteField,
    FieldLenField,
    FieldListField,
    IPField,
    ShortField,
    StrLenField,
    XByteField,
    XShortField,
)
from scapy.layers.inet import IP
from scapy.packet import Packet, Raw, bind_top_down

from pimd.layers.common import MAX_ENTRIES, Entry, dissect_first, entries, layout, with_checksum

PROTOCOL = 2
RECORD_TYPES = {1: "is-in", 2: "is-ex", 3: "to-in", 4: "to-ex", 5: "allow", 6: "block"}


def _header(kind: int, code: int = 0) -> list[Any]:
    """Return the first three fields of a message. `code` is the Max Resp Code, in 0.1 s."""
    return [XByteField("type", kind), ByteField("code", code), XShortField("chksum", None)]


def _sources() -> FieldListField:
    return FieldListField(
        "sources",
        [],
        IPField("", "0.0.0.0"),
        count_from=lambda p: p.source_count,
        max_count=MAX_ENTRIES,
    )


class _Message(Packet):
    """The base class of IGMP layers. It computes the checksum, unless the script has set one."""

    def post_build(self, pkt: bytes, pay: bytes) -> bytes:
        return with_checksum(pkt + pay) if self.chksum is None else pkt + pay


class IGMPQuery(_Message):
    """An IGMPv2 Query. Set `code=0` for an IGMPv1 Query."""

    name = "IGMP Query"
    fields_desc = layout(*_header(0x11, code=100), IPField("group", "0.0.0.0"))


class IGMPv3Query(_Message):
    """An IGMPv3 Query (RFC 3376 4.1). The defaults are those of RFC 3376 8."""

    name = "IGMPv3 Query"
    fields_desc = layout(
        *IGMPQuery.fields_desc,
        BitField("reserved", 0, 4),
        BitField("suppress", 0, 1),
        BitField("qrv", 2, 3),  # Querier's Robustness Variable
        ByteField("qqic", 125),  # Querier's Query Interval Code, in seconds up to 127
        FieldLenField("source_count", None, count_of="sources"),
        _sources(),
    )


class IGMPReport(_Message):
    """An IGMPv2 Report. Set `type=0x12` for an IGMPv1 Report."""

    name = "IGMP Report"
    fields_desc = layout(*_header(0x16), IPField("group", "0.0.0.0"))


class IGMPLeave(_Message):
    """An IGMPv2 Leave Group message."""

    name = "IGMP Leave"
    fields_desc = layout(*_header(0x17), IPField("group", "0.0.0.0"))


class IGMPRecord(Entry):
    """A Group Record of an IGMPv3 Report (RFC 3376 4.2.4)."""

    name = "IGMPv3 Group Record"
    fields_desc = layout(
        ByteEnumField("type", 4, RECORD_TYPES),
        # The length of the auxiliary data is in words of 4 bytes.
        FieldLenField("aux_words", None, length_of="aux", fmt="B", adjust=lambda _, n: n // 4),
        FieldLenField("source_count", None, count_of="sources"),
        IPField("group", "0.0.0.0"),
        _sources(),
        StrLenField("aux", b"", length_from=lambda p: 4 * p.aux_words),
    )


class IGMPv3Report(_Message):
    """An IGMPv3 Report (RFC 3376 4.2)."""

    name = "IGMPv3 Report"
    fields_desc = layout(
        *_header(0x22),
        ShortField("reserved", 0),
        FieldLenField("record_count", None, count_of="records"),
        entries("records", IGMPRecord, "record_count"),
    )


_LAYERS: dict[int, type[Packet]] = {
    0x11: IGMPQuery,
    0x12: IGMPReport,
    0x16: IGMPReport,
    0x17: IGMPLeave,
    0x22: IGMPv3Report,
}


class _AnyMessage(Packet):
    """Chooses the layer for a received IGMP message, by its type and length."""

    @classmethod
    def dispatch_hook(cls, _pkt: bytes = b"", *args: Any, **kargs: Any) -> type[Packet]:
        layer = _LAYERS.get(_pkt[0], Raw) if _pkt else Raw
        # A Query of 12 bytes or more is IGMPv3 (RFC 3376 7.1).
        return IGMPv3Query if layer is IGMPQuery and len(_pkt) >= 12 else layer


dissect_first(PROTOCOL, _AnyMessage)
for _layer in (IGMPQuery, IGMPv3Query, IGMPReport, IGMPLeave, IGMPv3Report):
    # IGMP is sent with TTL 1 and the IP precedence Internetwork Control (RFC 3376 4).
    bind_top_down(IP, _layer, proto=PROTOCOL, ttl=1, tos=0xC0)
