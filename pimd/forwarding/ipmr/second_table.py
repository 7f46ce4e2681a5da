"""Gives a flow a second incoming interface during recovery, which one Linux route cannot have.

The route for the old interface is put in a separate table. A rule that selects the table by
interface would affect every flow on that interface. A tc filter therefore marks only this flow's
packets, and the rule selects the table by the mark.

Only the default VRF has such a table, one for each family.
"""

import socket
import struct
from collections.abc import Mapping
from contextlib import suppress

from pyroute2.netlink import rtnl
from pyroute2.netlink.rtnl.fibmsg import fibmsg
from pyroute2.netlink.rtnl.tcmsg import cls_u32

from pimd.core.io import FlowCount, Overlap
from pimd.forwarding import netlink, tc
from pimd.forwarding.held import Key
from pimd.forwarding.ipmr import filters, mroute, routes
from pimd.forwarding.ipmr.table import RouteWriter
from pimd.forwarding.links import ETHERTYPES
from pimd.forwarding.plane import PlaneError
from pimd.wire.address import Family

# The number of the second table, and the bit in the packet mark that selects it.
TABLE = 7761
MARK = 1 << 23
PRIORITIES = range(0x7800, 0x7900)  # one filter for each flow; every packet is tested by all

_CLSACT, _INGRESS_FILTERS = 0xFFFFFFF1, 0xFFFFFFF2
_TO_TABLE = 1


class SecondTable:
    """The routes for old incoming interfaces, with their filters and their rule."""

    def __init__(self, kernel: netlink.Netlink, family: Family) -> None:
        """Raises OSError if the kernel has only one table."""
        self._socket = mroute.SOCKETS[family](TABLE)
        self._writer = RouteWriter(self._socket)
        self._kernel, self._family = kernel, family
        self._diverted: dict[Key, tuple[Overlap, int]] = {}  # with its filter's priority
        self._free_priorities = _priorities(family)
        self._has_rule = False
        self._vifs: dict[int, int] = {}
        remove_stale(kernel, family)

    def overlap(self, key: Key) -> Overlap | None:
        """Return the flow's old incoming and outgoing interfaces, if it has a route here."""
        return self._diverted[key][0] if key in self._diverted else None

    def divert(self, key: Key, old: Overlap, vifs: Mapping[int, int]) -> None:
        """Forward the flow's packets from the old interface as `old` says.

        `vifs` maps interface indexes to the VIF numbers of the main table.
        """
        for interface in old.iif, *old.oifs:
            if interface not in self._vifs:
                self._socket.add_vif(vifs[interface], interface)
                self._vifs[interface] = vifs[interface]
        outgoing = frozenset(vifs[i] for i in old.oifs)
        requests = []
        if key in self._diverted:
            self._diverted[key] = old, self._diverted[key][1]
        elif self._free_priorities:
            self._diverted[key] = old, self._free_priorities.pop()
            requests += self._mark(key, old.iif, self._diverted[key][1])
        else:
            raise PlaneError(
                f"ipmr keeps the old interface of at most {len(PRIORITIES)} flows at once; "
                'the others move as with "standard", unless forwarding = "ebpf"'
            )
        self._kernel.do(self._writer.add(key, old.iif, vifs[old.iif], outgoing) + requests)

    def end(self, key: Key) -> FlowCount | None:
        """Remove a flow's route and filter, and return what the route has counted."""
        old, priority = self._diverted.pop(key)
        self._free_priorities.append(priority)
        with suppress(OSError):  # the filter may have gone with its device
            self._kernel.do([tc.remove_filter(old.iif, _INGRESS_FILTERS, priority)])
        count = self._socket.count(*key)
        self._kernel.do(self._writer.remove(key))
        return count

    def count(self, key: Key) -> FlowCount | None:
        return self._socket.count(*key) if key in self._diverted else None

    def detach(self, interface: int) -> None:
        if interface in self._vifs:
            self._socket.remove_vif(self._vifs.pop(interface))

    def tick(self) -> None:
        """Discard this table's upcalls, and remove the rule if no flow uses it."""
        while self._socket.read():
            pass
        if self._has_rule and not self._diverted:
            self._has_rule = False
            self._kernel.do([_rule(self._family, rtnl.RTM_DELRULE)])

    def close(self) -> None:
        for key in list(self._diverted):
            self.end(key)
        self.tick()
        self._socket.close()

    def _mark(self, key: Key, interface: int, priority: int) -> list[bytes]:
        """Return the requests that mark a flow on an interface, and add the rule if needed."""
        qdisc = tc.message(interface, _CLSACT, handle=0xFFFF0000, attrs=[("TCA_KIND", "clsact")])
        with suppress(OSError):  # there is one already, perhaps of the kind `ingress`
            self._kernel.do([netlink.encoded(qdisc, rtnl.RTM_NEWQDISC, netlink.NEW)])
        options = cls_u32.get_parameters(
            {
                "keys": tc.flow_keys(*key),
                "target": 0,
                "action": {"kind": "skbedit", "mark": MARK, "mask": MARK},
            }
        )
        requests = [] if self._has_rule else [_rule(self._family, rtnl.RTM_NEWRULE, netlink.NEW)]
        self._has_rule = True
        protocol = ETHERTYPES[self._family]
        return [*requests, tc.add_u32(interface, _INGRESS_FILTERS, priority, options, protocol)]


def remove_stale(kernel: netlink.Netlink, family: Family) -> None:
    """Remove the rule and the filters that a killed daemon has left."""
    stale, ours = [_rule(family, rtnl.RTM_DELRULE)], set(_priorities(family))
    for interface, _ in socket.if_nameindex():
        request = tc.message(interface, _INGRESS_FILTERS)
        found = kernel.dump(netlink.encoded(request, rtnl.RTM_GETTFILTER, netlink.DUMP))
        # The upper half of the word at offset 32 (tcm_info) is a filter's priority.
        priorities = {struct.unpack_from("=I", answer, 32)[0] >> 16 for answer in found}
        stale += [tc.remove_filter(interface, _INGRESS_FILTERS, each) for each in priorities & ours]
    kernel.do(stale)


def _priorities(family: Family) -> list[int]:
    return [filters.priority_in(family, priority) for priority in PRIORITIES]


def _rule(family: Family, kind: int, flags: int = 0) -> bytes:
    rule = fibmsg()
    names = "FRA_PRIORITY", "FRA_FWMARK", "FRA_FWMASK", "FRA_TABLE"
    attributes = list(zip(names, (TABLE, MARK, MARK, TABLE), strict=True))
    rule.update(family=routes.FAMILIES[family], action=_TO_TABLE, attrs=attributes)
    return netlink.encoded(rule, kind, flags)
