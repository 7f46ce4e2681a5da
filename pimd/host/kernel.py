"""The kernel's devices, addresses and unicast routes.

No routing table is mirrored. A notification says only where to look again, and each reverse path is
then asked of the kernel, so policy rules, next-hop objects and routes that vanish unannounced with
their link all come out as the kernel sees them. After an overrun, everything is looked at again.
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

BATCH = 256  # notifications at a time

T = TypeVar("T")

_RTMGRP_NEXTHOP = 1 << 31
_GROUPS = (
    rtnl.RTMGRP_LINK
    | rtnl.RTMGRP_IPV4_IFADDR
    | rtnl.RTMGRP_IPV4_ROUTE
    | rtnl.RTMGRP_IPV4_RULE
    | _RTMGRP_NEXTHOP
)
_LINK = struct.Struct("=16xB3xiI4x")  # the headers of a link message: family, index and flags
_ADDRESS = struct.Struct("=20xi")  # the headers of an address message: index
_IFLA_ADDRESS, _IFLA_IFNAME, _IFLA_MTU, _IFLA_LINK = 1, 3, 4, 5
_IFLA_LINKINFO, _IFLA_INFO_KIND, _IFLA_LINK_NETNSID = 18, 1, 37
_SHARE_PARENTS_LINK = (b"macvlan", b"ipvlan")
_FIB_MATCH = 0x2000  # answer with the route itself, not with one of its next hops
_UNICAST = 1
_UNUSABLE = 1 | 16  # RTNH_F_DEAD, RTNH_F_LINKDOWN
_HOST_SCOPE = 254
# The usual administrative distances, by the protocol that installed a route.
_PREFERENCES = {2: 0, 3: 1, 4: 1, 196: 1, 186: 20, 192: 90, 42: 100, 188: 110, 187: 115, 189: 120}
_OTHER_PREFERENCE = 101


@dataclass
class News:
    links: dict[int, Link | None] = field(default_factory=dict)  # None: it is gone
    prefixes: set[Prefix] = field(default_factory=set)  # whose routes may differ
    replaced: set[int] = field(default_factory=set)  # links that went away and came back
    unreadable: list[str] = field(default_factory=list)  # why messages could not be decoded


class Kernel:
    def __init__(self) -> None:
        self._requests = netlink.Netlink()
        self._socket = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, socket.NETLINK_ROUTE)
        self._socket.bind((0, _GROUPS))
        self._socket.setblocking(False)
        widen(self._socket)
        self._known: dict[int, tuple[Link, bytes]] = {}  # with its MAC address
        self._unreadable: list[str] = []
        self.overruns = 0

    def fileno(self) -> int:
        return self._socket.fileno()

    def close(self) -> None:
        self._socket.close()
        self._requests.close()

    def survey(self) -> News:
        """All that differs from what has been told so far."""
        answers = self._ask(ifinfmsg(), rtnl.RTM_GETLINK, netlink.DUMP)
        found = {_LINK.unpack_from(answer)[1]: answer for answer in answers}
        links = self._compare(dict.fromkeys(self._known) | found)
        return self._completed(News(links, {EVERYTHING}))

    def news(self) -> News:
        """Read the notifications that are waiting."""
        news, indexes = News(), set[int]()
        for _ in range(BATCH):
            try:
                data = self._socket.recv(65536)
            except BlockingIOError:
                break
            except OSError as error:
                if error.errno != errno.ENOBUFS:
                    raise
                return self._recover()
            news.prefixes |= self._readable(self._notice, data, news, indexes) or set()
        if indexes:
            news.links = self._compare({index: self._link(index) for index in indexes})
        if news.links or self._unreadable or EVERYTHING in news.prefixes:
            news.prefixes = {EVERYTHING}
        return self._completed(news)

    def route(self, address: Address) -> Route | None:
        for flags in _FIB_MATCH, 0:  # the first leaves out the hops of some next-hop objects
            answers = self._requests.dump(_route_request(flags) + address.to_bytes(4))
            route = self._readable(_route, answers[0]) if answers else None
            if route is None or route.next_hops:
                return route
        return None

    def _notice(self, data: bytes, news: News, indexes: set[int]) -> set[Prefix]:
        """Note the links that notifications are about, and return the prefixes to look at."""
        prefixes = set()
        for kind, message in netlink.split(data):
            if kind in (rtnl.RTM_NEWROUTE, rtnl.RTM_DELROUTE):
                prefixes.add(_destination(_decoded(rtmsg, message)))
            elif kind in (rtnl.RTM_NEWADDR, rtnl.RTM_DELADDR):
                indexes.add(_ADDRESS.unpack_from(message)[-1])
                if kind == rtnl.RTM_DELADDR:  # routes go with it, even if it is back already
                    prefixes.add(EVERYTHING)
            elif kind in (rtnl.RTM_NEWLINK, rtnl.RTM_DELLINK):
                family, index, flags = _LINK.unpack_from(message)
                indexes.add(index)
                known = self._known.get(index) if family == socket.AF_UNSPEC else None
                if known and kind == rtnl.RTM_DELLINK:
                    del self._known[index]
                    news.replaced.add(index)
                if known and (kind == rtnl.RTM_DELLINK or known[0].up != _is_up(flags)):
                    prefixes.add(EVERYTHING)
            else:
                prefixes.add(EVERYTHING)
        return prefixes

    def _recover(self) -> News:
        self.overruns += 1
        while True:
            try:
                self._socket.recv(1)
            except BlockingIOError:
                return self.survey()
            except OSError:
                continue  # another overrun

    def _link(self, index: int) -> bytes | None:
        """Asking waits for the kernel's lock, and so for the routes that go with a link to go."""
        request = ifinfmsg()
        request["index"] = index
        return next(iter(self._ask(request, rtnl.RTM_GETLINK)), None)

    def _compare(self, found: Mapping[int, bytes | None]) -> dict[int, Link | None]:
        addresses = self._addresses()
        changes: dict[int, Link | None] = {}
        for index, message in found.items():
            if message is None:
                self._known.pop(index, None)
                changes[index] = None
                continue
            state = self._readable(_link, message, tuple(addresses[index]))
            if state and self._known.get(index) != state:
                self._known[index], changes[index] = state, state[0]
        return changes

    def _addresses(self) -> defaultdict[int, list[LinkAddress]]:
        request = ifaddrmsg()
        request["family"] = socket.AF_INET
        answers = self._ask(request, rtnl.RTM_GETADDR, netlink.DUMP)
        readable = filter(None, (self._readable(_address, answer) for answer in answers))
        found: defaultdict[int, list[LinkAddress]] = defaultdict(list)
        # The kernel lists narrow scopes first, but a primary address should be a global one.
        for scope, _, index, address in sorted(readable, key=lambda each: each[:2]):
            if scope < _HOST_SCOPE and is_unicast(address.address):
                found[index].append(address)
        return found

    def _ask(self, request: Any, kind: int, flags: int = 0) -> list[bytes]:
        return self._requests.dump(netlink.encoded(request, kind, flags))

    def _readable(self, decode: Callable[..., T], *arguments: object) -> T | None:
        """The decoded message, or None: no message from the kernel may stop the router."""
        try:
            return decode(*arguments)
        except Exception as error:  # pyroute2 raises many kinds
            self._unreadable = [*self._unreadable[-BATCH:], f"{decode.__name__}: {error!r}"]
            return None

    def _completed(self, news: News) -> News:
        news.unreadable, self._unreadable = self._unreadable, []
        return news


