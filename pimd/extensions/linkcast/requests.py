"""What Linkcast asks of its forwarding plane."""

from typing import NamedTuple, TypeAlias

from pimd.core.io import DriverRequest
from pimd.extensions.linkcast.encapsulation import Header
from pimd.wire.address import Address


class LinkcastRequest(DriverRequest, frozen=True):
    driver = "pimd.extensions.linkcast.linux.driver"


class VirtualLink(NamedTuple):
    number: int  # its ID in a tree's code
    interface: int
    near: int  # our station number on the link
    far: int  # the neighbour's
    mtu: int


class VirtualLinks(LinkcastRequest, frozen=True):
    """All the virtual links, in place of the earlier ones. None ends Linkcast's forwarding."""

    links: tuple[VirtualLink, ...] | None


class Encapsulate(LinkcastRequest, frozen=True):
    """Send a copy of a source's packets under each Linkcast header. Without `iif`, stop that."""

    source: Address
    group: Address
    iif: int = 0
    headers: tuple[tuple[int, Header], ...] = ()  # each with its first link
    room: int = 0  # a packet of more bytes is fragmented first


class Decapsulate(LinkcastRequest, frozen=True):
    """The outgoing interfaces of a flow whose Linkcast header makes this router a member."""

    source: Address
    group: Address
    oifs: frozenset[int]


LinkcastChange: TypeAlias = VirtualLinks | Encapsulate | Decapsulate
