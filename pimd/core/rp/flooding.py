"""Sends and forwards Bootstrap messages, in fragments that fit the MTU (RFC 5059 3.4, 3.5)."""

from collections.abc import Iterable

from msgspec.structs import replace

from pimd.core.interfaces import Interface, Interfaces
from pimd.core.neighbors import Neighbor
from pimd.wire import pim
from pimd.wire.address import Prefix


def is_zone_boundary(interface: Interface, groups: Prefix | None) -> bool:
    """Whether the interface is on the boundary of this admin-scope zone or group range.

    None stands for the global zone, for which the result is always false.
    """
    if groups is None:
        return False
    if groups.scope and groups.scope <= (interface.config.boundary_scope or 0):
        return True
    return any(boundary.includes(groups) for boundary in interface.config.boundary)


def may_send(interface: Interface, message: pim.Bootstrap) -> bool:
    """Whether the Bootstrap message may be sent on this interface."""
    return not (interface.config.bsr_border or is_zone_boundary(interface, message.scope))


def flood(
    interfaces: Interfaces, message: pim.Bootstrap, incoming: Interface | None = None
) -> None:
    """Send a Bootstrap message on every interface that has neighbours and that `may_send` allows.

    If the incoming interface is a LAN, the message is sent there too, because this router may be
    another router's RPF neighbour toward the BSR.
    """
    for interface in interfaces:
        needs_message = interface.is_lan if interface is incoming else len(interface.neighbors) > 0
        if needs_message and may_send(interface, message):
            for fragment in pim.bootstraps(message, interface.mtu):
                interface.send(fragment)


def send_stored_bsms(neighbor: Neighbor, messages: Iterable[pim.Bootstrap]) -> None:
    """Send the stored Bootstrap messages to a new or restarted neighbour, with the No-Forward bit.

    Only one router on the link does this: the one that would be the DR without that neighbour.
    """
    interface = neighbor.interface
    if interface.neighbors.elect(without=neighbor) != interface.address:
        return
    for message in messages:
        if may_send(interface, message):
            for fragment in pim.bootstraps(message, interface.mtu):
                interface.send(replace(fragment, no_forward=True))
                if interface.config.unicast_bootstrap:
                    interface.send(fragment, neighbor.address)
