"""The messages of RP relocation: five from section 4 of the paper, and four that pimd adds.

`__init__.py` cites the paper. docs/protocol.md shows the formats.
"""

from collections.abc import Iterator
from typing import NamedTuple

from pimd.wire.address import ANY, IPV4, IPV6, Address
from pimd.wire.pim import ExtensionMessage
from pimd.wire.pim.fields import (
    Boolean,
    Count,
    EncodedGroup,
    EncodedUnicast,
    Entry,
    Enumerated,
    Field,
    Integer,
    NamedCode,
    Padding,
    PlainAddress,
    Repeated,
)
from pimd.wire.summary import Row

TITLE, FILTER_PREFIX = "RP relocation", "pimd"
CAPABILITY = 1 << 2  # the bit with which a router's Hellos say that it runs this extension

# The most addresses in each list, so that a COST_QUERY fits into an IP packet.
MAX_ADDRESSES = {IPV4: 3000, IPV6: 1000}

_NUMBER = Integer("number", 4, label="Request number")
_CANDIDATE = EncodedUnicast("candidate", label="Candidate RP")


def _milliseconds(name: str) -> Integer:
    return Integer(name, 4, layer=f"{name}_ms", filter=f"{name}_ms", label=f"{name.title()} (ms)")


class LeaseMessage(ExtensionMessage, frozen=True):
    """The format of the messages that say which router is a group's RP, and for how long.

    A lease is the right to be the RP for a limited time. Times are in milliseconds.
    """

    group: Address
    hashed: Address  # the RP that the hash function gives, which grants the leases
    rp: Address
    epoch: int  # the sequence number of the lease; the higher one wins
    old: Address = ANY  # the previous RP
    holdtime: int = 0  # the full duration of a lease
    lifetime: int = 0  # what remains of the lease; a NEW_RP with 0 only names the RP
    overlap: int = 0  # how much longer the previous RP keeps forwarding
    appoints: bool = False  # `rp` is asked to take over, and is not yet the RP
    sources: tuple[Address, ...] = ()  # the sources that the appointed RP must join

    layer = "PIMRPTerm"
    layout = (
        Integer("epoch", 4, default=1),
        _milliseconds("holdtime"),
        _milliseconds("lifetime"),
        _milliseconds("overlap"),
        Boolean("appoints"),
        Padding(),
        Count("sources", 2, layer="source_count"),
        EncodedGroup("group"),
        EncodedUnicast("hashed", layer="hashed_rp", filter="hashed_rp", label="Hashed RP"),
        EncodedUnicast("rp", label="RP"),
        EncodedUnicast("old", layer="old_rp", filter="old_rp", label="Old RP"),
        Repeated("sources", EncodedUnicast("source")),
    )
    summary = "rp", "epoch", "old", "lifetime", "appoints"


class NewRp(LeaseMessage, frozen=True):
    """Appoints the next RP, or tells a downstream router or a source's DR who the RP is."""

    name, code, title = "new-rp", 0xA2, "NEW_RP"


class IAmRp(LeaseMessage, frozen=True):
    """Asks the hashed RP to grant or renew the sender's lease."""

    name, code, title = "i-am-rp", 0xA3, "I_AM_RP"


class RpConfirm(LeaseMessage, frozen=True):
    """The hashed RP's answer to I_AM_RP. It says which router is the RP."""

    name, code, title = "rp-confirm", 0xA4, "RP_CONFIRM"


class RpAsk(LeaseMessage, frozen=True):
    """Asks the next hop toward the named RP for that RP's lease, and for its later changes."""

    name, code, title = "rp-ask", 0xA5, "RP Ask"


class CostQuery(ExtensionMessage, frozen=True):
    """Asks a candidate RP what the group's tree would cost if it were the RP."""

    name, code, title = "cost-query", 0xA0, "COST_QUERY"

    group: Address
    number: int  # identifies the query; its reply and its RP Traces repeat the number
    paper: bool  # estimate the cost by the paper's equations 1 to 3, and not from the real tree
    by_route: bool  # a link costs its route metric, and not 1
    sources: tuple[Address, ...]
    members: tuple[Address, ...]  # the routers that have members
    others: tuple[Address, ...]  # routers that must be able to reach the new RP, but add no cost

    layout = (
        _NUMBER,
        Boolean("paper", label="By equations 1 to 3"),
        Boolean("by_route", label="By route metrics"),
        Count("sources", 2, layer="source_count"),
        Count("members", 2, layer="member_count"),
        Count("others", 2, layer="other_count"),
        EncodedGroup("group"),
        Repeated("sources", EncodedUnicast("source")),
        Repeated("members", EncodedUnicast("member", label="Member's router")),
        Repeated("others", EncodedUnicast("other", label="Other router")),
    )

    @classmethod
    def summarize(cls, row: Row) -> Iterator[str]:
        yield row["group"]
        yield f"{len(row['sources'])} sources, {len(row['members'])} members"


