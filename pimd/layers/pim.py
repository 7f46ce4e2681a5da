"""scapy layers for PIM version 2 over IPv4 and IPv6 (RFC 7761 4.9, RFC 5059 4).

For example, `IP() / PIM() / PIMHello()` builds a Hello. The default holdtimes, delays and
priorities are the defaults of those RFCs.
"""

from typing import Any

from scapy.fields import (
    BitEnumField,
    BitField,
    ByteField,
    FieldLenField,
    IntField,
    PacketListField,
    ShortField,
    StrLenField,
    XByteField,
    XIntField,
    XShortField,
)
from scapy.layers.inet import IP
from scapy.layers.inet6 import IPv6, in6_chksum
from scapy.packet import Packet, Raw, bind_layers, bind_top_down

from pimd.layers.addresses import (
    IPV4_FAMILY,
    IPV6_FAMILY,
    AddressField,
    ByFamily,
    family_fields,
    family_of,
    group_fields,
    in_ipv6_packet,
    unicast_fields,
)
from pimd.layers.common import MAX_ENTRIES, Entry, dissect_first, entries, layout, with_checksum

PROTOCOL = 103
# An extension may use a PIM type number that is assigned to another variant of PIM. An example is
# 9, which is dense mode's State Refresh. The extension's messages then begin with fixed bytes,
# called a mark (see `Mark` in pimd.wire.pim.fields). This table holds the marks by PIM type. It is
# filled by pimd.layers.derived, which generates the layers of the extensions' messages.
MARKS: dict[int, set[bytes]] = {}
TYPES = {
    0: "hello",
    1: "register",
    2: "register-stop",
    3: "join-prune",
    4: "bootstrap",
    5: "assert",
    8: "candidate-rp",
}


class PIM(Packet):
    """The header of every PIM message. In a Bootstrap message, `flags=0x80` sets No-Forward."""

    name = "PIM"
    fields_desc = layout(
        BitField("version", 2, 4),
        BitEnumField("type", 0, 4, TYPES),
        XByteField("flags", 0),
        XShortField("chksum", None),
    )

    def do_build(self) -> bytes:
        with family_of(self):
            return super().do_build()

    def dissect(self, s: bytes) -> None:
        with family_of(self):
            super().dissect(s)

    def post_build(self, pkt: bytes, pay: bytes) -> bytes:
        if self.chksum is not None:
            return pkt + pay
        # The checksum of a Register (type 1) covers only its first 8 bytes.
        data, covered = pkt + pay, 8 if self.type == 1 else None
        if not in_ipv6_packet.get():
            return with_checksum(data, covered)
        # In IPv6 it also covers a pseudo-header, whose length is that of the covered bytes.
        checksum: int = in6_chksum(PROTOCOL, self.underlayer, data[:covered])  # type: ignore[no-untyped-call]
        return data[:2] + checksum.to_bytes(2) + data[4:]

    def guess_payload_class(self, payload: bytes) -> type[Packet]:
        if self.type in MARKS and not payload.startswith(tuple(MARKS[self.type])):
            return Raw  # a message of the other variant of PIM
        return super().guess_payload_class(payload)

    def do_dissect_payload(self, s: bytes) -> None:
        if s:
            super().do_dissect_payload(s)
        # A Hello without options has an empty body. Version 0 is a Null-Register's dummy header.
        elif self.type == 0 and self.version:
            self.add_payload(PIMHello(options=[]))


class PIMOption(Entry):
    """A Hello option of any type, with its value as bytes. The default type is for private use."""

    name = "PIM Hello Option"
    fields_desc = layout(
        ShortField("type", 65001),
        FieldLenField("length", None, length_of="value"),
        StrLenField("value", b"", length_from=lambda p: p.length),
    )


class PIMHoldtime(Entry):
    """The Holdtime option of a Hello, in seconds."""

    name = "PIM Holdtime"
    fields_desc = layout(
        ShortField("type", 1), ShortField("length", 2), ShortField("holdtime", 105)
    )


