"""The kernel's devices, addresses and unicast routes.

No routing table is mirrored. A notification says only where to look again, and each reverse path is
then asked of the kernel, so policy rules, next-hop objects and routes that vanish unannounced with
their link all come out as the kernel sees them. After an overrun, everything is looked at again.
"""

import errno
import socket
import struct
from collections import defaultdict
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

from pyroute2.netlink import rtnl
from pyroute2.netlink.rtnl.ifaddrmsg import IFA_F_SECONDARY, ifaddrmsg
from pyroute2.netlink.rtnl.ifinfmsg import IFF_LOWER_UP, IFF_UP, ifinfmsg
from pyroute2.netlink.rtnl.rtmsg import rtmsg

from pimd.core.io import Link, LinkAddress, NextHop, Route
from pimd.forwarding import netlink
from pimd.forwarding.sockopts import widen
from pimd.wire.address import EVERYTHING, Address, Prefix, parse_address

BATCH = 256  # notifications at a time

_RTMGRP_NEXTHOP = 1 << 31
_GROUPS = (
    rtnl.RTMGRP_LINK
    | rtnl.RTMGRP_IPV4_IFADDR
    | rtnl.RTMGRP_IPV4_ROUTE
    | rtnl.RTMGRP_IPV4_RULE
    | _RTMGRP_NEXTHOP
)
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


class Kernel:
    def __init__(self) -> None:
        self._requests = netlink.Netlink()
        self._socket = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, socket.NETLINK_ROUTE)
        self._socket.bind((0, _GROUPS))
        self._socket.setblocking(False)
        widen(self._socket)
        self._known: dict[int, tuple[Link, str | None]] = {}  # with its MAC address
        self.overruns = 0

    def fileno(self) -> int:
        return self._socket.fileno()

    def close(self) -> None:
        self._socket.close()
        self._requests.close()

    def survey(self) -> News:
        """All that differs from what has been told so far."""
        found = {m["index"]: m for m in self._ask(ifinfmsg(), rtnl.RTM_GETLINK, netlink.DUMP)}
        return News(self._compare(dict.fromkeys(self._known) | found), {EVERYTHING})

    def news(self) -> News:
        """Read the notifications that are waiting."""
        indexes: set[int] = set()
        prefixes: set[Prefix] = set()
        for _ in range(BATCH):
            try:
                data = self._socket.recv(65536)
            except BlockingIOError:
                break
            except OSError as error:
                if error.errno != errno.ENOBUFS:
                    raise
                return self._recover()
            for kind, message in netlink.split(data):
                if kind in (rtnl.RTM_NEWROUTE, rtnl.RTM_DELROUTE):
                    prefixes.add(_destination(_decoded(rtmsg, message)))
                elif rtnl.RTM_NEWLINK <= kind <= rtnl.RTM_DELADDR:
                    indexes.add(struct.unpack_from("=i", message, 20)[0])  # the same place in both
                else:
                    prefixes.add(EVERYTHING)
        links = self._compare({index: self._link(index) for index in indexes}) if indexes else {}
        return News(links, {EVERYTHING} if links or EVERYTHING in prefixes else prefixes)

    def route(self, address: Address) -> Route | None:
        for flags in _FIB_MATCH, 0:  # the first leaves out the hops of some next-hop objects
            answers = self._requests.dump(_route_request(flags) + address.to_bytes(4))
            route = _route(answers[0]) if answers else None
            if route is None or route.next_hops:
                return route
        return None

    def _recover(self) -> News:
        self.overruns += 1
        while True:
            try:
                self._socket.recv(1)
            except BlockingIOError:
                return self.survey()
            except OSError:
                continue  # another overrun

    def _link(self, index: int) -> Any:
        """Asking waits for the kernel's lock, and so for the routes that go with a link to go."""
        request = ifinfmsg()
        request["index"] = index
        return next(iter(self._ask(request, rtnl.RTM_GETLINK)), None)

    def _compare(self, found: dict[int, Any]) -> dict[int, Link | None]:
        addresses = self._addresses()
        changes: dict[int, Link | None] = {}
        for index, message in found.items():
            if message is None:
                if self._known.pop(index, None):
                    changes[index] = None
                continue
            up = message["flags"] & (IFF_UP | IFF_LOWER_UP) == IFF_UP | IFF_LOWER_UP
            name, mtu = message.get_attr("IFLA_IFNAME"), message.get_attr("IFLA_MTU")
            link = Link(index, name, up, mtu, tuple(addresses[index]))
            state = link, message.get_attr("IFLA_ADDRESS")
            if self._known.get(index) != state:
                self._known[index], changes[index] = state, link
        return changes

    def _addresses(self) -> defaultdict[int, list[LinkAddress]]:
        request = ifaddrmsg()
        request["family"] = socket.AF_INET
        messages = self._ask(request, rtnl.RTM_GETADDR, netlink.DUMP)
        found: defaultdict[int, list[LinkAddress]] = defaultdict(list)
        # The kernel lists narrow scopes first, but a primary address should be a global one.
        for message in sorted(messages, key=lambda m: (m["scope"], m["flags"] & IFA_F_SECONDARY)):
            if message["scope"] < _HOST_SCOPE:
                own, peer = (
                    parse_address(message.get_attr(a)) for a in ("IFA_LOCAL", "IFA_ADDRESS")
                )
                found[message["index"]].append(
                    LinkAddress(own, Prefix.of(peer, message["prefixlen"]))
                )
        return found

    def _ask(self, request: Any, kind: int, flags: int = 0) -> list[Any]:
        answers = self._requests.dump(netlink.encoded(request, kind, flags))
        return [_decoded(type(request), answer) for answer in answers]


def _decoded(kind: Any, data: bytes) -> Any:
    message = kind(data)
    message.decode()
    return message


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
    )


def _gateway(hop: Any) -> Address | None:
    gateway = hop.get_attr("RTA_GATEWAY")
    return parse_address(gateway) if gateway else None
