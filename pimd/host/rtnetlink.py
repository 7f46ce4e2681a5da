"""Decodes rtnetlink's messages about links, addresses and routes, and encodes route lookups."""

import socket
import struct
import sys
from functools import lru_cache
from typing import Any, NamedTuple

from pyroute2.netlink import rtnl
from pyroute2.netlink.rtnl.ifinfmsg import IFF_LOWER_UP, IFF_UP
from pyroute2.netlink.rtnl.rtmsg import rtmsg

from pimd.core.io import Link, LinkAddress, NextHop, Route
from pimd.forwarding import netlink
from pimd.forwarding.plane import Vrf
from pimd.wire.address import (
    IPV4,
    IPV6,
    Address,
    Family,
    Prefix,
    is_link_local,
    is_unicast,
    parse_address,
)

SOCKET_FAMILIES = {IPV4: socket.AF_INET, IPV6: socket.AF_INET6}
FIB_MATCH = 0x2000  # RTM_F_FIB_MATCH: return the whole route, not just one of its next hops

# These formats skip the 16-byte netlink header, and read fields of the header that follows it.
LINK_HEADER = struct.Struct("=16xB3xiI4x")  # struct ifinfomsg: family, index and flags
ADDRESS_HEADER = struct.Struct("=17xBBBi")  # struct ifaddrmsg: prefix length, flags, scope, index
_ROUTE_HEADER = struct.Struct("=17xB10x")  # struct rtmsg: the destination's prefix length

_IFLA_ADDRESS, _IFLA_IFNAME, _IFLA_MTU, _IFLA_LINK, _IFLA_MASTER = 1, 3, 4, 5, 10
_IFLA_LINKINFO, _IFLA_LINK_NETNSID = 18, 37
_IFLA_INFO_KIND, _IFLA_INFO_DATA, _IFLA_INFO_SLAVE_KIND, _IFLA_VRF_TABLE = 1, 2, 4, 1
_IFA_ADDRESS, _IFA_LOCAL, _IFA_CACHEINFO = 1, 2, 6
_IFA_F_SECONDARY = 0x01  # in IPv6, this flag marks a temporary address (RFC 8981)
# IFA_F_DADFAILED and IFA_F_TENTATIVE: Duplicate Address Detection has failed, or has not ended.
_UNUSABLE_ADDRESS = 0x08 | 0x40
_RTA_DST = 1
# A device of these kinds is on the same link as its parent device.
_KINDS_ON_PARENT_LINK = ("macvlan", "ipvlan")
_RTN_UNICAST = 1
_UNUSABLE_NEXT_HOP = 1 | 16  # RTNH_F_DEAD, RTNH_F_LINKDOWN
_HOST_SCOPE = 254  # RT_SCOPE_HOST: an address that is valid only inside this machine
# The metric preference that an Assert carries for a route. It is the usual administrative distance
# of the protocol that installed the route. The keys are the kernel's RTPROT_* numbers.
_PREFERENCES = {
    2: 0,  # kernel: a connected subnet
    3: 1,  # boot: the default of `ip route add`
    4: 1,  # static
    196: 1,  # a static route of FRR
    186: 20,  # BGP
    192: 90,  # EIGRP
    42: 100,  # Babel
    188: 110,  # OSPF
    187: 115,  # IS-IS
    189: 120,  # RIP
}
_OTHER_PREFERENCE = 101  # for a route of any other protocol


class Device(NamedTuple):
    """What the daemon knows about a network device."""

    link: Link
    mac: bytes
    # The index of the VRF device that it is enslaved to. A VRF device has its own index here, and a
    # device of the default VRF has 0.
    vrf_index: int
    vrf: Vrf | None  # set only for a VRF device


class DeviceAddress(NamedTuple):
    """An address of a device. The device's addresses are sorted by `rank`."""

    rank: tuple[int, ...]
    ifindex: int
    own: LinkAddress


def is_up(flags: int) -> bool:
    return bool(flags & IFF_UP and flags & IFF_LOWER_UP)


