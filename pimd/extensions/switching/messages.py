"""The six Switch messages (Filali and Dabbous, section 5.2), the Path Probe and the Path Echo.

docs/protocol.md draws their formats, and docs/switching.md shows their use. Like the paper, pimd
sends Switch messages as PIM type 9, which IANA has since given to dense mode's State Refresh. A
State Refresh begins with an encoded group, and a Switch message begins with a private address
family (`MARK`), so neither can be mistaken for the other.
"""

from collections.abc import Iterator
from enum import IntFlag
from math import inf
from typing import NamedTuple

from pimd.wire.address import Address
from pimd.wire.pim import ExtensionMessage
from pimd.wire.pim.fields import (
    Boolean,
    Count,
    EncodedGroup,
    EncodedUnicast,
    Entry,
    Enumerated,
    Flags,
    Integer,
    Mark,
    NamedCode,
    Nested,
    Padding,
    PlainAddress,
    Quantity,
    Repeated,
)
from pimd.wire.summary import Row, flow, named

TITLE, FILTER_PREFIX = "Coordinated switching", "pimd"
CAPABILITY = 1 << 1  # this extension's bit in the Hello option Capabilities

SWITCH_TYPE = 9
MARK = b"\xfbS"


class Quality(NamedTuple):
    """A flow's measured quality, or the worst that a receiver accepts. The defaults accept any."""

    delay: float = inf  # seconds
    loss: float = 1.0  # a fraction
    rate: float = 0.0  # bits a second


class Flag(IntFlag):
    """The flags of a Switch message."""

    BACK = 1  # the switch is back to the shared tree
    FOR_RP = 2  # the RP has invited the switch; a Coordination with this flag is the invitation
    CONSENT = 4  # a switching point asks the routers that its own Join would move
    MAJORITY = 8  # all answers are counted, so the first Refuse does not end the Coordination
    MEASURED = 16  # the message holds measured values
    UNDO = 32  # a switch has harmed the requester, and is to be reversed
    NOTICE = 64  # this Nack withdraws an earlier Ack, because that switch has been undone


class RefusalReason(NamedCode):
    """The reason in a Switch Refuse or a Switch Nack."""

    DELAY = 1
    RATE = 2
    LOSS = 3
    NO_GAIN = 4
    NO_SWITCHING_POINT = 5
    NO_MEASUREMENT = 6
    HOLD_DOWN = 7
    OTHERS_ON_SPT = 8
    NO_ANSWER = 9
    BUSY = 10
    TIMEOUT = 11


_QUALITY = Entry(
    Quality,
    Quantity("delay", 4, scale=1e6, infinite=True, default=2**32 - 1, label="delay (microseconds)"),
    Quantity("loss", 4, scale=1e6, maximum=1, default=10**6, label="loss (millionths)"),
    Quantity("rate", 8, label="rate (bit/s)"),
)
_FLAG_LABELS: dict[int, str] = {
    Flag.BACK: "Back to the shared tree",
    Flag.FOR_RP: "For the RP",
    Flag.MAJORITY: "Majority rule",
}
_REASON_LABELS: dict[int, str] = {
    RefusalReason.HOLD_DOWN: "hold-down",
    RefusalReason.OTHERS_ON_SPT: "others on the SPT",
}


