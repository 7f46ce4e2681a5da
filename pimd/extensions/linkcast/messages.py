"""Linkcast's control messages (Bag-Mohammadi et al., section 3.2).

docs/protocol.md draws their formats. This package's __init__.py has the paper's title.
"""

from collections.abc import Iterator
from typing import NamedTuple

from pimd.wire.address import Address
from pimd.wire.pim import ExtensionMessage, HelloOption
from pimd.wire.pim.fields import (
    Count,
    EncodedUnicast,
    Entry,
    Integer,
    PlainAddress,
    Repeated,
)
from pimd.wire.summary import Row

# Names for Wireshark; see pimd/extensions/catalog.py.
TITLE, FILTER_PREFIX = "Linkcast", "pimd"
CAPABILITY = 1 << 4  # the bit with which a router's Hellos say that it runs this extension
# The Hello option that holds the router's station number, which identifies it on the link.
STATION = 65102
HELLO_OPTIONS = (HelloOption(STATION, Integer("station", 4)),)

MAX_HOPS = 64  # this and the next two limits are for one message
MAX_GROUPS = 150  # so that a message with MAX_HOPS hops still fits Ethernet
# IPv6 lists fewer groups, so that a message needs no fragments on a path of up to 18 hops.
IPV6_GROUPS = 32


class Hop(NamedTuple):
    """What each router adds to a Join or a Leave, beginning with the receiver's router."""

    router: Address  # the router's ID, which is one of its addresses
    address: Address  # of its interface toward the source; never a link-local one
    incoming: int  # the ID of the link by which the message came; 0 at the receiver's router
    outgoing: int  # the ID of the link toward the source
    mtu: int  # of the outgoing link


_HOP = Entry(
    Hop,
    PlainAddress("router"),
    PlainAddress("address"),
    Integer("incoming", 1, label="Incoming link"),
    Integer("outgoing", 1, label="Outgoing link"),
    Integer("mtu", 2, default=1500, label="MTU"),
    layer="PIMLinkcastHop",
)


class LinkcastMessage(ExtensionMessage, frozen=True):
    """The format of all five messages. One message covers many groups of one source."""

    source: Address
    groups: tuple[Address, ...]
    holdtime: int = 0  # milliseconds
    hops: tuple[Hop, ...] = ()
    # In a Join or a Leave, the receiver's router counts the changes of its path here, so that the
    # source's router can recognise a late message from an older path. After 255 comes 1. The value
    # is 0 if a router on the path does not support this field and the Rejoin.
    sequence: int = 0

    layer = "PIMLinkcast"
    layout = (
        Integer(
            "holdtime",
            4,
            default=7000,
            layer="holdtime_ms",
            filter="holdtime_ms",
            label="Holdtime (ms)",
        ),
        Count("groups", 2, layer="group_count"),
        Count("hops", 1, layer="hop_count"),
        Integer("sequence", 1, filter=None),
        EncodedUnicast("source"),
        Repeated("groups", PlainAddress("group")),
        Repeated("hops", _HOP),
    )

    @classmethod
    def summarize(cls, row: Row) -> Iterator[str]:
        yield f"({row['source']}, {' '.join(row['groups'])})"
        yield from (f"by {hop['router']}" for hop in row["hops"])


class Join(LinkcastMessage, frozen=True):
    """Adds the receiver's router to the trees. It goes hop by hop to the source's router."""

    name, code = "linkcast-join", 0xC0


class Leave(LinkcastMessage, frozen=True):
    """Removes the receiver's router from the trees. It travels like a Join."""

    name, code = "linkcast-leave", 0xC1


class Accept(LinkcastMessage, frozen=True):
    """Answers a Join. It returns along the Join's hops, and each router removes its hop."""

    name, code = "linkcast-accept", 0xC2


class Refuse(LinkcastMessage, frozen=True):
    """Tells the receiver's router to use ordinary SSM. It travels like an Accept."""

    name, code = "linkcast-refuse", 0xC3


class Rejoin(LinkcastMessage, frozen=True):
    """Asks the receivers' routers downstream for Joins at once, because a route has changed.

    It lists no groups. Each router adds a hop, so that the message cannot circle in a routing loop.
    """

    name, code = "linkcast-rejoin", 0xC4


MESSAGES = (Join, Leave, Accept, Refuse, Rejoin)
