"""Removes what a killed daemon has left in the kernel, without disturbing this daemon's planes.

A daemon has one plane for each address family and VRF, and the killed one may have had others. So
the first plane that is opened removes what any plane can have left.
"""

import socket
from collections.abc import Collection, Iterable
from contextlib import suppress

from pimd.forwarding.ipmr import devices, filters, own_packets, second_table
from pimd.forwarding.netlink import Netlink
from pimd.wire.address import IPV4, IPV6, Family

_open_planes: dict[object, Family] = {}


def plane_opened(plane: object, kernel: Netlink, family: Family) -> None:
    """Call this before the plane adds devices, filters or rules."""
    if not _open_planes:
        _remove_stale(kernel)
    _open_planes[plane] = family


def plane_closed(plane: object, kernel: Netlink, interfaces: Iterable[int]) -> None:
    """Remove a plane's filters from its interfaces.

    The last plane of a family removes that family's filters from every device.
    """
    family = _open_planes.pop(plane)
    others_remain = family in _open_planes.values()
    _remove_filters(kernel, interfaces if others_remain else _all_interfaces(), [family])


def _remove_stale(kernel: Netlink) -> None:
    owners = {name: devices.owner(name) for _, name in socket.if_nameindex()}
    # If no daemon has used IPv6, filters with its priorities are somebody else's.
    had_ipv6 = IPV6 in owners.values()
    _remove_filters(kernel, _all_interfaces(), [IPV4, IPV6] if had_ipv6 else [IPV4])
    if had_ipv6:
        own_packets.remove_stale_rules(kernel)
        # `SecondTable` also does this when it is created, but this daemon may not run IPv6.
        with suppress(OSError):
            second_table.remove_stale(kernel, IPV6)
    for name, family in owners.items():
        if family:
            with suppress(OSError):
                devices.remove(kernel, name)


def _all_interfaces() -> list[int]:
    return [index for index, _ in socket.if_nameindex()]


def _remove_filters(
    kernel: Netlink, interfaces: Iterable[int], families: Collection[Family]
) -> None:
    for interface in interfaces:
        with suppress(OSError):
            filters.remove_all(kernel, interface, families)
