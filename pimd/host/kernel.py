"""Reads the kernel's network devices, addresses and unicast routes over rtnetlink.

The daemon keeps no copy of the routing table. A route notification only tells it which prefix to
look up again, and each RPF lookup is an RTM_GETROUTE request. So the daemon always uses the same
route as the kernel, even with policy rules and next-hop objects. When a link goes down, the kernel
deletes its routes without a notification, so all routes are then looked up again.

If notifications are lost because the socket's buffer is full (an overrun), everything is read
again.

Each address family has its own sockets, and is told only of its own addresses, routes and rules.
"""

import errno
import socket
from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeVar

from pyroute2.netlink import rtnl
from pyroute2.netlink.rtnl.ifaddrmsg import ifaddrmsg
from pyroute2.netlink.rtnl.ifinfmsg import ifinfmsg

from pimd.core.io import Link, LinkAddress, Route
from pimd.forwarding import netlink
from pimd.forwarding.sockopts import widen
from pimd.host import rtnetlink
from pimd.host.rtnetlink import ADDRESS_HEADER, LINK_HEADER, Device
from pimd.wire.address import IPV4, IPV6, Address, Family, Prefix

BATCH = 256  # the most notifications that are read in one call

T = TypeVar("T")

_RTMGRP_IPV6_RULE, _RTMGRP_NEXTHOP = 1 << 18, 1 << 31
_NOTIFICATION_GROUPS = {
    IPV4: rtnl.RTMGRP_IPV4_IFADDR | rtnl.RTMGRP_IPV4_ROUTE | rtnl.RTMGRP_IPV4_RULE,
    IPV6: rtnl.RTMGRP_IPV6_IFADDR | rtnl.RTMGRP_IPV6_ROUTE | _RTMGRP_IPV6_RULE,
}


@dataclass
class KernelChanges:
    """What has changed in the kernel since the last report."""

    links: dict[int, Link | None] = field(default_factory=dict)  # None if it was deleted
    prefixes: set[Prefix] = field(default_factory=set)  # routes in these may have changed
    replaced: set[int] = field(default_factory=set)  # deleted links; they may exist again by now
    unreadable: list[str] = field(default_factory=list)  # why messages could not be decoded


class Kernel:
    """Reads the kernel's state. One netlink socket is for requests, and one for notifications."""

    def __init__(self, family: Family) -> None:
        self._family = family
        self._requests = netlink.Netlink()
        self._notifications = socket.socket(
            socket.AF_NETLINK, socket.SOCK_RAW, socket.NETLINK_ROUTE
        )
        self._notifications.bind(
            (0, rtnl.RTMGRP_LINK | _RTMGRP_NEXTHOP | _NOTIFICATION_GROUPS[family])
        )
        self._notifications.setblocking(False)
        widen(self._notifications)
        self.devices: dict[int, Device] = {}  # by index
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
        found = {LINK_HEADER.unpack_from(answer)[1]: answer for answer in answers}
        # A known link that the kernel has not listed keeps the value None, which means deleted.
        links = self._update_known(dict.fromkeys(self.devices) | found)
        return self._add_decoding_errors(KernelChanges(links, {self._family.everything}))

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
                recovered = self._recover_from_overrun()
                # `read_all` does not report the links that this batch has already deleted.
                recovered.links = dict.fromkeys(changes.replaced) | recovered.links
                recovered.replaced = changes.replaced
                return recovered
            changes.prefixes |= (
                self._try_decode(self._parse_notifications, data, changes, indexes) or set()
            )
        if indexes:
            changes.links = self._update_known(
                {index: self._request_link(index) for index in indexes}
            )
        if changes.links or self._unreadable or self._family.everything in changes.prefixes:
            changes.prefixes = {self._family.everything}
        return self._add_decoding_errors(changes)

    def route(self, address: Address, vrf_index: int = 0) -> Route | None:
        """Look up the unicast route to an address in a VRF. Return None if there is none."""
        # With some next-hop objects, the answer to RTM_F_FIB_MATCH has no next hops. Then ask
        # without it.
        for flags in rtnetlink.FIB_MATCH, 0:
            request = rtnetlink.route_request(self._family, vrf_index, flags)
            answers = self._requests.dump(request + self._family.pack(address))
            route = self._try_decode(rtnetlink.route, answers[0]) if answers else None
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
                prefixes.add(rtnetlink.destination(message, self._family))
            elif kind in (rtnl.RTM_NEWADDR, rtnl.RTM_DELADDR):
                indexes.add(ADDRESS_HEADER.unpack_from(message)[-1])
                # Deleting an address also deletes routes, without a notification. Those routes stay
                # deleted even if the address has been added again.
                if kind == rtnl.RTM_DELADDR:
                    prefixes.add(self._family.everything)
            elif kind in (rtnl.RTM_NEWLINK, rtnl.RTM_DELLINK):
                family, index, flags = LINK_HEADER.unpack_from(message)
                indexes.add(index)
                # Only AF_UNSPEC is about the device itself. AF_BRIDGE, for example, is about its
                # role as a port of a bridge.
                known = self.devices.get(index) if family == socket.AF_UNSPEC else None
                if known and kind == rtnl.RTM_DELLINK:
                    del self.devices[index]
                    changes.replaced.add(index)
                if known and (kind == rtnl.RTM_DELLINK or known.link.up != rtnetlink.is_up(flags)):
                    prefixes.add(self._family.everything)
            else:  # a policy rule or a next-hop object has changed
                prefixes.add(self._family.everything)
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
                self.devices.pop(index, None)
                changes[index] = None
                continue
            state = self._try_decode(rtnetlink.device, message, tuple(addresses[index]))
            if state and self.devices.get(index) != state:
                self.devices[index] = state
                changes[index] = state.link
        return changes

    def _addresses(self) -> defaultdict[int, list[LinkAddress]]:
        request = ifaddrmsg()
        request["family"] = rtnetlink.SOCKET_FAMILIES[self._family]
        answers = self._request(request, rtnl.RTM_GETADDR, netlink.DUMP)
        decoded = (self._try_decode(rtnetlink.address, each, self._family) for each in answers)
        found: defaultdict[int, list[LinkAddress]] = defaultdict(list)
        for each in sorted(filter(None, decoded), key=lambda each: each.rank):
            found[each.ifindex].append(each.own)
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
