"""The types that describe an IP packet of either family."""

from typing import NamedTuple

from msgspec import Struct

from pimd.wire.address import Address

MAX_SIZE = 0xFFFF  # of a whole IPv4 packet, and of an IPv6 packet's payload
UDP, ICMPV6, PIM = 17, 58, 103  # protocol numbers
DONT_FRAGMENT, MORE_FRAGMENTS, OFFSET = 0x4000, 0x2000, 0x1FFF  # the parts of `Header.fragment`


class Packet(Struct, frozen=True):
    """A decoded packet. In IPv6, `ttl` is the Hop Limit and `tos` is the Traffic Class."""

    source: Address
    destination: Address
    protocol: int
    ttl: int = 1
    tos: int = 0
    payload: bytes = b""
    router_alert: bool = False
    identification: int = 0  # IPv4 only
    dont_fragment: bool = False  # IPv4 only


class Header(NamedTuple):
    """The fields of an IP header. The rest of the packet may be missing.

    An IPv6 header is described in IPv4's terms. `protocol` is the type of what follows its
    extension headers. `identification` and `fragment` come from the Fragment header. A packet
    without a Fragment header is described with the flag Don't Fragment, and with zeros otherwise.
    """

    size: int  # of the header with its options or extension headers, in bytes
    tos: int
    length: int  # of the whole packet
    identification: int
    fragment: int  # the flags and the offset, as in IPv4's header
    ttl: int
    protocol: int
    source: Address
    destination: Address

    @property
    def offset(self) -> int:
        """The fragment offset in bytes."""
        return (self.fragment & OFFSET) * 8

    @property
    def more_fragments(self) -> bool:
        return bool(self.fragment & MORE_FRAGMENTS)

    @property
    def dont_fragment(self) -> bool:
        return bool(self.fragment & DONT_FRAGMENT)

    @property
    def is_fragment(self) -> bool:
        return bool(self.fragment & (MORE_FRAGMENTS | OFFSET))
