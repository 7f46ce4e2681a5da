"""Reads the kernel's network devices, addresses and unicast routes over rtnetlink.

The daemon keeps no copy of the routing table. A route notification only tells it which prefix to
look up again, and each RPF lookup is an RTM_GETROUTE request. So the daemon always uses the same
route as the kernel, even with policy rules and next-hop objects. When a link goes down, the kernel
deletes its routes without a notification, so all routes are then looked up again.

If notifications are lost because the socket's buffer is full (an overrun), everything is read
again.
"""

import errno
import socket
import struct
import sys
from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, TypeVar

from pyroute2.netlink import rtnl
from pyroute2.netlink.rtnl.ifaddrmsg import IFA_F_SECONDARY, ifaddrmsg
from pyroute2.netlink.rtnl.ifinfmsg import IFF_LOWER_UP, IFF_UP, ifinfmsg
from pyroute2.netlink.rtnl.rtmsg import rtmsg

from pimd.core.io import Link, LinkAddress, NextHop, Route
from pimd.forwarding import netlink
from pimd.forwarding.sockopts import widen
from pimd.wire.address import EVERYTHING, Address, Prefix, is_unicast, parse_address

BATCH = 256  # the most notifications that are read in one call

T = TypeVar("T")

_RTMGRP_NEXTHOP = 1 << 31
_NOTIFICATION_GROUPS = (
    rtnl.RTMGRP_LINK
    | rtnl.RTMGRP_IPV4_IFADDR
    | rtnl.RTMGRP_IPV4_ROUTE
    | rtnl.RTMGRP_IPV4_RULE
    | _RTMGRP_NEXTHOP
)
# These formats skip the 16-byte netlink header, and read fields of the header that follows it.
_LINK_HEADER = struct.Struct("=16xB3xiI4x")  # struct ifinfomsg: family, index and flags
_ADDRESS_HEADER = struct.Struct("=20xi")  # struct ifaddrmsg: index
_IFLA_ADDRESS, _IFLA_IFNAME, _IFLA_MTU, _IFLA_LINK = 1, 3, 4, 5
_IFLA_LINKINFO, _IFLA_INFO_KIND, _IFLA_LINK_NETNSID = 18, 1, 37
# A device of these kinds is on the same link as its parent device.
_KINDS_ON_PARENT_LINK = (b"macvlan", b"ipvlan")
_FIB_MATCH = 0x2000  # RTM_F_FIB_MATCH: return the whole route, not just one of its next hops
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


@dataclass
class KernelChanges:
    """What has changed in the kernel since the last report."""

    links: dict[int, Link | None] = field(default_factory=dict)  # None if it was deleted
    prefixes: set[Prefix] = field(default_factory=set)  # routes in these may have changed
    replaced: set[int] = field(default_factory=set)  # deleted links; they may exist again by now
    unreadable: list[str] = field(default_factory=list)  # why messages could not be decoded


