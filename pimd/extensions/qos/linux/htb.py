"""Enforces reservations with a Hierarchical Token Bucket (HTB) qdisc at the root of each interface.

The top class has the interface's reservable rate. Below it are one class for routing protocols, one
for best effort, and one for each reserved flow. Each may borrow what the others do not use.
IPv4 and IPv6 each have a driver, and the two keep one qdisc for the flows of both.

Another program's root qdisc is never replaced. The driver reports such a qdisc to the extension.
Once a second, it checks whether that qdisc has gone, and whether its own qdisc is still there.
"""

import errno
import socket
import struct
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import count

from pyroute2.netlink import rtnl
from pyroute2.netlink.rtnl.tcmsg import cls_u32, sched_htb

from pimd.extensions.driver import Driver, Host
from pimd.extensions.qos.requests import Enforcement, Shape
from pimd.forwarding import netlink, tc
from pimd.forwarding.links import ETH_P_IP
from pimd.wire.address import IPV6, Address, family_of

QDISC = 0x7761_0000  # the handle of our qdisc, which tc shows as 7761:
CONTROL_SHARE = 0.05  # of the reservable rate: guaranteed to routing protocols, beside reservations
QUEUE_LIMIT = 100  # packets, for the best-effort class and for each flow's class
BURST = 0.02  # A class may send this many seconds of its rate in one burst.
# The top class limits how much the others can borrow. It has slightly less than the link's rate,
# and a small burst. Whenever the machine has been too busy to send, HTB sends a burst, which waits
# in the link's own queue. That queue has no classes, and at the full rate it would never drain.
# TOP_SHARE is a fraction of the reservable rate, and TOP_BURST is in seconds, like BURST.
TOP_SHARE, TOP_BURST = 0.99, 0.002

_ROOT = 0xFFFFFFFF  # TC_H_ROOT, the parent of a root qdisc
# The minor numbers of the classes. A class's IP filters use the same number as their priority.
_TOP, _CONTROL, _BEST_EFFORT, _FIRST_FLOW = 1, 2, 3, 16
# TCP carries BGP and BGMP. 89 is OSPF, and 103 is PIM.
_ROUTING_PROTOCOLS = (socket.IPPROTO_IGMP, socket.IPPROTO_TCP, 89, 103)
_ETH_P_ARP, _ETH_P_IPV6 = 0x0806, 0x86DD
_ARP_PRIORITY, _IPV6_CONTROL_PRIORITY = 1, 3  # the filters of one priority have one EtherType
# The u32 keys of IPv6's control messages. A key is "value/mask+offset" in the IP header. The
# precedence is in byte 0, the Next Header in byte 6, the Hop Limit in byte 7, and the source at 8.
_IPV6_PRECEDENCE = "0xc/0xe+0"
_IPV6_CONTROL = (
    *([_IPV6_PRECEDENCE, f"{protocol:#x}/0xff+6"] for protocol in _ROUTING_PROTOCOLS[1:]),
    [_IPV6_PRECEDENCE, "0x2c/0xff+6", "0x67/0xff+40"],  # a fragment of a PIM message
    [_IPV6_PRECEDENCE, "0x11/0xff+6", "0xff/0xff+7"],  # BFD: UDP with a Hop Limit of 255
    ["0x3a/0xff+6", "0xff/0xff+7"],  # Neighbor Discovery: ICMPv6 with a Hop Limit of 255
    ["0x0/0xff+6", "0xfe80/0xffc0+8"],  # MLD: Hop-by-Hop Options, from a link-local address
)
_MIN_RATE = 8000  # bits a second, for a class without a guarantee; HTB refuses a rate of 0
_TCMSG = struct.Struct("=BxxxiIII")  # family, interface, handle, parent and info
_PROBLEMS: dict[int | None, str] = {
    errno.EEXIST: "the interface has another root qdisc; remove it with `tc qdisc delete`",
    errno.ENOENT: "the kernel lacks sch_htb or cls_u32",
}
# Rates count the bytes of IP packets, so HTB must not count the 14 bytes of the Ethernet header.
# This is the attribute TCA_STAB_BASE (28 bytes, type 1). It holds a `struct tc_sizespec` with an
# overhead of -14 and the link layer Ethernet (1).
_SIZE_TABLE = struct.pack("=HHBBhiIIII", 28, 1, 0, 0, 0, -14, 1, 0, 0, 0)


@dataclass
class _Hierarchy:
    """One interface's HTB classes: the total rate, and each flow's minor number and rate."""

    rate: int
    ipv6: bool
    flows: dict[tuple[Address, Address], tuple[int, int]] = field(default_factory=dict)