class PIMLANPruneDelay(Entry):
    """The LAN Prune Delay option of a Hello."""

    name = "PIM LAN Prune Delay"
    fields_desc = layout(
        ShortField("type", 2),
        ShortField("length", 4),
        BitField("tracking", 0, 1),
        BitField("propagation_delay_ms", 500, 15),
        ShortField("override_interval_ms", 2500),
    )


class PIMDRPriority(Entry):
    """The DR Priority option of a Hello."""

    name = "PIM DR Priority"
    fields_desc = layout(
        ShortField("type", 19), ShortField("length", 4), IntField("dr_priority", 1)
    )


class PIMGenerationID(Entry):
    """The Generation ID option of a Hello."""

    name = "PIM Generation ID"
    fields_desc = layout(
        ShortField("type", 20), ShortField("length", 4), XIntField("generation_id", 0)
    )


class PIMAddress(Entry):
    """An Encoded-Unicast address, as an item of a list."""

    name = "PIM Address"
    fields_desc = layout(*unicast_fields("address"))


class PIMAddressList(Entry):
    """The Address List option of a Hello, which has the sender's secondary addresses."""

    name = "PIM Address List"
    fields_desc = layout(
        ShortField("type", 24),
        FieldLenField("length", None, length_of="addresses"),
        PacketListField(
            "addresses", [], PIMAddress, length_from=lambda p: p.length, max_count=MAX_ENTRIES
        ),
    )


# The layer of each Hello option of fixed size, by its type and length.
_OPTIONS: dict[tuple[int, int], type[Packet]] = {
    (1, 2): PIMHoldtime,
    (2, 4): PIMLANPruneDelay,
    (19, 4): PIMDRPriority,
    (20, 4): PIMGenerationID,
}


def _next_option(_hello: Packet, _options: Any, _previous: Any, rest: bytes) -> type[Packet] | None:
    """Choose the layer for the next Hello option. `rest` is the bytes not yet dissected.

    An option that does not fit its usual layer, such as a list of addresses of the other family, is
    dissected as a plain `PIMOption`.
    """
    kind, length = int.from_bytes(rest[:2]), int.from_bytes(rest[2:4])
    # Type 24 is Address List. Each address in it begins with its family and its encoding.
    family, size = (IPV6_FAMILY, 2 + 16) if in_ipv6_packet.get() else (IPV4_FAMILY, 2 + 4)
    if kind == 24 and length % size == 0 and set(rest[4 : 4 + length : size]) <= {family}:
        return PIMAddressList
    return _OPTIONS.get((kind, length), PIMOption) if len(rest) >= 4 else None


class PIMHello(Packet):
    """A Hello message (RFC 7761 4.9.2)."""

    name = "PIM Hello"
    fields_desc = layout(PacketListField("options", [PIMHoldtime()], next_cls_cb=_next_option))


class PIMRegister(Packet):
    """A Register (RFC 7761 4.9.3).

    Its payload is the data packet, or only an IP header in a Null-Register. In IPv6, that header is
    followed by `PIM(version=0)`.
    """

    name = "PIM Register"
    fields_desc = layout(
        BitField("border", 0, 1), BitField("null", 0, 1), BitField("reserved", 0, 30)
    )

    def guess_payload_class(self, payload: bytes) -> type[Packet]:
        return IPv6 if payload[0] >> 4 == 6 else IP


class PIMRegisterStop(Packet):
    """A Register-Stop message (RFC 7761 4.9.4)."""

    name = "PIM Register-Stop"
    fields_desc = layout(*group_fields(), *unicast_fields("source"))


class PIMSource(Entry):
    """A joined or pruned source in a Join/Prune.

    By default it is an (S,G) entry. For (S,G,rpt), set `rpt=1`. For (*,G), set `wildcard=1` and
    `rpt=1`, and give the RP as `address`.
    """

    name = "PIM Source"
    fields_desc = layout(
        *family_fields("address"),
        BitField("reserved", 0, 5),
        BitField("sparse", 1, 1),
        BitField("wildcard", 0, 1),
        BitField("rpt", 0, 1),
        ByFamily("mask_length", (32, 128), "address"),
        AddressField("address", family="address_family"),
    )


