"""PIMv2 messages (RFC 7761 4.9, RFC 5059 4)."""

from typing import ClassVar

from msgspec import Struct

from pimd.wire.address import IPV4, Address, Family, Prefix, scope_prefix

PROTOCOL = 103
FOREVER = 0xFFFF  # Holdtimes are in seconds. This one never expires.


class Message(Struct, frozen=True):
    """The base class of PIM messages."""

    name: ClassVar[str]  # the message's name in counters, events and `pimd decode`


class LanPruneDelay(Struct, frozen=True):
    """The LAN Prune Delay option of a Hello (RFC 7761 4.9.2)."""

    tracking: bool  # the T bit: the router can disable Join suppression
    propagation_delay_ms: int
    override_interval_ms: int


class Hello(Message, frozen=True):
    """A Hello message (RFC 7761 4.9.2)."""

    name = "hello"

    holdtime: int | None = None
    lan_prune_delay: LanPruneDelay | None = None
    dr_priority: int | None = None
    generation_id: int | None = None
    addresses: tuple[Address, ...] = ()  # the Address List option: the secondary addresses
    options: tuple[tuple[int, bytes], ...] = ()  # every other option, as (type, value)


class Register(Message, frozen=True):
    """A Register or Null-Register message (RFC 7761 4.9.3)."""

    name = "register"

    packet: bytes  # a whole IP packet, or just a header in a Null-Register
    null: bool = False  # the N bit, which makes it a Null-Register
    border: bool = False  # the B bit, which RFC 7761 has deprecated


class RegisterStop(Message, frozen=True):
    """A Register-Stop message (RFC 7761 4.9.4)."""

    name = "register-stop"

    group: Address
    source: Address


class Source(Struct, frozen=True, gc=False):
    """One joined or pruned entry in a Join/Prune.

    (S,G) has neither flag, and (S,G,rpt) has `rpt`. (*,G) has both flags, and the RP's address.
    """

    address: Address
    wildcard: bool = False
    rpt: bool = False


class GroupSet(Struct, frozen=True):
    """The joined and pruned sources of one group in a Join/Prune (RFC 7761 4.9.5.1)."""

    group: Address
    joins: tuple[Source, ...] = ()
    prunes: tuple[Source, ...] = ()


class JoinPrune(Message, frozen=True):
    """A Join/Prune message (RFC 7761 4.9.5)."""

    name = "join-prune"

    upstream: Address  # the Upstream Neighbor Address: the router that must act on the message
    holdtime: int
    groups: tuple[GroupSet, ...]
    # The number of received entries that were skipped because they are not for sparse mode.
    # This is not a field on the wire.
    skipped: int = 0


class Assert(Message, frozen=True):
    """An Assert message (RFC 7761 4.9.6)."""

    name = "assert"

    group: Address
    source: Address
    rpt: bool
    preference: int
    metric: int


class GroupRange(Struct, frozen=True):
    """An Encoded-Group address in a BSR message: a range of groups and its flags."""

    prefix: Prefix
    bidir: bool = False  # the range is for Bidirectional PIM (RFC 5015)
    scope: bool = False  # the Admin Scope Zone bit


class BootstrapRp(Struct, frozen=True):
    """One RP of a group range in a Bootstrap message."""

    address: Address
    holdtime: int
    priority: int  # lower is better


class BootstrapGroup(Struct, frozen=True):
    """One group range of a Bootstrap message, with its RPs."""

    range: GroupRange
    rp_count: int  # the number of the range's RPs in all fragments together
    rps: tuple[BootstrapRp, ...] = ()  # the RPs that are in this fragment


class Bootstrap(Message, frozen=True):
    """A Bootstrap message (RFC 5059 4.1), or one of the fragments that a long one is split into."""

    name = "bootstrap"

    bsr: Address
    priority: int  # higher is better
    hash_mask_length: int
    tag: int  # the Fragment Tag, which is the same in all fragments of one message
    groups: tuple[BootstrapGroup, ...] = ()
    no_forward: bool = False

    @property
    def scope(self) -> Prefix | None:
        """The message's admin-scope zone, or None if it is not scoped (RFC 5059 3.1).

        An IPv6 zone has all groups with one value in the address's scope field. It is returned as a
        prefix whose flag bits are zero, such as ff05::/16 for scope 5.
        """
        if not (self.groups and self.groups[0].range.scope):
            return None
        first = self.groups[0].range.prefix
        return first if first.scope is None else scope_prefix(first.scope)


class CandidateRp(Message, frozen=True):
    """A Candidate-RP-Advertisement (RFC 5059 4.2)."""

    name = "candidate-rp"

    address: Address
    priority: int  # lower is better
    holdtime: int
    groups: tuple[GroupRange, ...]


class Unknown(Message, frozen=True):
    """A message with a correct checksum, but of a type that the core does not know.

    An extension may be able to decode it.
    """

    name = "unknown"

    type: int
    flags: int  # the second byte of the PIM header
    body: bytes
    family: Family = IPV4  # the IP version of its packet, and so of the addresses in `body`


NAMES = tuple(
    kind.name for kind in (Hello, Register, RegisterStop, JoinPrune, Bootstrap, Assert, CandidateRp)
)