def device(data: bytes, addresses: tuple[LinkAddress, ...]) -> Device:
    """Decode a link message."""
    _, index, flags = LINK_HEADER.unpack_from(data)
    found = netlink.attributes(data, LINK_HEADER.size)
    name = _text(found[_IFLA_IFNAME])
    info = netlink.attributes(found.get(_IFLA_LINKINFO, b""), 0)
    kind = _text(info.get(_IFLA_INFO_KIND, b""))
    parent = 0
    if kind in _KINDS_ON_PARENT_LINK:
        parent = _number(found.get(_IFLA_LINK, b"")) or index
        # The parent is in another namespace. Give it a negative number, which is the same for all
        # its children and cannot be the index of a device here.
        if _IFLA_LINK_NETNSID in found:
            parent = -(_number(found[_IFLA_LINK_NETNSID]) << 32 | parent)
    link = Link(index, name, is_up(flags), _number(found[_IFLA_MTU]), addresses, parent)
    mac = found.get(_IFLA_ADDRESS, b"")
    if kind == "vrf":
        table = _number(netlink.attributes(info[_IFLA_INFO_DATA], 0)[_IFLA_VRF_TABLE])
        return Device(link, mac, index, Vrf(name, index, table))
    enslaved = _text(info.get(_IFLA_INFO_SLAVE_KIND, b"")) == "vrf"
    return Device(link, mac, _number(found[_IFLA_MASTER]) if enslaved else 0, None)


def address(data: bytes, family: Family) -> DeviceAddress | None:
    """Decode an address message. Return None for an address that a router cannot use."""
    length, flags, scope, index = ADDRESS_HEADER.unpack_from(data)
    found = netlink.attributes(data, ADDRESS_HEADER.size)
    # IPv4 leaves out an attribute whose value is 0.0.0.0. IPv6 has IFA_LOCAL only if it has a peer.
    peer = family.unpack(found.get(_IFA_ADDRESS, b""))
    own = family.unpack(found.get(_IFA_LOCAL, b"")) or (peer if family is IPV6 else 0)
    usable = scope < _HOST_SCOPE and not flags & _UNUSABLE_ADDRESS
    if not (usable and (is_unicast(own) or is_link_local(own))):
        return None
    # The router uses a link's first address as its primary address.
    rank: tuple[int, ...]
    if family is IPV4:
        # The kernel lists addresses of link scope first, but global ones must come first.
        rank = scope, flags & _IFA_F_SECONDARY
    else:
        # Link-local addresses come first, and the oldest of them is the primary address. So a later
        # link-local address, such as one that VRRP adds, does not change the primary one.
        created = _number(found[_IFA_CACHEINFO][8:12])  # cstamp of struct ifa_cacheinfo
        rank = not is_link_local(own), flags & _IFA_F_SECONDARY, created, own
    subnet = Prefix.of(peer, length) if peer else Prefix.of(own)
    return DeviceAddress(rank, index, LinkAddress(own, subnet))


def destination(data: bytes, family: Family) -> Prefix:
    """Return the destination of the route in a message."""
    (length,) = _ROUTE_HEADER.unpack_from(data)
    packed = netlink.attributes(data, _ROUTE_HEADER.size).get(_RTA_DST, b"")
    return family.prefix(family.unpack(packed), length)


@lru_cache(maxsize=1024)
def route_request(family: Family, vrf_index: int, flags: int) -> bytes:
    """Return an RTM_GETROUTE request without its last bytes, which are the address.

    With a VRF device as the outgoing interface, the kernel looks in that VRF's table.
    """
    attributes: list[tuple[str, object]] = [("RTA_OIF", vrf_index)] if vrf_index else []
    attributes.append(("RTA_DST", family.format(0)))
    request = rtmsg()
    request.update(
        family=SOCKET_FAMILIES[family], dst_len=family.bits, flags=flags, attrs=attributes
    )
    return netlink.encoded(request, rtnl.RTM_GETROUTE)[: -family.size]


@lru_cache(maxsize=4096)
def route(answer: bytes) -> Route | None:
    """Decode a route. The cache helps because many sources get exactly the same answer."""
    message = rtmsg(answer)
    message.decode()
    if message["type"] != _RTN_UNICAST:
        return None
    if multipath := message.get_attr("RTA_MULTIPATH"):
        hops = [(hop["oif"], hop) for hop in multipath if not hop["flags"] & _UNUSABLE_NEXT_HOP]
    else:
        hops = [(message.get_attr("RTA_OIF"), message)]
    return Route(
        tuple(NextHop(index, _gateway(hop)) for index, hop in hops if index),
        _PREFERENCES.get(message["proto"], _OTHER_PREFERENCE),
        message.get_attr("RTA_PRIORITY") or 0,
        message["dst_len"],
    )


def _gateway(hop: Any) -> Address | None:
    """Return a next hop's gateway, or None.

    A gateway of the other address family (RTA_VIA) gives None, as it cannot be a PIM neighbour.
    """
    gateway = hop.get_attr("RTA_GATEWAY")
    return parse_address(gateway) if gateway else None


def _text(value: bytes) -> str:
    return value.rstrip(b"\0").decode(errors="backslashreplace")


def _number(value: bytes) -> int:
    return int.from_bytes(value, sys.byteorder)
