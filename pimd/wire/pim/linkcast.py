"""Linkcast's control messages, each for many groups of one source. docs/protocol.md draws them."""

import struct
from typing import NamedTuple, Self

from pimd.wire.address import Address
from pimd.wire.pim import encoded
from pimd.wire.pim.messages import Extended

MOST_HOPS = 64
MOST_GROUPS = 150  # so that a message with the most hops still fits Ethernet

_HEAD = struct.Struct("!IHBx")
_HOP = struct.Struct("!IIBBH")


class Hop(NamedTuple):
    """What a router adds, from the receiver's on."""

    router: Address  # its highest
    address: Address  # of its interface toward the source
    incoming: int  # the ID of the link by which the message came; 0 at the receiver's router
    outgoing: int
    mtu: int  # of the outgoing link


class Control(Extended, frozen=True):
    source: Address
    groups: tuple[Address, ...]
    holdtime: int = 0  # milliseconds
    hops: tuple[Hop, ...] = ()

    def body(self) -> bytes:
        head = _HEAD.pack(self.holdtime, len(self.groups), len(self.hops))
        groups = struct.pack(f"!{len(self.groups)}I", *self.groups)
        hops = b"".join(_HOP.pack(*hop) for hop in self.hops)
        return head + encoded.unicast(self.source) + groups + hops

    @classmethod
    def read(cls, body: bytes) -> Self:
        holdtime, count, length = _HEAD.unpack_from(body)
        at = _HEAD.size + encoded.UNICAST.size
        groups = struct.unpack_from(f"!{count}I", body, at)
        hops = (_HOP.unpack_from(body, at + 4 * count + n * _HOP.size) for n in range(length))
        source = encoded.read_unicast(body, _HEAD.size)
        return cls(source, groups, holdtime, tuple(Hop(*hop) for hop in hops))


class Join(Control, frozen=True):
    name, code = "linkcast-join", 0xC0


class Leave(Control, frozen=True):
    name, code = "linkcast-leave", 0xC1


class Accept(Control, frozen=True):
    """Back along the hops of its Join, of which it keeps those still ahead."""

    name, code = "linkcast-accept", 0xC2


class Refuse(Control, frozen=True):
    """Likewise. The receiver's router is to use ordinary SSM."""

    name, code = "linkcast-refuse", 0xC3


KINDS = (Join, Leave, Accept, Refuse)
