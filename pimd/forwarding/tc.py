"""Requests for traffic control, encoded by pyroute2."""

import socket
from typing import Any

from pyroute2.netlink import rtnl
from pyroute2.netlink.rtnl.tcmsg import tcmsg

from pimd.forwarding import netlink
from pimd.forwarding.links import ETH_P_IP
from pimd.wire.address import Address


def message(interface: int, parent: int, **fields: object) -> Any:
    made = tcmsg()
    made.update(index=interface, parent=parent, **fields)
    return made


def flow_keys(source: Address, group: Address) -> list[str]:
    """What a u32 filter matches one (S,G) by."""
    return [f"{source:#x}/0xffffffff+12", f"{group:#x}/0xffffffff+16"]


def add_u32(
    interface: int, parent: int, priority: int, options: object, protocol: int = ETH_P_IP
) -> bytes:
    attributes = [("TCA_KIND", "u32"), ("TCA_OPTIONS", options)]
    made = message(
        interface, parent, info=priority << 16 | socket.htons(protocol), attrs=attributes
    )
    return netlink.encoded(made, rtnl.RTM_NEWTFILTER, netlink.NEW)


def remove_filter(interface: int, parent: int, priority: int) -> bytes:
    """All filters of this priority. u32's own handles cannot be known ahead."""
    return netlink.encoded(message(interface, parent, info=priority << 16), rtnl.RTM_DELTFILTER)
