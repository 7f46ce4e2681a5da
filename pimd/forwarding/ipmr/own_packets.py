"""Keeps ip6mr from routing the IPv6 packets that this machine has already sent.

IPv4 needs no such help, because the kernel itself does not route those packets again.

There are two kinds of such packets:

- If a local socket has joined a group on an outgoing interface, the kernel loops each forwarded
  packet back for it. ip6mr would take that copy for a packet on the wrong interface, and the core
  would send Asserts. A filter sets the bit UNROUTED in the copy's mark, and a multicast routing
  rule gives such packets no table. Local sockets still get them.
- A packet from a link can have one of this machine's addresses as its source, because the shared
  tree can lead back to the sender. A filter drops it.

When a local program sends a packet, ip6mr routes the first copy that the kernel loops back. That
copy gets the bit ROUTED in its mark. Later looped copies inherit the bit, and are recognised by it.
"""

import errno
from collections.abc import Iterable
from contextlib import suppress

from pyroute2.netlink import rtnl
from pyroute2.netlink.rtnl.fibmsg import fibmsg

from pimd.forwarding import netlink
from pimd.forwarding.ipmr import conditions, filters, routes
from pimd.forwarding.ipmr.conditions import LOOPED
from pimd.forwarding.ipmr.filters import FIRST, INGRESS, Position
from pimd.forwarding.plane import Vrf
from pimd.wire.address import IPV6, Address, is_unicast

ROUTED, UNROUTED = 1 << 26, 1 << 27  # bits of the packet mark
# The rules come before the kernel's rule for VRFs, which has priority 1000.
_RULE_PRIORITY, _VRF_RULE_PRIORITY = 776, 777
_BLACKHOLE = 6  # FR_ACT_BLACKHOLE
# Two priorities of ingress filters. Between them is the filter of `veth` that lets injected packets
# skip all later filters. So injected packets meet the _EARLY filters, but not the _LATE ones.
_EARLY, _LATE = FIRST[0], FIRST[7]


class OwnPackets:
    """The rule of one VRF, and the filters on its interfaces."""

    def __init__(self, kernel: netlink.Netlink, vrf: Vrf | None) -> None:
        """Raises OSError if the kernel has no rules for ip6mr."""
        self._kernel, self._vrf = kernel, vrf
        self._addresses: list[Address] = []
        kernel.do([self._rule(rtnl.RTM_NEWRULE, netlink.CREATE)])

    def set_addresses(self, addresses: frozenset[Address], interfaces: Iterable[int]) -> None:
        """Update the filters of these interfaces. Raises OSError."""
        most = conditions.MAX_ALTERNATIVES[IPV6]
        chosen = sorted(addresses)[:most]  # link-local addresses are the highest
        if chosen != self._addresses:
            self._addresses = chosen
            for interface in interfaces:  # together, they can exceed the socket's buffer
                self._kernel.do(self._by_source(interface))
        if sum(map(is_unicast, addresses)) > most:
            raise OSError(errno.E2BIG, f"ipmr knows only this router's lowest {most} addresses")

    def attach(self, interface: int) -> None:
        """Add the filters to an interface. Raises OSError."""
        routable = conditions.routable(IPV6)
        early, late = (Position(interface, INGRESS, each, IPV6) for each in (_EARLY, _LATE))
        again = [LOOPED, conditions.marked(ROUTED), *routable]
        self._kernel.do(
            [
                early.add(again, filters.mark_and_continue(UNROUTED), handle=2),
                *self._by_source(interface),
                late.add([LOOPED, *routable], filters.mark_and_continue(ROUTED), handle=2),
            ]
        )

    def close(self) -> None:
        with suppress(OSError):
            self._kernel.do([self._rule(rtnl.RTM_DELRULE)])

    def _by_source(self, interface: int) -> list[bytes]:
        """Return the requests for the filters that depend on this machine's addresses."""
        routable = conditions.routable(IPV6)
        early, late = (Position(interface, INGRESS, each, IPV6) for each in (_EARLY, _LATE))
        foreign = conditions.source_among(self._addresses, IPV6).negated()
        # A neighbour on one link can have the same link-local address as this machine on another.
        own = conditions.source_among(list(filter(is_unicast, self._addresses)), IPV6)
        return [
            early.add([LOOPED, *routable, foreign], filters.mark_and_continue(UNROUTED)),
            late.drop([*routable, LOOPED.negated(), own]),
        ]

    def _rule(self, kind: int, flags: int = 0) -> bytes:
        if self._vrf:
            return _rule(kind, flags, _VRF_RULE_PRIORITY, ("FRA_IIFNAME", self._vrf.name))
        return _rule(kind, flags, _RULE_PRIORITY)


def remove_stale_rules(kernel: netlink.Netlink) -> None:
    """Remove the rules that a killed daemon has left."""
    question = fibmsg()
    question["family"] = routes.FAMILIES[IPV6]
    rules = kernel.dump(netlink.encoded(question, rtnl.RTM_GETRULE, netlink.DUMP))
    # Each request removes at most one rule, and only one with this priority and mark.
    priorities = [_RULE_PRIORITY, _VRF_RULE_PRIORITY] * (len(rules) - 1)
    with suppress(OSError):
        kernel.do([_rule(rtnl.RTM_DELRULE, 0, priority) for priority in priorities])


def _rule(kind: int, flags: int, priority: int, *more: tuple[str, str]) -> bytes:
    attributes = [("FRA_PRIORITY", priority), ("FRA_FWMARK", UNROUTED), ("FRA_FWMASK", UNROUTED)]
    rule = fibmsg()
    rule.update(family=routes.FAMILIES[IPV6], action=_BLACKHOLE, attrs=[*attributes, *more])
    return netlink.encoded(rule, kind, flags)
