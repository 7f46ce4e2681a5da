"""A second incoming interface for a flow, which a Linux multicast route cannot have.

The old interface's route goes in a table of its own. A rule by interface would take every flow on
that interface there, so a tc filter marks just this flow's packets, and the rule goes by the mark.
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
from pimd.forwarding.ipmr import routes
from pimd.forwarding.ipmr.mroute import LAST_VIF, MrouteSocket
from pimd.forwarding.plane import PlaneError

TABLE = 7761
MARK = 1 << 23
PRIORITIES = range(0x7800, 0x7900)  # of the filters, one for each flow; a packet meets them all

_CLSACT, _INGRESS_FILTERS = 0xFFFFFFF1, 0xFFFFFFF2
_TO_TABLE = 1


class SecondTable:
    def __init__(self, kernel: netlink.Netlink) -> None:
        """Raises OSError if the kernel has only one table."""
        self._socket = MrouteSocket(TABLE)
        self._kernel = kernel
        self._diverted: dict[Key, tuple[Overlap, int]] = {}  # with its filter's priority
        self._free = list(PRIORITIES)
        self._ruled = False
        self._vifs: dict[int, int] = {}
        self._remove_stale()

    def overlap(self, key: Key) -> Overlap | None:
        return self._diverted[key][0] if key in self._diverted else None

    def divert(self, key: Key, old: Overlap, vifs: Mapping[int, int]) -> None:
        """Forward the flow's packets on the old interface as `old` says. `vifs` is by interface."""
        for interface in old.iif, *old.oifs:
            if interface not in self._vifs:
                self._socket.add_vif(vifs[interface], interface)
                self._vifs[interface] = vifs[interface]
        outgoing = frozenset(vifs[i] for i in old.oifs)
        requests = [] if LAST_VIF in outgoing else [routes.add(TABLE, *key, old.iif, outgoing)]
        if key in self._diverted:
            self._diverted[key] = old, self._diverted[key][1]
        elif self._free:
            self._diverted[key] = old, self._free.pop()
            requests += self._mark(key, old.iif, self._diverted[key][1])
        else:
            raise PlaneError(
                f"ipmr keeps the old interface of at most {len(PRIORITIES)} flows at once; "
                'the others move as with "standard", unless forwarding = "ebpf"'
            )
        if LAST_VIF in outgoing:
            self._socket.add_route(key, vifs[old.iif], outgoing)
        self._kernel.do(requests)

    def end(self, key: Key) -> FlowCount | None:
        """Stop diverting a flow. Gives what its second route had counted."""
        old, priority = self._diverted.pop(key)
        self._free.append(priority)
        with suppress(OSError):  # the filter may have gone with its device
            self._kernel.do([tc.remove_filter(old.iif, _INGRESS_FILTERS, priority)])
        count = self._socket.count(*key)
        self._kernel.do([routes.remove(TABLE, *key)])
        return count

    def count(self, key: Key) -> FlowCount | None:
        return self._socket.count(*key) if key in self._diverted else None

    def detach(self, interface: int) -> None:
        if interface in self._vifs:
            self._socket.remove_vif(self._vifs.pop(interface))

    def tidy(self) -> None:
        """Nothing that this table reports matters, and its rule is needed only while it is used."""
        while self._socket.read():
            pass
        if self._ruled and not self._diverted:
            self._ruled = False
            self._kernel.do([_rule(rtnl.RTM_DELRULE)])

    def close(self) -> None:
        for key in list(self._diverted):
            self.end(key)
        self.tidy()
        self._socket.close()

    def _mark(self, key: Key, interface: int, priority: int) -> list[bytes]:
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
        requests = [] if self._ruled else [_rule(rtnl.RTM_NEWRULE, netlink.NEW)]
        self._ruled = True
        return [*requests, tc.add_u32(interface, _INGRESS_FILTERS, priority, options)]

    def _remove_stale(self) -> None:
        """The rule and the filters outlive a daemon that is killed."""
        stale = [_rule(rtnl.RTM_DELRULE)]
        for interface, _ in socket.if_nameindex():
            question = tc.message(interface, _INGRESS_FILTERS)
            found = self._kernel.dump(netlink.encoded(question, rtnl.RTM_GETTFILTER, netlink.DUMP))
            priorities = {struct.unpack_from("=I", answer, 32)[0] >> 16 for answer in found}
            stale += [
                tc.remove_filter(interface, _INGRESS_FILTERS, each)
                for each in priorities
                if each in PRIORITIES
            ]
        self._kernel.do(stale)


def _rule(kind: int, flags: int = 0) -> bytes:
    rule = fibmsg()
    names = "FRA_PRIORITY", "FRA_FWMARK", "FRA_FWMASK", "FRA_TABLE"
    attributes = list(zip(names, (TABLE, MARK, MARK, TABLE), strict=True))
    rule.update(family=routes.FAMILY, action=_TO_TABLE, attrs=attributes)
    return netlink.encoded(rule, kind, flags)