class PIMGroupSet(Entry):
    """The joined and pruned sources of one group in a Join/Prune."""

    name = "PIM Group Set"
    fields_desc = layout(
        *group_fields(),
        FieldLenField("join_count", None, count_of="joins"),
        FieldLenField("prune_count", None, count_of="prunes"),
        entries("joins", PIMSource, "join_count"),
        entries("prunes", PIMSource, "prune_count"),
    )


class PIMJoinPrune(Packet):
    """A Join/Prune message (RFC 7761 4.9.5)."""

    name = "PIM Join/Prune"
    fields_desc = layout(
        *unicast_fields("upstream"),
        ByteField("reserved", 0),
        FieldLenField("group_count", None, count_of="groups", fmt="B"),
        ShortField("holdtime", 210),
        entries("groups", PIMGroupSet, "group_count"),
    )


class PIMAssert(Packet):
    """An Assert message (RFC 7761 4.9.6)."""

    name = "PIM Assert"
    fields_desc = layout(
        *group_fields(),
        *unicast_fields("source"),
        BitField("rpt", 0, 1),
        BitField("preference", 0, 31),
        IntField("metric", 0),
    )


class PIMBootstrapRP(Entry):
    """One RP of a group range in a Bootstrap message."""

    name = "PIM Bootstrap RP"
    fields_desc = layout(
        *unicast_fields("address"),
        ShortField("holdtime", 150),
        ByteField("priority", 192),
        ByteField("reserved", 0),
    )


class PIMBootstrapGroup(Entry):
    """A group range of a Bootstrap message, with its RPs.

    If the range's RPs are divided between several fragments, set `rp_count` to their total number.
    """

    name = "PIM Bootstrap Group Range"
    fields_desc = layout(
        *group_fields(all_groups=True),
        FieldLenField("rp_count", None, count_of="rps", fmt="B"),
        FieldLenField("fragment_rp_count", None, count_of="rps", fmt="B"),
        ShortField("reserved", 0),
        entries("rps", PIMBootstrapRP, "fragment_rp_count"),
    )


class PIMBootstrap(Packet):
    """A Bootstrap message (RFC 5059 4.1)."""

    name = "PIM Bootstrap"
    fields_desc = layout(
        XShortField("tag", 0),
        ByFamily("hash_mask_length", (30, 126), "bsr"),
        ByteField("priority", 64),
        *unicast_fields("bsr"),
        entries("groups", PIMBootstrapGroup),
    )


class PIMGroup(Entry):
    """An Encoded-Group address, as an item of a list."""

    name = "PIM Group Range"
    fields_desc = layout(*group_fields(all_groups=True))


class PIMCandidateRP(Packet):
    """A Candidate-RP-Advertisement (RFC 5059 4.2)."""

    name = "PIM Candidate-RP-Advertisement"
    fields_desc = layout(
        FieldLenField("group_count", None, count_of="groups", fmt="B"),
        ByteField("priority", 192),
        ShortField("holdtime", 150),
        *unicast_fields("address"),
        entries("groups", PIMGroup, "group_count"),
    )


dissect_first(PROTOCOL, PIM)
IPv6.payload_guess = [({"nh": PROTOCOL}, PIM), *IPv6.payload_guess]
bind_top_down(IP, PIM, proto=PROTOCOL)
bind_top_down(IPv6, PIM, nh=PROTOCOL)
bind_layers(PIM, PIMHello, type=0)
bind_layers(PIM, PIMRegister, type=1)
bind_layers(PIM, PIMRegisterStop, type=2)
bind_layers(PIM, PIMJoinPrune, type=3)
bind_layers(PIM, PIMBootstrap, type=4)
bind_layers(PIM, PIMAssert, type=5)
bind_layers(PIM, PIMCandidateRP, type=8)
