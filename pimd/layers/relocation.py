"""Layers for RP relocation: `IP() / PIM(flags=0xA3) / PIMRPTerm(epoch=1)` is an I_AM_RP."""

from scapy.fields import (
    ByteEnumField,
    ByteField,
    FieldLenField,
    IntField,
    IPField,
    LongField,
    ShortField,
    ThreeBytesField,
)
from scapy.packet import Packet, bind_layers

from pimd.layers.common import Entry, entries, group_fields, layout, unicast_fields
from pimd.layers.pim import PIM, PIMAddress


class PIMRPTerm(Packet):
    """NEW_RP, or with the header's `flags` 0xA3 to 0xA5: I_AM_RP, RP_CONFIRM and RP Ask."""

    name = "PIM RP Term"
    fields_desc = layout(
        IntField("epoch", 1),
        IntField("holdtime_ms", 0),
        IntField("lifetime_ms", 0),
        IntField("overlap_ms", 0),
        ByteField("appoints", 0),
        ByteField("reserved", 0),
        FieldLenField("source_count", None, count_of="sources"),
        *group_fields(),
        *unicast_fields("hashed_rp"),
        *unicast_fields("rp"),
        *unicast_fields("old_rp"),
        entries("sources", PIMAddress, "source_count"),
    )


class PIMCostQuery(Packet):
    name = "PIM COST_QUERY"
    fields_desc = layout(
        IntField("number", 0),
        ByteField("paper", 0),
        ByteField("by_route", 0),
        FieldLenField("source_count", None, count_of="sources"),
        FieldLenField("member_count", None, count_of="members"),
        FieldLenField("other_count", None, count_of="others"),
        *group_fields(),
        entries("sources", PIMAddress, "source_count"),
        entries("members", PIMAddress, "member_count"),
        entries("others", PIMAddress, "other_count"),
    )


class PIMCostReply(Packet):
    name = "PIM COST_REPLY"
    fields_desc = layout(
        IntField("number", 0), LongField("halves", 0), *group_fields(), *unicast_fields("candidate")
    )


class PIMRPRoll(Packet):
    """RP Census, or with the header's `flags` 0xA7, RP Report."""

    name = "PIM RP Roll"
    fields_desc = layout(
        IntField("number", 0),
        ByteField("blocked", 0),
        ThreeBytesField("reserved", 0),
        *group_fields(),
        *unicast_fields("address"),
    )


class PIMRPHop(Entry):
    name = "PIM RP Trace Hop"
    fields_desc = layout(
        IPField("router", "0.0.0.0"), IPField("subnet", "0.0.0.0"), IntField("metric", 0)
    )


class PIMRPTrace(Packet):
    name = "PIM RP Trace"
    fields_desc = layout(
        IntField("number", 0),
        ByteEnumField("state", 0, {0: "walking", 1: "arrived", 2: "blocked"}),
        FieldLenField("hop_count", None, count_of="hops", fmt="B"),
        ShortField("reserved", 0),
        *group_fields(),
        *unicast_fields("candidate"),
        *unicast_fields("start"),
        *unicast_fields("target"),
        entries("hops", PIMRPHop, "hop_count"),
    )


# Of a layer's bindings, the last is the one that it is built with.
for _layer, _codes in (
    (PIMCostQuery, [0xA0]),
    (PIMCostReply, [0xA1]),
    (PIMRPTerm, [0xA5, 0xA4, 0xA3, 0xA2]),
    (PIMRPRoll, [0xA7, 0xA6]),
    (PIMRPTrace, [0xA8]),
):
    for _code in _codes:
        bind_layers(PIM, _layer, type=15, flags=_code)
