"""The requests with which Linkcast programs its forwarding plane."""

from typing import NamedTuple, TypeAlias

from pimd.core.io import DriverRequest
from pimd.extensions.linkcast.encapsulation import Header
from pimd.wire.address import Address


class LinkcastRequest(DriverRequest, frozen=True):
    """The base class of the requests. `driver` names the module that executes them on Linux."""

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
    """At the source's router: sends one copy of each of a flow's packets for each header.

    If `iif` is 0, it removes the flow's entry instead.
    """

    source: Address
    group: Address
    iif: int = 0
    headers: tuple[tuple[int, Header], ...] = ()  # each with the ID of the link to send it on
    # The size in bytes of the largest packet that still fits the path's MTU with a header. A larger
    # packet is fragmented first, or in IPv6 dropped.
    room: int = 0


class Decapsulate(LinkcastRequest, frozen=True):
    """At a receiver's router: removes the header, and sends the flow's packets out of `oifs`.

    If `oifs` is empty, it removes the flow's entry instead.
    """

    source: Address
    group: Address
    oifs: frozenset[int]


LinkcastChange: TypeAlias = VirtualLinks | Encapsulate | Decapsulate
