"""Layers for reservations and link state: `IP() / PIM() / PIMQosJoin(rate=4_000_000)`."""

from scapy.fields import (
    ByteEnumField,
    ByteField,
    FieldLenField,
    IntField,
    IPField,
    LongField,
    ShortField,
    ThreeBytesField,
    XIntField,
)
from scapy.packet import Packet, bind_layers

from pimd.layers.common import Entry, entries, group_fields, layout, unicast_fields
from pimd.layers.pim import PIM, PIMAddress

UNLIMITED = 2**64 - 1
REASONS = dict(
    enumerate(
        (
            "no-bandwidth",
            "no-path",
            "loop",
            "no-answer",
            "path-lost",
            "not-allowed",
            "other-border",
        ),
        1,
    )
)


class PIMQosJoin(Packet):
    name = "PIM QoS Join"
    fields_desc = layout(
        IntField("number", 0),
        ShortField("holdtime", 40),
        FieldLenField("route_count", None, count_of="hops", fmt="B"),
        FieldLenField("trail_count", None, count_of="trail", fmt="B"),
        LongField("rate", 0),
        *group_fields(),
        *unicast_fields("source"),
        entries("hops", PIMAddress, "route_count"),  # scapy has its own use for `route`
        entries("trail", PIMAddress, "trail_count"),
    )


class PIMQosConfirm(Packet):
    name = "PIM QoS Confirm"
    fields_desc = layout(
        IntField("number", 0),
        ShortField("reserved", 0),
        FieldLenField("path_count", None, count_of="path", fmt="B"),
        ByteField("reserved2", 0),
        LongField("rate", 0),
        *group_fields(),
        *unicast_fields("source"),
        entries("path", PIMAddress, "path_count"),
    )


class PIMJoinNack(Packet):
    name = "PIM Join-NACK"
    fields_desc = layout(
        IntField("number", 0),
        ByteEnumField("reason", 1, REASONS),
        ThreeBytesField("reserved", 0),
        LongField("held", 0),
        *group_fields(),
        *unicast_fields("source"),
        *unicast_fields("link"),
    )


class PIMLinkSubnet(Entry):
    name = "PIM Link Subnet"
    fields_desc = layout(
        IPField("address", "0.0.0.0"), ByteField("mask_length", 24), ThreeBytesField("reserved", 0)
    )


class PIMLinkNeighbor(Entry):
    name = "PIM Link Neighbor"
    fields_desc = layout(IPField("address", "0.0.0.0"), IntField("delay_us", 2**32 - 1))


class PIMLinkFlow(Entry):
    name = "PIM Link Flow"
    fields_desc = layout(
        IPField("source", "0.0.0.0"), IPField("group", "0.0.0.0"), LongField("rate", 0)
    )


class PIMLink(Entry):
    """One state of a Link State message."""

    name = "PIM Link"
    fields_desc = layout(
        IntField("sequence", 1),
        ShortField("lifetime", 1000),
        ShortField("length", None),
        ShortField("family", 0x0100),
        ShortField("cost", 1),
        IPField("router", "0.0.0.0"),
        IPField("address", "0.0.0.0"),
        LongField("reservable", UNLIMITED),
        LongField("available", UNLIMITED),
        FieldLenField("subnet_count", None, count_of="subnets"),
        FieldLenField("neighbor_count", None, count_of="neighbors"),
        FieldLenField("flow_count", None, count_of="flows"),
        ShortField("reserved", 0),
        entries("subnets", PIMLinkSubnet, "subnet_count"),
        entries("neighbors", PIMLinkNeighbor, "neighbor_count"),
        entries("flows", PIMLinkFlow, "flow_count"),
    )

    def post_build(self, pkt: bytes, pay: bytes) -> bytes:
        if self.length is None:
            pkt = pkt[:6] + (len(pkt) - 8).to_bytes(2) + pkt[8:]
        return pkt + pay


class PIMLinkState(Packet):
    name = "PIM Link State"
    fields_desc = layout(entries("states", PIMLink))


class PIMLinkAcked(Entry):
    name = "PIM Acknowledged Link"
    fields_desc = layout(
        IPField("router", "0.0.0.0"), IPField("address", "0.0.0.0"), IntField("sequence", 1)
    )


class PIMLinkStateAck(Packet):
    name = "PIM Link State Ack"
    fields_desc = layout(entries("states", PIMLinkAcked))


class PIMLinkProbe(Packet):
    name = "PIM Link Probe"
    fields_desc = layout(XIntField("token", 0))


class PIMLinkEcho(Packet):
    name = "PIM Link Echo"
    fields_desc = layout(XIntField("token", 0))


bind_layers(PIM, PIMQosJoin, type=15, flags=0x80)
bind_layers(PIM, PIMQosConfirm, type=15, flags=0x81)
bind_layers(PIM, PIMJoinNack, type=15, flags=0x90)
bind_layers(PIM, PIMLinkState, type=15, flags=0xB0)
bind_layers(PIM, PIMLinkStateAck, type=15, flags=0xB1)
bind_layers(PIM, PIMLinkProbe, type=15, flags=0xB2)
bind_layers(PIM, PIMLinkEcho, type=15, flags=0xB3)
