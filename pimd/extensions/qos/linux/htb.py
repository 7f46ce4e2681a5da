"""Reservations enforced by HTB, as an interface's root qdisc.

Under one class of the interface's reservable rate are a class for routing protocols, one for best
effort, and one for each reserved flow. Each may borrow all that the others leave unused.
"""

import socket
import struct
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import count

from pyroute2.netlink import rtnl
from pyroute2.netlink.rtnl.tcmsg import cls_u32, sched_htb

from pimd.extensions.driver import Driver, Host
from pimd.extensions.qos.requests import Shape
from pimd.forwarding import netlink, tc
from pimd.forwarding.links import ETH_P_IP
from pimd.wire.address import Address

QDISC = 0x7761_0000
CONTROL_SHARE = 0.05  # guaranteed, on top of whatever is reserved
QUEUE = 100  # packets of best effort, or of one flow
BURST = 0.02  # seconds of a class's rate that it may send at once
# What is lent stays below the link's rate and comes evenly. Otherwise each pause of the machine
# leaves a burst in the link's own queue, which knows no classes and never drains.
LENT_SHARE, LENT_BURST = 0.99, 0.002

_ROOT = 0xFFFFFFFF
_ALL, _CONTROL, _BEST_EFFORT, _FIRST_FLOW = 1, 2, 3, 16  # minor numbers, and filters' priorities
_ROUTING_PROTOCOLS = (socket.IPPROTO_IGMP, socket.IPPROTO_TCP, 89, 103)
_ETH_P_ARP = 0x0806
_LEAST_RATE = 8000
# A size table that leaves the Ethernet header out, because rates are of IP packets.
_IP_BYTES = struct.pack("=HHBBhiIIII", 28, 1, 0, 0, 0, -14, 1, 0, 0, 0)


@dataclass
class _Tree:
    rate: int
    flows: dict[tuple[Address, Address], tuple[int, int]] = field(
        default_factory=dict
    )  # minor, rate


class HtbDriver(Driver):
    def __init__(self, host: Host) -> None:
        self._kernel = netlink.Netlink()
        self._trees: dict[int, _Tree] = {}

    def carry_out(self, shape: Shape) -> None:
        """Raises OSError."""
        index = shape.interface
        tree = self._trees.get(index)
        if tree is None or tree.rate != shape.rate:
            self._clear(index)
        if shape.rate is None:
            return
        requests = [] if index in self._trees else _foundation(index, shape.rate)
        tree = self._trees.setdefault(index, _Tree(shape.rate))
        wanted = {(source, group): rate for source, group, rate in shape.flows}
        for flow in tree.flows.keys() - wanted:
            minor, _ = tree.flows.pop(flow)
            unwanted = tc.message(index, 0, handle=QDISC | minor)
            requests += [
                tc.remove_filter(index, QDISC, minor),
                netlink.encoded(unwanted, rtnl.RTM_DELTCLASS),
            ]
        for flow, rate in wanted.items():
            minor, before = tree.flows.get(flow) or (_free_minor(tree), 0)
            tree.flows[flow] = minor, rate
            if rate != before:
                requests.append(_class(index, minor, rate, shape.rate))
            if not before:
                requests += [
                    _queue(index, minor),
                    _filter(index, minor, minor, tc.flow_keys(*flow)),
                ]
        self._kernel.do(requests)

    def close(self) -> None:
        for index in list(self._trees):
            self._clear(index)
        self._kernel.close()

    def _clear(self, index: int) -> None:
        """Also of what a killed daemon has left. The handle keeps us off anybody else's qdisc."""
        self._trees.pop(index, None)
        with suppress(OSError):
            self._kernel.do(
                [netlink.encoded(tc.message(index, _ROOT, handle=QDISC), rtnl.RTM_DELQDISC)]
            )


def _free_minor(tree: _Tree) -> int:
    taken = {minor for minor, _ in tree.flows.values()}
    return next(minor for minor in count(_FIRST_FLOW) if minor not in taken)


def _foundation(index: int, rate: int) -> list[bytes]:
    options = sched_htb.get_parameters({"default": _BEST_EFFORT})
    attributes = [("TCA_KIND", "htb"), ("TCA_OPTIONS", options), ("TCA_STAB", _IP_BYTES)]
    qdisc = tc.message(index, _ROOT, handle=QDISC, attrs=attributes)
    lent = int(rate * LENT_SHARE)
    # Precedence 6 sets a protocol's own messages apart from the data in Registers.
    control = (["0xc0/0xe0+1", f"{protocol:#x}/0xff+9"] for protocol in _ROUTING_PROTOCOLS)
    return [
        netlink.encoded(qdisc, rtnl.RTM_NEWQDISC, netlink.NEW),
        _class(index, _ALL, lent, lent),
        _class(index, _CONTROL, int(rate * CONTROL_SHARE), rate),
        _class(index, _BEST_EFFORT, 0, rate),
        _queue(index, _BEST_EFFORT),
        _filter(index, 1, _CONTROL, ["0x0/0x0+0"], _ETH_P_ARP),
        *(_filter(index, _CONTROL, _CONTROL, keys) for keys in control),
    ]


def _class(index: int, minor: int, rate: int, ceiling: int) -> bytes:
    octets, most = (max(bits, _LEAST_RATE) // 8 for bits in (rate, ceiling))
    spare, seconds = (100, LENT_BURST) if minor == _ALL else (3000, BURST)
    options = sched_htb.get_class_parameters(
        {
            "rate": octets,
            "ceil": most,
            "burst": spare + octets * seconds,
            "cburst": spare + most * seconds,
            "quantum": 1500,
            "prio": int(minor != _CONTROL),
        }
    )
    parent = QDISC if minor == _ALL else QDISC | _ALL
    attributes = [("TCA_KIND", "htb"), ("TCA_OPTIONS", options)]
    message = tc.message(index, parent, handle=QDISC | minor, attrs=attributes)
    return netlink.encoded(message, rtnl.RTM_NEWTCLASS, netlink.CREATE)


def _queue(index: int, minor: int) -> bytes:
    attributes = [("TCA_KIND", "pfifo"), ("TCA_OPTIONS", {"limit": QUEUE})]
    message = tc.message(index, QDISC | minor, attrs=attributes)
    return netlink.encoded(message, rtnl.RTM_NEWQDISC, netlink.NEW)


def _filter(
    index: int, priority: int, minor: int, keys: list[str], protocol: int = ETH_P_IP
) -> bytes:
    options = cls_u32.get_parameters({"keys": keys, "target": QDISC | minor})
    return tc.add_u32(index, QDISC, priority, options, protocol)


make_driver = HtbDriver