class _Cost(Integer, frozen=True):
    """A cost in 64 bits. Twice the cost is sent, because the paper's estimate can end in .5.

    None (no cost is known) is sent as all ones. Any value with the top bit set is read as None.
    """

    def to_wire(self, value: float | None) -> int:
        return 2**64 - 1 if value is None else min(round(2 * value), 2**63)

    def from_wire(self, number: int) -> float | None:
        return None if number >= 2**63 else number / 2


class CostReply(ExtensionMessage, frozen=True):
    """A candidate RP's answer to a COST_QUERY."""

    name, code, title = "cost-reply", 0xA1, "COST_REPLY"

    group: Address
    number: int
    candidate: Address
    cost: float | None  # None if some path has a router without the extension

    layout = (
        _NUMBER,
        _Cost("cost", 8, layer="halves", filter="halves", label="Cost (halves)"),
        EncodedGroup("group"),
        _CANDIDATE,
    )
    summary = "candidate", "cost"


def _census_layout(blocked: Boolean, address: EncodedUnicast) -> tuple[Field, ...]:
    return _NUMBER, blocked, Padding(size=3), EncodedGroup("group"), address


class _CensusMessage(ExtensionMessage, frozen=True):
    """The format of RP Census and RP Report. Wireshark names their fields differently."""

    group: Address
    number: int
    address: Address
    blocked: bool = False

    layer = "PIMRPRoll"
    summary = "address", "blocked"


class RpCensus(_CensusMessage, frozen=True):
    """Goes down the shared tree of the RP at `address`, and asks for RP Reports."""

    name, code, title = "rp-census", 0xA6, "RP Census"
    layout = _census_layout(Boolean("blocked", filter=None), EncodedUnicast("address", filter="rp"))


class RpReport(_CensusMessage, frozen=True):
    """Tells the RP that the router at `address` has members.

    With `blocked`, it says instead that the router at `address` lacks the extension.
    """

    name, code, title = "rp-report", 0xA7, "RP Report"
    layout = _census_layout(
        Boolean("blocked", label="Lacks the extension"), EncodedUnicast("address")
    )


class Hop(NamedTuple):
    """What each router adds to an RP Trace."""

    router: Address
    link: Address  # the subnet toward the next hop; ANY at the last hop
    metric: int  # the metric of this router's route to the target


class TraceState(NamedCode):
    """How far an RP Trace has come."""

    WALKING = 0  # on its way to the target
    ARRIVED = 1  # it has reached the target
    BLOCKED = 2  # a next hop is missing, lacks the extension, or is beyond a boundary


class _TraceStateField(Enumerated, frozen=True):
    def to_json(self, value: int) -> str | None:
        """Show an unknown state as blocked, because a router treats it so."""
        return super().to_json(min(value, TraceState.BLOCKED))


_HOP = Entry(
    Hop,
    PlainAddress("router"),
    PlainAddress("link", layer="subnet", filter="subnet"),
    Integer("metric", 4, label="Route metric"),
    layer="PIMRPHop",
    title="RP Trace Hop",
)


class RpTrace(ExtensionMessage, frozen=True):
    """Records the RPF path from `start` to `target`, and then returns to the candidate RP."""

    name, code, title = "rp-trace", 0xA8, "RP Trace"

    group: Address
    number: int
    candidate: Address
    start: Address
    target: Address
    state: int = TraceState.WALKING
    hops: tuple[Hop, ...] = ()

    layer = "PIMRPTrace"
    layout = (
        _NUMBER,
        _TraceStateField("state", codes=TraceState),
        Count("hops", 1, layer="hop_count"),
        Padding(size=2),
        EncodedGroup("group"),
        _CANDIDATE,
        EncodedUnicast("start"),
        EncodedUnicast("target"),
        Repeated("hops", _HOP),
    )
    summary = "candidate", "start", "target", "state"


MESSAGES = (CostQuery, CostReply, NewRp, IAmRp, RpConfirm, RpAsk, RpCensus, RpReport, RpTrace)
