"""Builds netlink requests for traffic control (tc) with pyroute2."""

import socket
from typing import Any

from pyroute2.netlink import rtnl
from pyroute2.netlink.rtnl.tcmsg import tcmsg

from pimd.forwarding import netlink
from pimd.forwarding.links import ETH_P_IP
from pimd.wire.address import IPV4, Address, family_of


def message(interface: int, parent: int, **fields: object) -> Any:
    """Return a tc message for an interface and a parent qdisc or hook."""
    tc_message = tcmsg()
    tc_message.update(index=interface, parent=parent, **fields)
    return tc_message


def flow_keys(source: Address, group: Address) -> list[str]:
    """Return the keys with which a u32 filter matches one (S,G)."""
    # A key is VALUE/MASK+OFFSET, for four bytes. In the IP header, the destination follows the
    # source, which is at byte 12 in IPv4 and at byte 8 in IPv6.
    family = family_of(group)
    both, start = family.pack(source) + family.pack(group), 12 if family is IPV4 else 8
    return [f"0x{both[at : at + 4].hex()}/0xffffffff+{start + at}" for at in range(0, len(both), 4)]


def add_u32(
    interface: int, parent: int, priority: int, options: object, protocol: int = ETH_P_IP
) -> bytes:
    """Return the request that adds a u32 filter. `protocol` is an EtherType."""
    attributes = [("TCA_KIND", "u32"), ("TCA_OPTIONS", options)]
    info = priority << 16 | socket.htons(protocol)
    tc_message = message(interface, parent, info=info, attrs=attributes)
    return netlink.encoded(tc_message, rtnl.RTM_NEWTFILTER, netlink.NEW)


def remove_filter(interface: int, parent: int, priority: int) -> bytes:
    """Return the request that removes all filters of a priority.

    Filters are removed by priority because the kernel chooses the handles of u32 filters.
    """
    return netlink.encoded(message(interface, parent, info=priority << 16), rtnl.RTM_DELTFILTER)