class Kernel:
    """Reads the kernel's state. One netlink socket is for requests, and one for notifications."""

    def __init__(self) -> None:
        self._requests = netlink.Netlink()
        self._notifications = socket.socket(
            socket.AF_NETLINK, socket.SOCK_RAW, socket.NETLINK_ROUTE
        )
        self._notifications.bind((0, _NOTIFICATION_GROUPS))
        self._notifications.setblocking(False)
        widen(self._notifications)
        self._known_links: dict[int, tuple[Link, bytes]] = {}  # by index, with the MAC address
        self._unreadable: list[str] = []
        self.overruns = 0

    def fileno(self) -> int:
        return self._notifications.fileno()

    def close(self) -> None:
        self._notifications.close()
        self._requests.close()

    def read_all(self) -> KernelChanges:
        """Read all links and addresses. Return the changes, and mark all routes as changed."""
        answers = self._request(ifinfmsg(), rtnl.RTM_GETLINK, netlink.DUMP)
        found = {_LINK_HEADER.unpack_from(answer)[1]: answer for answer in answers}
        # A known link that the kernel has not listed keeps the value None, which means deleted.
        links = self._update_known(dict.fromkeys(self._known_links) | found)
        return self._add_decoding_errors(KernelChanges(links, {EVERYTHING}))

    def read_notifications(self) -> KernelChanges:
        """Read the waiting notifications, and return the changes."""
        changes, indexes = KernelChanges(), set[int]()
        for _ in range(BATCH):
            try:
                data = self._notifications.recv(65536)
            except BlockingIOError:
                break
            except OSError as error:
                if error.errno != errno.ENOBUFS:
                    raise
                return self._recover_from_overrun()
            changes.prefixes |= (
                self._try_decode(self._parse_notifications, data, changes, indexes) or set()
            )
        if indexes:
            changes.links = self._update_known(
                {index: self._request_link(index) for index in indexes}
            )
        if changes.links or self._unreadable or EVERYTHING in changes.prefixes:
            changes.prefixes = {EVERYTHING}
        return self._add_decoding_errors(changes)

    def route(self, address: Address) -> Route | None:
        """Look up the unicast route to an address. Return None if there is none."""
        # With some next-hop objects, the answer to RTM_F_FIB_MATCH has no next hops. Then ask
        # without it.
        for flags in _FIB_MATCH, 0:
            answers = self._requests.dump(_route_request(flags) + address.to_bytes(4))
            route = self._try_decode(_route, answers[0]) if answers else None
            if route is None or route.next_hops:
                return route
        return None

    def _parse_notifications(
        self, data: bytes, changes: KernelChanges, indexes: set[int]
    ) -> set[Prefix]:
        """Decode notifications, and return the prefixes whose routes may have changed.

        Add the index of each link that they mention to `indexes`. Add the index of each deleted
        link to `changes.replaced`.
        """
        prefixes = set()
        for kind, message in netlink.split(data):
            if kind in (rtnl.RTM_NEWROUTE, rtnl.RTM_DELROUTE):
                prefixes.add(_destination(_decoded(rtmsg, message)))
            elif kind in (rtnl.RTM_NEWADDR, rtnl.RTM_DELADDR):
                indexes.add(_ADDRESS_HEADER.unpack_from(message)[-1])
                # Deleting an address also deletes routes, without a notification. Those routes stay
                # deleted even if the address has been added again.
                if kind == rtnl.RTM_DELADDR:
                    prefixes.add(EVERYTHING)
            elif kind in (rtnl.RTM_NEWLINK, rtnl.RTM_DELLINK):
                family, index, flags = _LINK_HEADER.unpack_from(message)
                indexes.add(index)
                # Only AF_UNSPEC is about the device itself. AF_BRIDGE, for example, is about its
                # role as a port of a bridge.
                known = self._known_links.get(index) if family == socket.AF_UNSPEC else None
                if known and kind == rtnl.RTM_DELLINK:
                    del self._known_links[index]
                    changes.replaced.add(index)
                if known and (kind == rtnl.RTM_DELLINK or known[0].up != _is_up(flags)):
                    prefixes.add(EVERYTHING)
            else:  # a policy rule or a next-hop object has changed
                prefixes.add(EVERYTHING)
        return prefixes

    def _recover_from_overrun(self) -> KernelChanges:
        """After an overrun, discard the queued notifications and read everything again."""
        self.overruns += 1
        while True:
            try:
                self._notifications.recv(1)
            except BlockingIOError:
                return self.read_all()
            except OSError:
                continue  # another overrun

    def _request_link(self, index: int) -> bytes | None:
        """Request one link's state, or return None if it does not exist.

        The request waits for the kernel's RTNL lock. So when it returns, the kernel has finished
        deleting the routes of a link that went down.
        """
        request = ifinfmsg()
        request["index"] = index
        return next(iter(self._request(request, rtnl.RTM_GETLINK)), None)

    def _update_known(self, found: Mapping[int, bytes | None]) -> dict[int, Link | None]:
        """Store the state of these links, and return those that have changed.

        `found` has the netlink message of each link by index, or None if the link is deleted.
        """
        addresses = self._addresses()
        changes: dict[int, Link | None] = {}
        for index, message in found.items():
            if message is None:
                self._known_links.pop(index, None)
                changes[index] = None
                continue
            state = self._try_decode(_link, message, tuple(addresses[index]))
            if state and self._known_links.get(index) != state:
                self._known_links[index] = state
                changes[index], _ = state
        return changes

    def _addresses(self) -> defaultdict[int, list[LinkAddress]]:
        request = ifaddrmsg()
        request["family"] = socket.AF_INET
        answers = self._request(request, rtnl.RTM_GETADDR, netlink.DUMP)
        readable = filter(None, (self._try_decode(_address, answer) for answer in answers))
        found: defaultdict[int, list[LinkAddress]] = defaultdict(list)
        # The router uses a link's first address as its primary address. The kernel lists addresses
        # of link scope first. So sort by scope and by the secondary flag: global addresses then
        # come first, and primary ones before secondary ones.
        for scope, _, index, address in sorted(readable, key=lambda each: each[:2]):
            if scope < _HOST_SCOPE and is_unicast(address.address):
                found[index].append(address)
        return found

    def _request(self, request: Any, kind: int, flags: int = 0) -> list[bytes]:
        return self._requests.dump(netlink.encoded(request, kind, flags))

    def _try_decode(self, decode: Callable[..., T], *arguments: object) -> T | None:
        """Call `decode`, and return None if it fails.

        An unexpected message must not stop the router.
        """
        try:
            return decode(*arguments)
        except Exception as error:  # pyroute2 raises many types of exception
            self._unreadable = [*self._unreadable[-BATCH:], f"{decode.__name__}: {error!r}"]
            return None

    def _add_decoding_errors(self, changes: KernelChanges) -> KernelChanges:
        """Add the decoding errors that have occurred since the last report."""
        changes.unreadable, self._unreadable = self._unreadable, []
        return changes


