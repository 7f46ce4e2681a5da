"""The scapy layer of Linkcast's data header: `IP() / Linkcast(code=b"\\x01") / UDP()`.

The layer can also follow `IPv6()`.
"""

from typing import Any, ClassVar

from scapy.fields import (
    BitEnumField,
    BitField,
    ByteField,
    FieldLenField,
    ShortField,
    StrLenField,
)
from scapy.layers.inet import IP, UDP
from scapy.layers.inet6 import IPv6
from scapy.packet import Packet, bind_layers


class Linkcast(Packet):
    """The header that `encapsulation.Header` describes."""

    name = "Linkcast"
    fields_desc: ClassVar[list[Any]] = [
        BitEnumField("coding", 0, 2, {0: "sbm", 1: "dbm", 2: "preorder"}),
        BitField("member", 0, 1),  # only in DBM: whether the first link ends at a member
        # Despite its name, this bit is in use: it is `Header.has_origin`. If it is set, the last
        # byte of `code` is the station number of the source's router.
        BitField("reserved", 0, 1),
        BitField("words", 5, 4),  # the original IPv4 header's length in 32-bit words; 5 in IPv6
        ByteField("protocol", 0),
        ByteField("pointer", 0),  # the offset in `code`, in bytes, of the link being crossed
        FieldLenField("size", None, length_of="code", fmt="B"),
        ByteField("sender", 0),  # the station number of the router that sends on this link
        ByteField("receiver", 0),  # the station number of the router that is to receive
        ShortField("fragment", 0),
        StrLenField("code", b"", length_from=lambda header: header.size),
    ]


bind_layers(IP, Linkcast, proto=253)
bind_layers(IPv6, Linkcast, nh=253)
bind_layers(Linkcast, UDP, protocol=17)

LAYERS = (Linkcast,)
