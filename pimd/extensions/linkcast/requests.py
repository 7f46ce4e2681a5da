"""The requests with which Linkcast programs its forwarding plane."""

from typing import NamedTuple, TypeAlias

from pimd.core.io import DriverRequest
from pimd.extensions.linkcast.encapsulation import Header
from pimd.wire.address import Address


class LinkcastRequest(DriverRequest, frozen=True):
    """The base class of the requests, which names their driver."""

    driver = "pimd.extensions.linkcast.linux.driver"


class VirtualLink(NamedTuple):
    """The link to one neighbour. The module `links` explains its ID and its station numbers."""

    number: int  # its ID in a tree's code
    interface: int
    local_station: int  # our station number on the link
    remote_station: int  # the neighbour's
    mtu: int


class VirtualLinks(LinkcastRequest, frozen=True):
    """Replaces the table of virtual links. None stops Linkcast's forwarding."""

    links: tuple[VirtualLink, ...] | None


class Encapsulate(LinkcastRequest, frozen=True):
    """Sends one copy of a flow's packets with each header. Without `iif`, it removes the entry."""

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
