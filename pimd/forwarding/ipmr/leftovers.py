"""Removes what a killed daemon has left in the kernel, without disturbing this daemon's planes.

A daemon has one plane for each address family and VRF, and the killed one may have had others. So
the first plane that is opened removes everything, and so does the last one that is closed.
"""

import socket
from contextlib import suppress

from pimd.forwarding.ipmr import devices, filters, own_packets, second_table
from pimd.forwarding.netlink import Netlink
from pimd.wire.address import IPV6, Family

_open_planes: set[object] = set()


def plane_opened(plane: object, kernel: Netlink) -> None:
    """Call this before the plane adds devices, filters or rules."""
    if not _open_planes:
        _remove_filters(kernel)
        for _, name in socket.if_nameindex():
            if devices.is_own(name):
                with suppress(OSError):
                    devices.remove(kernel, name)
        own_packets.remove_stale_rules(kernel)
        with suppress(OSError):  # the IPv4 table is always opened, and does this itself
            second_table.remove_stale(kernel, IPV6)
    _open_planes.add(plane)


def plane_closed(plane: object, kernel: Netlink, family: Family, interfaces: list[int]) -> None:
    """Remove a plane's filters from its interfaces, or all filters if no other plane is open."""
    _open_planes.discard(plane)
    if not _open_planes:
        _remove_filters(kernel)
        return
    for interface in interfaces:
        with suppress(OSError):
            filters.remove_all(kernel, interface, [family])


def _remove_filters(kernel: Netlink) -> None:
    for interface, _ in socket.if_nameindex():
        with suppress(OSError):
            filters.remove_all(kernel, interface, Family)
