"""The messages that flood link state and measure a link's delay. docs/protocol.md shows them."""

from collections.abc import Iterator

from msgspec import Struct

from pimd.extensions.advert import ADVERT, Advert
from pimd.wire.address import IPV4, Address, Family
from pimd.wire.pim import ExtensionMessage
from pimd.wire.pim.fields import (
    Entry,
    Integer,
    Length,
    Nested,
    PlainAddress,
    Repeated,
)
from pimd.wire.summary import Row, named

# The bit with which a router's Hellos say that it floods link state, but takes no reservations.
CAPABILITY = 1 << 5
FILTER_PREFIX = "pimd"  # in Wireshark, the fields are named like `pimd.sequence`

_SEQUENCE = Integer("sequence", 4, default=1, label="Sequence number")


class LinkState(Struct, frozen=True):
    """One version of a link's advertisement."""

    sequence: int
    lifetime: int  # the seconds until it expires
    advert: Advert

    def encode(self, family: Family = IPV4) -> bytes:
        return _STATE.write_in(family, self)


_STATE = Entry(
    LinkState,
    _SEQUENCE,
    Integer("lifetime", 2, default=1000, label="Lifetime (s)"),
    Length("advert", 2, layer="length"),
    Nested("advert", ADVERT, prefix=""),
    layer="PIMLink",
)
_ACKNOWLEDGED = Entry(
    tuple,
    PlainAddress("router"),
    PlainAddress("address"),
    _SEQUENCE,
    layer="PIMLinkAcked",
    title="Acknowledged Link",
)


class LinkStateUpdate(ExtensionMessage, frozen=True):
    """Floods link states to a neighbour."""

    name, code = "link-state", 0xB0

    states: tuple[LinkState, ...]

    layout = (Repeated("states", _STATE),)

    @classmethod
    def summarize(cls, row: Row) -> Iterator[str]:
        for state in row["states"]:
            fields = named(state["advert"] | state, "router", "address", "available", "sequence")
            yield f"[{', '.join(fields)}]"


class LinkStateAck(ExtensionMessage, frozen=True):
    """Acknowledges link states, so that the neighbour stops sending them."""

    name, code = "link-state-ack", 0xB1

    states: tuple[tuple[Address, Address, int], ...]  # router ID, interface ID, sequence number

    layout = (Repeated("states", _ACKNOWLEDGED),)


class LinkProbe(ExtensionMessage, frozen=True):
    """Asks a neighbour for a Link Echo, to measure the round-trip time."""

    name, code = "link-probe", 0xB2

    token: int  # a random number that matches the echo to its probe

    layout = (Integer("token", 4, hex=True),)


class LinkEcho(LinkProbe, frozen=True):
    """Returns the token of a Link Probe."""

    name, code = "link-echo", 0xB3


MESSAGES = (LinkStateUpdate, LinkStateAck, LinkProbe, LinkEcho)
