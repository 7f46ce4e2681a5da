"""Layers for coordinated switching: `IP() / PIM(flags=0x40) / PIMSwitch()` is an Ack."""

from typing import Any

from scapy.fields import (
    ByteEnumField,
    ByteField,
    FieldLenField,
    FlagsField,
    IntField,
    IPField,
    LongField,
    ShortField,
    SignedIntField,
    StrFixedLenField,
    XIntField,
)
from scapy.packet import Packet, bind_bottom_up, bind_layers, bind_top_down

from pimd.layers.common import entries, group_fields, layout, unicast_fields
from pimd.layers.pim import PIM, SWITCH, SWITCH_MARK, PIMAddress
from pimd.layers.qos import UNLIMITED

OPTIONS = ["back", "for_rp", "consent", "majority", "measured"]
REASONS = {
    0: "none",
    1: "delay",
    2: "rate",
    3: "loss",
    4: "no-gain",
    5: "no-switching-point",
    6: "no-measurement",
    7: "hold-down",
    8: "others-on-spt",
    9: "no-answer",
}


def _quality(name: str) -> list[Any]:
    """Microseconds, millionths and bits a second. The defaults require nothing."""
    return [
        IntField(f"{name}_delay", 2**32 - 1),
        IntField(f"{name}_loss", 10**6),
        LongField(f"{name}_rate", 0),
    ]


class PIMSwitch(Packet):
    """All six messages. The top half of the header's `flags` says which."""

    name = "PIM Switch"
    fields_desc = layout(
        StrFixedLenField("mark", SWITCH_MARK, 2),
        FlagsField("options", 0, 8, OPTIONS),
        ByteEnumField("reason", 0, REASONS),
        IPField("requester", "0.0.0.0"),
        IntField("number", 0),
        ShortField("accepts", 0),
        ShortField("refuses", 0),
        LongField("offered", 0),
        LongField("headroom", UNLIMITED),
        *_quality("current"),
        *_quality("other"),
        *group_fields(),
        *unicast_fields("source"),
    )


class PIMPathProbe(Packet):
    name = "PIM Path Probe"
    fields_desc = layout(
        XIntField("token", 0),
        ByteField("spt", 0),
        ByteField("hops", 0),
        ByteField("periodic", 0),
        ByteField("reserved", 0),
        *group_fields(),
        *unicast_fields("source"),
    )


class PIMPathEcho(Packet):
    name = "PIM Path Echo"
    fields_desc = layout(
        XIntField("token", 0),
        ByteField("moves_others", 0),
        FieldLenField("via_count", None, count_of="via", fmt="B"),
        ByteField("periodic", 0),
        ByteField("reserved", 0),
        LongField("packets", 0),
        LongField("octets", 0),
        LongField("clock", 0),
        SignedIntField("correction", 0),
        *group_fields(),
        *unicast_fields("source"),
        entries("via", PIMAddress, "via_count"),
    )


bind_bottom_up(PIM, PIMSwitch, type=SWITCH)
bind_top_down(PIM, PIMSwitch, type=SWITCH)
bind_layers(PIM, PIMPathProbe, type=15, flags=0xD0)
bind_layers(PIM, PIMPathEcho, type=15, flags=0xD1)