@dataclass
class _Qdiscs:
    """What the drivers of both families know of each interface, by its index."""

    shapes: dict[int, dict["HtbDriver", Shape]] = field(default_factory=dict)
    hierarchies: dict[int, _Hierarchy] = field(default_factory=dict)


class HtbDriver(Driver):
    """Applies `Shape` requests to the kernel through netlink."""

    def __init__(self, host: Host) -> None:
        self._kernel = netlink.Netlink()
        self._host = host
        qdiscs = host.router.shared.get(_Qdiscs)
        self._shapes, self._hierarchies = qdiscs.shapes, qdiscs.hierarchies
        self._problems: dict[int, str] = {}  # what this family's extension has been told

    def carry_out(self, shape: Shape) -> None:
        """Apply `shape`, together with the other family's `Shape` for the interface."""
        index, problem = shape.interface, None
        shapes = self._shapes.pop(index, {}) | {self: shape}
        if shape.rate is None:
            del shapes[self]
            self._problems.pop(index, None)
        if shapes:
            self._shapes[index] = shapes
        rate = shape.rate or next((each.rate for each in shapes.values()), None)
        flows = tuple(flow for each in shapes.values() for flow in each.flows)
        try:
            self._apply(Shape(index, rate, flows))
        except OSError as error:
            self._clear(index)
            problem = _PROBLEMS.get(error.errno, f"the kernel refuses HTB ({error.strerror})")
        for driver in shapes:
            driver.report(index, problem)

    def report(self, index: int, problem: str | None) -> None:
        """Tell the extension when a failure begins, changes or ends."""
        before = self._problems.pop(index, None)
        if problem:
            self._problems[index] = problem
        if problem != before:
            self._host.router.command(Enforcement(index, problem))
            self._host.router.wake()

    def tick(self) -> None:
        for shape in self._own_shapes():
            if not self._is_installed(shape.interface):
                self._hierarchies.pop(shape.interface, None)
                self.carry_out(shape)

    def _own_shapes(self) -> list[Shape]:
        return [shapes[self] for shapes in self._shapes.values() if self in shapes]

    def _is_installed(self, index: int) -> bool:
        """Whether the interface has our qdisc. We look for its ARP filter, the cheapest query."""
        query = _TCMSG.pack(socket.AF_UNSPEC, index, 0, QDISC, _ARP_PRIORITY << 16)
        return bool(self._kernel.dump(netlink.request(rtnl.RTM_GETTFILTER, netlink.DUMP, query)))

    def _install(self, index: int, rate: int, ipv6: bool) -> None:
        """Create the qdisc, and all classes other than the flows'. Raises OSError."""
        self._kernel.do(_base_requests(index, rate, ipv6))
        if not self._is_installed(index):  # `do` ignores the error for an unknown kind of qdisc
            raise OSError(errno.ENOENT, "no such qdisc or filter")
        self._hierarchies[index] = _Hierarchy(rate, ipv6)

    def _apply(self, shape: Shape) -> None:
        """Change the interface's classes and filters to match `shape`. Raises OSError."""
        index, ipv6 = shape.interface, self._host.router.context.config.ipv6
        hierarchy = self._hierarchies.get(index)
        unchanged = hierarchy and (hierarchy.rate, hierarchy.ipv6) == (shape.rate, ipv6)
        if not (unchanged and self._is_installed(index)):
            self._clear(index)
        if shape.rate is None:
            return
        if index not in self._hierarchies:
            self._install(index, shape.rate, ipv6)
        hierarchy, requests = self._hierarchies[index], []
        wanted = {(source, group): rate for source, group, rate in shape.flows}
        for flow in hierarchy.flows.keys() - wanted:
            minor, _ = hierarchy.flows.pop(flow)
            unwanted = tc.message(index, 0, handle=QDISC | minor)
            requests += [
                tc.remove_filter(index, QDISC, minor),
                netlink.encoded(unwanted, rtnl.RTM_DELTCLASS),
            ]
        for flow, rate in wanted.items():
            minor, before = hierarchy.flows.get(flow) or (_free_minor(hierarchy), 0)
            hierarchy.flows[flow] = minor, rate
            if rate != before:
                requests.append(_class(index, minor, rate, shape.rate))
            if not before:
                protocol = _ETH_P_IPV6 if family_of(flow[1]) is IPV6 else ETH_P_IP
                requests += [
                    _queue(index, minor),
                    _filter(index, minor, minor, tc.flow_keys(*flow), protocol),
                ]
        self._kernel.do(requests)

    def close(self) -> None:
        for shape in self._own_shapes():
            self.carry_out(Shape(shape.interface, None))
        self._kernel.close()

    def _clear(self, index: int) -> None:
        """Delete our qdisc, even if a killed daemon left it.

        The request names our handle, so the kernel does not delete another program's qdisc.
        """
        self._hierarchies.pop(index, None)
        with suppress(OSError):
            self._kernel.do(
                [netlink.encoded(tc.message(index, _ROOT, handle=QDISC), rtnl.RTM_DELQDISC)]
            )


