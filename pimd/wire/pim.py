"""PIMv2 messages (RFC 7761 4.9)."""

from typing import ClassVar

from msgspec import Struct

from pimd.wire.address import Address

PROTOCOL = 103
FOREVER = 0xFFFF  # a holdtime that never runs out


class Message(Struct, frozen=True):
    name: ClassVar[str]  # what counters, events and `pimd decode` call it


class LanPruneDelay(Struct, frozen=True):
    tracking: bool
    propagation_delay_ms: int
    override_interval_ms: int


class Hello(Message, frozen=True):
    name = "hello"

    holdtime: int | None = None
    lan_prune_delay: LanPruneDelay | None = None
    dr_priority: int | None = None
    generation_id: int | None = None
    addresses: tuple[Address, ...] = ()
    options: tuple[tuple[int, bytes], ...] = ()  # every other option, as (type, value)


class Register(Message, frozen=True):
    name = "register"

    packet: bytes  # a whole IP packet, or just a header in a Null-Register
    null: bool = False
    border: bool = False


class RegisterStop(Message, frozen=True):
    name = "register-stop"

    group: Address
    source: Address


class Source(Struct, frozen=True, gc=False):
    """An entry of a group set: (S,G), (S,G,rpt), or (*,G) with the RP as its address."""

    address: Address
    wildcard: bool = False
    rpt: bool = False


class GroupSet(Struct, frozen=True):
    group: Address
    joins: tuple[Source, ...] = ()
    prunes: tuple[Source, ...] = ()


class JoinPrune(Message, frozen=True):
    name = "join-prune"

    upstream: Address
    holdtime: int
    groups: tuple[GroupSet, ...]


class Assert(Message, frozen=True):
    name = "assert"

    group: Address
    source: Address
    rpt: bool
    preference: int
    metric: int


class Unknown(Message, frozen=True):
    """A message with a good checksum, of a type that only an extension could know."""

    name = "unknown"

    type: int
    flags: int  # byte 1 of the header
    body: bytes