class Switch(ExtensionMessage, frozen=True):
    """The format of all six Switch messages.

    The upper four bits of `code`, the PIM header's second byte, say which message it is.
    """

    requester: Address
    number: int  # together with the requester, it identifies one exchange
    group: Address
    source: Address
    flags: int = 0
    reason: int = 0  # a RefusalReason
    accepts: int = 0  # the number of receivers' routers that accept
    refuses: int = 0
    offered: float = 0  # the source's rate, in bits a second
    # The lowest reservable bandwidth of the links that the message has crossed, in bits a second.
    headroom: float = inf
    # In a Request, the next two are what the requester gets now and what it requires. In a
    # Coordination, they are what the switching point gets now and would get after the switch.
    current: Quality = Quality()
    other: Quality = Quality()

    type, layer = SWITCH_TYPE, "PIMSwitch"
    layout = (
        Mark(value=MARK),
        Flags(
            "flags", bits=Flag, labels=_FLAG_LABELS, layer="options", filter="switch", label="Flags"
        ),
        Enumerated(
            "reason",
            codes=RefusalReason,
            optional=True,
            labels=_REASON_LABELS,
            filter="objection",
            label="Reason",
        ),
        PlainAddress("requester"),
        Integer("number", 4, label="Request number"),
        Quantity("accepts", 2),
        Quantity("refuses", 2),
        Quantity("offered", 8, label="Source's rate (bit/s)"),
        Quantity("headroom", 8, infinite=True, default=2**64 - 1, label="Headroom (bit/s)"),
        Nested("current", _QUALITY, label="Present"),
        Nested("other", _QUALITY, label="Required or expected"),
        EncodedGroup("group"),
        EncodedUnicast("source"),
    )

    @classmethod
    def summarize(cls, row: Row) -> Iterator[str]:
        yield flow(row)
        yield from row["flags"]
        yield from named(row, "requester", "number", "reason")
        if row["accepts"] or row["refuses"]:
            yield from named(row, "accepts", "refuses")


class Request(Switch, frozen=True):
    """A receiver's router asks its switching point (SP) for a switch."""

    name, code = "switch-request", 0x00


class Coordination(Switch, frozen=True):
    """The switching point asks the routers that the switch would move."""

    name, code = "switch-coordination", 0x10


class Accept(Switch, frozen=True):
    """Agrees to a Coordination."""

    name, code = "switch-accept", 0x20


class Refuse(Switch, frozen=True):
    """Objects to a Coordination."""

    name, code = "switch-refuse", 0x30


class Ack(Switch, frozen=True):
    """Grants a Request."""

    name, code = "switch-ack", 0x40


class Nack(Switch, frozen=True):
    """Denies a Request."""

    name, code = "switch-nack", 0x50


class PathProbe(ExtensionMessage, frozen=True):
    """Goes hop by hop to the source's router, along the data's present path or along the SPT."""

    name, code = "path-probe", 0xD0

    token: int  # a random number, which the echo repeats
    group: Address
    source: Address
    # Follow the SPT. In a periodic probe, it instead announces that a Request is about to follow.
    spt: bool = False
    hops: int = 0  # the hops that it has travelled; in a periodic probe, 1 if it is repeated
    periodic: bool = False  # routers may merge it with other probes; see periodic_probes.py

    layout = (
        Integer("token", 4, hex=True),
        Boolean("spt", label="Along the source's tree"),
        Integer("hops", 1),
        Boolean("periodic"),
        Padding(),
        EncodedGroup("group"),
        EncodedUnicast("source"),
    )
    summary = "token", "spt", "hops"


class PathEcho(ExtensionMessage, frozen=True):
    """Returns along a Path Probe's path, with the counters and the clock of the source's router."""

    name, code = "path-echo", 0xD1

    token: int
    group: Address
    source: Address
    packets: int  # of this flow, counted at the source's router
    octets: int
    clock: int  # microseconds, from any origin
    moves_others: bool = False  # a Join along this path would take some router off the shared tree
    route: tuple[Address, ...] = ()  # the sending interface of each link so far
    periodic: bool = False
    correction: int = 0  # microseconds; the round trip is the time since the probe plus this

    layout = (
        Integer("token", 4, hex=True),
        Boolean("moves_others", label="A Join this way would move others"),
        Count("route", 1, layer="via_count"),
        Boolean("periodic"),
        Padding(),
        Integer("packets", 8, label="Packets counted"),
        Integer("octets", 8, label="Octets counted"),
        Integer("clock", 8, label="Clock (microseconds)"),
        Quantity("correction", 4, signed=True, label="Round-trip correction (microseconds)"),
        EncodedGroup("group"),
        EncodedUnicast("source"),
        Repeated("route", EncodedUnicast("via", label="Has left by"), layer="via"),
    )
    summary = "token", "packets", "moves_others"


SWITCH_MESSAGES = (Request, Coordination, Accept, Refuse, Ack, Nack)
PROBE_MESSAGES = (PathProbe, PathEcho)
MESSAGES = SWITCH_MESSAGES + PROBE_MESSAGES