def _free_minor(hierarchy: _Hierarchy) -> int:
    taken = {minor for minor, _ in hierarchy.flows.values()}
    return next(minor for minor in count(_FIRST_FLOW) if minor not in taken)


def _base_requests(index: int, rate: int, ipv6: bool) -> list[bytes]:
    """The netlink requests that create the qdisc, and all classes other than the flows'."""
    options = sched_htb.get_parameters({"default": _BEST_EFFORT})
    attributes = [("TCA_KIND", "htb"), ("TCA_OPTIONS", options), ("TCA_STAB", _SIZE_TABLE)]
    qdisc = tc.message(index, _ROOT, handle=QDISC, attrs=attributes)
    top_rate = int(rate * TOP_SHARE)
    # These keys match IPv4's precedence 6 (in byte 1) and the protocol (byte 9). The precedence
    # separates control messages from the data in PIM Registers.
    control = [["0xc0/0xe0+1", f"{protocol:#x}/0xff+9"] for protocol in _ROUTING_PROTOCOLS]
    # BFD is UDP with a TTL (byte 8) of 255, which no forwarded packet has.
    control.append(["0xc0/0xe0+1", "0xff/0xff+8", "0x11/0xff+9"])
    return [
        netlink.encoded(qdisc, rtnl.RTM_NEWQDISC, netlink.NEW),
        _class(index, _TOP, top_rate, top_rate),
        _class(index, _CONTROL, int(rate * CONTROL_SHARE), rate),
        _class(index, _BEST_EFFORT, 0, rate),
        _queue(index, _BEST_EFFORT),
        _filter(index, _ARP_PRIORITY, _CONTROL, ["0x0/0x0+0"], _ETH_P_ARP),
        *(_filter(index, _CONTROL, _CONTROL, keys) for keys in control),
        *(
            _filter(index, _IPV6_CONTROL_PRIORITY, _CONTROL, keys, _ETH_P_IPV6)
            for keys in (_IPV6_CONTROL if ipv6 else ())
        ),
    ]


def _class(index: int, minor: int, rate: int, ceiling: int) -> bytes:
    """The netlink request that creates or changes an HTB class. Both rates are in bit/s."""
    octets, ceiling_octets = (max(bits, _MIN_RATE) // 8 for bits in (rate, ceiling))
    # A burst is `seconds` times the rate, plus `extra_octets`. 3000 bytes are two full packets.
    extra_octets, seconds = (100, TOP_BURST) if minor == _TOP else (3000, BURST)
    options = sched_htb.get_class_parameters(
        {
            "rate": octets,
            "ceil": ceiling_octets,
            "burst": extra_octets + octets * seconds,
            "cburst": extra_octets + ceiling_octets * seconds,
            "quantum": 1500,  # classes that borrow take turns of one full packet
            "prio": 0 if minor == _CONTROL else 1,  # 0 is served first
        }
    )
    parent = QDISC if minor == _TOP else QDISC | _TOP
    attributes = [("TCA_KIND", "htb"), ("TCA_OPTIONS", options)]
    message = tc.message(index, parent, handle=QDISC | minor, attrs=attributes)
    return netlink.encoded(message, rtnl.RTM_NEWTCLASS, netlink.CREATE)


def _queue(index: int, minor: int) -> bytes:
    """The netlink request that attaches a FIFO queue to a class."""
    attributes = [("TCA_KIND", "pfifo"), ("TCA_OPTIONS", {"limit": QUEUE_LIMIT})]
    message = tc.message(index, QDISC | minor, attrs=attributes)
    return netlink.encoded(message, rtnl.RTM_NEWQDISC, netlink.NEW)


def _filter(
    index: int, priority: int, minor: int, keys: list[str], protocol: int = ETH_P_IP
) -> bytes:
    """The netlink request for a u32 filter that directs packets to a class."""
    options = cls_u32.get_parameters({"keys": keys, "target": QDISC | minor})
    return tc.add_u32(index, QDISC, priority, options, protocol)


make_driver = HtbDriver
