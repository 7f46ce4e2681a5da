"""Layers for Linkcast: `IP() / Linkcast(code=b"\\x01") / UDP()`, and its messages in PIM."""

from scapy.fields import (
    BitEnumField,
    BitField,
    ByteField,
    FieldLenField,
    FieldListField,
    IntField,
    IPField,
    ShortField,
    StrLenField,
)
from scapy.layers.inet import IP, UDP
from scapy.packet import Packet, bind_layers

from pimd.layers.common import Entry, entries, layout, unicast_fields
from pimd.layers.pim import PIM


class Linkcast(Packet):
    name = "Linkcast"
    fields_desc = layout(
        BitEnumField("coding", 0, 2, {0: "sbm", 1: "dbm", 2: "preorder"}),
        BitField("member", 0, 1),
        BitField("reserved", 0, 1),
        BitField("words", 5, 4),
        ByteField("protocol", 0),
        ByteField("pointer", 0),
        FieldLenField("size", None, length_of="code", fmt="B"),
        ByteField("sender", 0),
        ByteField("receiver", 0),
        ShortField("fragment", 0),
        StrLenField("code", b"", length_from=lambda header: header.size),
    )


class PIMLinkcastHop(Entry):
    name = "PIM Linkcast Hop"
    fields_desc = layout(
        IPField("router", "0.0.0.0"),
        IPField("address", "0.0.0.0"),
        ByteField("incoming", 0),
        ByteField("outgoing", 0),
        ShortField("mtu", 1500),
    )


class PIMLinkcast(Packet):
    """A Join, or with the header's `flags` 0xC1 to 0xC3: a Leave, an Accept and a Refuse."""

    name = "PIM Linkcast"
    fields_desc = layout(
        IntField("holdtime_ms", 7000),
        FieldLenField("group_count", None, count_of="groups"),
        FieldLenField("hop_count", None, count_of="hops", fmt="B"),
        ByteField("reserved", 0),
        *unicast_fields("source"),
        FieldListField(
            "groups",
            [],
            IPField("", "0.0.0.0"),
            count_from=lambda m: m.group_count,
            max_count=0xFFFF,
        ),
        entries("hops", PIMLinkcastHop, "hop_count"),
    )


bind_layers(IP, Linkcast, proto=253)
bind_layers(Linkcast, UDP, protocol=17)
for _code in 0xC3, 0xC2, 0xC1, 0xC0:
    bind_layers(PIM, PIMLinkcast, type=15, flags=_code)
