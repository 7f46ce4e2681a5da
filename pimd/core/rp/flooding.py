"""Where Bootstrap messages go (RFC 5059 3.4, 3.5). Each link gets fragments that fit its MTU."""

from collections.abc import Iterable

from msgspec.structs import replace

from pimd.core.interfaces import Interface, Interfaces
from pimd.core.neighbors import Neighbor
from pimd.wire import pim
from pimd.wire.address import Prefix


def bounds(interface: Interface, scope: Prefix | None) -> bool:
    """Whether the interface is on the edge of an admin-scope zone."""
    return scope is not None and any(edge.includes(scope) for edge in interface.config.boundary)


def crosses(interface: Interface, message: pim.Bootstrap) -> bool:
    return not (interface.config.bsr_border or bounds(interface, message.scope))


def flood(interfaces: Interfaces, message: pim.Bootstrap, came_by: Interface | None = None) -> None:
    """It also goes back out on a LAN, where another router may take us for its way to the BSR."""
    for interface in interfaces:
        listeners = interface.shared if interface is came_by else len(interface.neighbors) > 0
        if listeners and crosses(interface, message):
            for fragment in pim.bootstraps(message, interface.mtu):
                interface.send(fragment)


def prime(neighbor: Neighbor, messages: Iterable[pim.Bootstrap]) -> None:
    """Give a new or restarted neighbour the stored messages, if that falls to this router."""
    interface = neighbor.interface
    if interface.neighbors.elect(without=neighbor) != interface.address:
        return
    for message in messages:
        if crosses(interface, message):
            for fragment in pim.bootstraps(message, interface.mtu):
                interface.send(replace(fragment, no_forward=True))
                if interface.config.unicast_bootstrap:
                    interface.send(fragment, neighbor.address)