def _decoded(kind: Any, data: bytes) -> Any:
    message = kind(data)
    message.decode()
    return message


def _is_up(flags: int) -> bool:
    return bool(flags & IFF_UP and flags & IFF_LOWER_UP)


def _link(data: bytes, addresses: tuple[LinkAddress, ...]) -> tuple[Link, bytes]:
    """A link and its MAC address. Only the attributes that the router needs are decoded."""
    _, index, flags = _LINK.unpack_from(data)
    found = netlink.attributes(data, _LINK.size)
    name = found[_IFLA_IFNAME].rstrip(b"\0").decode(errors="backslashreplace")
    kind = netlink.attributes(found.get(_IFLA_LINKINFO, b""), 0).get(_IFLA_INFO_KIND, b"")
    parent = 0
    if kind.rstrip(b"\0") in _SHARE_PARENTS_LINK:
        parent = _number(found.get(_IFLA_LINK, b"")) or index
        if _IFLA_LINK_NETNSID in found:  # the parent is not one of our devices
            parent = -(_number(found[_IFLA_LINK_NETNSID]) << 32 | parent)
    link = Link(index, name, _is_up(flags), _number(found[_IFLA_MTU]), addresses, parent)
    return link, found.get(_IFLA_ADDRESS, b"")


def _number(value: bytes) -> int:
    return int.from_bytes(value, sys.byteorder)


def _address(data: bytes) -> tuple[int, int, int, LinkAddress]:
    """An address, after its scope, its IFA_F_SECONDARY flag and its link."""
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
    """All but the address, which comes last."""
    request = rtmsg()
    request.update(family=socket.AF_INET, dst_len=32, flags=flags, attrs=[("RTA_DST", "0.0.0.0")])
    return netlink.encoded(request, rtnl.RTM_GETROUTE)[:-4]


@lru_cache(maxsize=4096)
def _route(answer: bytes) -> Route | None:
    """Many sources get the very same answer, so few are decoded."""
    message = _decoded(rtmsg, answer)
    if message["type"] != _UNICAST:
        return None
    if several := message.get_attr("RTA_MULTIPATH"):
        hops = [(hop["oif"], hop) for hop in several if not hop["flags"] & _UNUSABLE]
    else:
        hops = [(message.get_attr("RTA_OIF"), message)]
    return Route(
        tuple(NextHop(index, _gateway(hop)) for index, hop in hops if index),
        _PREFERENCES.get(message["proto"], _OTHER_PREFERENCE),
        message.get_attr("RTA_PRIORITY") or 0,
        message["dst_len"],
    )


def _gateway(hop: Any) -> Address | None:
    """The IPv4 gateway. An IPv6 one (RTA_VIA) names no PIM neighbour, so it counts as none."""
    gateway = hop.get_attr("RTA_GATEWAY")
    return parse_address(gateway) if gateway else None