def _decoded(kind: Any, data: bytes) -> Any:
    message = kind(data)
    message.decode()
    return message


def _is_up(flags: int) -> bool:
    return bool(flags & IFF_UP and flags & IFF_LOWER_UP)


def _link(data: bytes, addresses: tuple[LinkAddress, ...]) -> tuple[Link, bytes]:
    """Decode a link message. Return the link and its MAC address."""
    _, index, flags = _LINK_HEADER.unpack_from(data)
    found = netlink.attributes(data, _LINK_HEADER.size)
    name = found[_IFLA_IFNAME].rstrip(b"\0").decode(errors="backslashreplace")
    kind = netlink.attributes(found.get(_IFLA_LINKINFO, b""), 0).get(_IFLA_INFO_KIND, b"")
    parent = 0
    if kind.rstrip(b"\0") in _KINDS_ON_PARENT_LINK:
        parent = _number(found.get(_IFLA_LINK, b"")) or index
        # The parent is in another namespace. Give it a negative number, which is the same for all
        # its children and cannot be the index of a device here.
        if _IFLA_LINK_NETNSID in found:
            parent = -(_number(found[_IFLA_LINK_NETNSID]) << 32 | parent)
    link = Link(index, name, _is_up(flags), _number(found[_IFLA_MTU]), addresses, parent)
    return link, found.get(_IFLA_ADDRESS, b"")


def _number(value: bytes) -> int:
    return int.from_bytes(value, sys.byteorder)


def _address(data: bytes) -> tuple[int, int, int, LinkAddress]:
    """Decode an address message into scope, IFA_F_SECONDARY flag, link index and address."""
    message = _decoded(ifaddrmsg, data)
    # The kernel leaves out an attribute whose value is 0.0.0.0.
    own, peer = (
        parse_address(message.get_attr(a, "0.0.0.0")) for a in ("IFA_LOCAL", "IFA_ADDRESS")
    )
    subnet = Prefix.of(peer, message["prefixlen"]) if peer else Prefix.of(own)
    secondary = message["flags"] & IFA_F_SECONDARY
    return message["scope"], secondary, message["index"], LinkAddress(own, subnet)


def _destination(route: Any) -> Prefix:
    return Prefix.of(parse_address(route.get_attr("RTA_DST") or "0.0.0.0"), route["dst_len"])


@lru_cache
def _route_request(flags: int) -> bytes:
    """Return an RTM_GETROUTE request without its last four bytes, which are the address."""
    request = rtmsg()
    request.update(family=socket.AF_INET, dst_len=32, flags=flags, attrs=[("RTA_DST", "0.0.0.0")])
    return netlink.encoded(request, rtnl.RTM_GETROUTE)[:-4]


@lru_cache(maxsize=4096)
def _route(answer: bytes) -> Route | None:
    """Decode a route. The cache helps because many sources get exactly the same answer."""
    message = _decoded(rtmsg, answer)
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
    """Return the IPv4 gateway, or None. An IPv6 gateway (RTA_VIA) cannot be a PIM neighbour."""
    gateway = hop.get_attr("RTA_GATEWAY")
    return parse_address(gateway) if gateway else None
