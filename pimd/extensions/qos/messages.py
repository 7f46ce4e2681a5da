"""The QoS Join, the QoS Confirm and the Join-NACK (Kato et al., sections 3.1 and 3.2).

`__init__.py` cites that paper. docs/protocol.md draws the formats. Rates are in bit/s.
"""

from pimd.extensions.nack import NackReason
from pimd.wire.address import Address
from pimd.wire.pim import ExtensionMessage, HelloOption
from pimd.wire.pim.fields import (
    Count,
    EncodedGroup,
    EncodedUnicast,
    Enumerated,
    Integer,
    Padding,
    Repeated,
)

TITLE, FILTER_PREFIX = "QoS Join and link state", "pimd"
CAPABILITY = 1 << 0  # the bit with which a router's Hellos say that it runs this extension
DOMAIN = 65101  # the Hello option that holds `qos.domain`
HELLO_OPTIONS = (HelloOption(DOMAIN, Integer("domain", 4)),)

MAX_HOPS = 255  # the limit for each list of addresses, because its length is sent in one byte

_NUMBER = Integer("number", 4, label="Request number")
_RATE = Integer("rate", 8, label="Rate (bit/s)")


class QosJoin(ExtensionMessage, frozen=True):
    """Asks the upstream router to reserve `rate` on the link between us. Rate 0 releases it."""

    name, code, title = "qos-join", 0x80, "QoS Join"

    number: int  # of this request; the answer repeats it
    group: Address
    source: Address
    rate: int
    holdtime: int = 0  # seconds for which the reservation lasts without a refresh
    route: tuple[Address, ...] = ()  # the further hops toward the source, as in `route_search`
    trail: tuple[Address, ...] = ()  # the IDs of the routers that the request has passed

    layout = (
        _NUMBER,
        Integer("holdtime", 2, default=40, label="Holdtime (s)"),
        Count("route"),
        Count("trail"),
        _RATE,
        EncodedGroup("group"),
        EncodedUnicast("source"),
        Repeated(
            "route", EncodedUnicast("route", label="Next hop toward the source"), layer="hops"
        ),
        Repeated("trail", EncodedUnicast("trail", label="Has come by router")),
    )
    summary = "rate", "holdtime", "number", "route", "trail"


class QosConfirm(ExtensionMessage, frozen=True):
    """Confirms that the rate is reserved on the whole path from the source's router."""

    name, code, title = "qos-confirm", 0x81, "QoS Confirm"

    number: int
    group: Address
    source: Address
    rate: int
    path: tuple[Address, ...] = ()  # router IDs, from the source's router to this message's sender

    layout = (
        _NUMBER,
        Padding(size=2, filter="holdtime"),
        Count("path"),
        Padding(),
        _RATE,
        EncodedGroup("group"),
        EncodedUnicast("source"),
        Repeated("path", EncodedUnicast("path", label="Reserved from router")),
    )
    summary = "rate", "number", "path"


class JoinNack(ExtensionMessage, frozen=True):
    """Refuses a QoS Join, or ends a reservation that was confirmed."""

    name, code, title = "join-nack", 0x90, "Join-NACK"

    number: int
    group: Address
    source: Address
    reason: int  # a NackReason
    link: Address  # the link to avoid, by its upstream interface's ID; or a border router's ID
    held: int = 0  # the rate that is still reserved, when an increase is refused

    layout = (
        _NUMBER,
        Enumerated("reason", codes=NackReason, default=NackReason.NO_BANDWIDTH),
        Padding(size=3),
        Integer("held", 8, label="Still reserved (bit/s)"),
        EncodedGroup("group"),
        EncodedUnicast("source"),
        EncodedUnicast("link", label="Link to avoid"),
    )
    summary = "reason", "link", "held", "number"


MESSAGES = (QosJoin, QosConfirm, JoinNack)
