"""Builds the tc filters of the ipmr plane.

A filter is a list of `conditions` and a list of actions.
"""

import socket
import struct
from collections.abc import Iterable, Sequence
from functools import cache
from typing import NamedTuple

from pyroute2.netlink import rtnl

from pimd.forwarding import netlink, tc
from pimd.forwarding.ipmr.conditions import ALL, Condition, Instruction, program
from pimd.wire.address import IPV4, IPV6, Family

ETH_P_ALL = 3
INGRESS, EGRESS = 0xFFFFFFF2, 0xFFFFFFF3

# Filter priorities. Filters that redirect arriving packets come last, so that the user's own
# filters see those packets first. The filters of FIRST run before the plane's other filters. Those
# of DIVERSIONS redirect a flow to the daemon while `injector` changes the flow's route.
FIRST = range(0x7700, 0x7740)
_ON_INTERFACES = FIRST[:8]  # the rest of these is used only on the plane's own devices
MOVES = range(0xFDC0, 0xFE00)  # one for each moving flow
DIVERSIONS = range(0xFE00, 0xFE40)
SEGMENTATION = 0xFE40
# Each family has its own filters. A filter's priority is a number above, minus its family's offset.
# The daemon removes every filter in these ranges, even a user's. So IPv6's offset is chosen to keep
# its ranges away from the round number 30000, which a user may well choose.
_PRIORITY_OFFSETS = {IPV4: 0, IPV6: 0x240}

_TCM_IFINDEX = 20  # the offset of the interface index in a tc message
_CLSACT = 0xFFFFFFF1
# These are the results of a tc action (TC_ACT_* in Linux).
_SHOT, _PIPE, _STOLEN, _CONTINUE = 2, 3, 4, -1


def priority_in(family: Family, priority: int) -> int:
    """Return the priority that a family's filter has in the kernel."""
    return priority - _PRIORITY_OFFSETS[family]


def _action(kind: str, verdict: int, parameters: bytes, more: bytes = b"") -> bytes:
    """Encode one tc action. `verdict` says what happens to the packet afterwards."""
    options = netlink.attribute(2, struct.pack("=8xi8x", verdict) + parameters) + more
    return netlink.attribute(1, kind.encode() + b"\0") + netlink.attribute(2, options)


def to_egress(interface: int) -> bytes:
    """The action that redirects a packet to a device's egress."""
    return _action("mirred", _STOLEN, struct.pack("=iI", 1, interface))


def copy_to_egress(interface: int) -> bytes:
    """The action that mirrors a packet to a device's egress. Later filters still run."""
    return _action("mirred", _CONTINUE, struct.pack("=iI", 2, interface))


def to_ingress(interface: int) -> bytes:
    """The action that redirects a packet to a device's ingress."""
    return _action("mirred", _STOLEN, struct.pack("=iI", 3, interface))


def copy_to_ingress(interface: int) -> bytes:
    """The action that mirrors a packet to a device's ingress. Later filters still run."""
    return _action("mirred", _CONTINUE, struct.pack("=iI", 4, interface))


def copy_with_mark(interface: int, bits: int) -> list[bytes]:
    """The actions of `copy_to_egress`, with these bits set in the mark of the copy only."""
    copy = _action("mirred", _PIPE, struct.pack("=iI", 2, interface))
    return [mark(bits), copy, _set_mark(0, bits, _CONTINUE)]


def mark(bits: int) -> bytes:
    """The action that sets these bits of the packet mark."""
    return _set_mark(bits, bits, _PIPE)


def unmark(bits: int) -> bytes:
    """The action that clears these bits of the packet mark."""
    return _set_mark(0, bits, _PIPE)


def mark_and_continue(bits: int) -> bytes:
    """Like `mark`, for a filter's last action. Later filters still run."""
    return _set_mark(bits, bits, _CONTINUE)


def _set_mark(value: int, mask: int, verdict: int) -> bytes:
    more = netlink.attribute(5, struct.pack("=I", value))
    more += netlink.attribute(8, struct.pack("=I", mask))
    return _action("skbedit", verdict, b"", more)


def unloop() -> bytes:
    """The action that changes the packet type from PACKET_LOOPBACK to PACKET_HOST.

    Without it, packet sockets ignore a looped-back packet and its forwarded copies.
    """
    return _action(
        "skbedit", _PIPE, b"", netlink.attribute(7, struct.pack("=H", socket.PACKET_HOST))
    )


class Position(NamedTuple):
    """The device, hook and priority of a filter. Its methods return requests for `Netlink.do`."""

    interface: int
    hook: int
    priority: int
    family: Family

    def add(self, conditions: Sequence[Condition], *actions: bytes, handle: int = 1) -> bytes:
        """Add or replace a filter.

        If the filter has no action, a matching packet is accepted and skips the later filters.
        """
        listed = b"".join(netlink.attribute(*each) for each in enumerate(actions, 1))
        return self._request(program(conditions), listed and netlink.attribute(1, listed), handle)

    def drop(self, conditions: Sequence[Condition], *, silently: bool = False) -> bytes:
        """Add a filter that drops. With `silently`, a local sender gets no error."""
        direct_action = netlink.attribute(8, struct.pack("=I", 1))
        return self._request(
            program(conditions, _STOLEN if silently else _SHOT, ALL), direct_action, 1
        )

    def remove(self) -> bytes:
        return tc.remove_filter(self.interface, self.hook, priority_in(self.family, self.priority))

    def _request(self, instructions: list[Instruction], more: bytes, handle: int) -> bytes:
        code = b"".join(struct.pack("=HBBI", *instruction) for instruction in instructions)
        options = netlink.attribute(4, struct.pack("=H", len(instructions))) + netlink.attribute(
            5, code
        )
        info = priority_in(self.family, self.priority) << 16 | socket.htons(ETH_P_ALL)
        body = struct.pack("=4xiIII", self.interface, handle, self.hook, info)
        body += netlink.attribute(1, b"bpf\0") + netlink.attribute(2, options + more)
        return netlink.request(rtnl.RTM_NEWTFILTER, netlink.CREATE, body)


def add_clsact(interface: int) -> bytes:
    """Return the request for a clsact qdisc.

    The kernel refuses it if the device has a qdisc of the kind `ingress`.
    """
    request = bytearray(_clsact_template())
    struct.pack_into("=i", request, _TCM_IFINDEX, interface)
    return bytes(request)


@cache
def _clsact_template() -> bytes:
    """pyroute2 takes milliseconds to encode a tc message, so this one is encoded only once."""
    qdisc = tc.message(0, _CLSACT, handle=0xFFFF0000, attrs=[("TCA_KIND", "clsact")])
    return netlink.encoded(qdisc, rtnl.RTM_NEWQDISC, netlink.CREATE)


def remove_all(kernel: netlink.Netlink, interface: int, families: Iterable[Family]) -> None:
    """Remove these families' filters from a device, also those that a killed daemon has left."""
    known = [*_ON_INTERFACES, *MOVES, *DIVERSIONS, SEGMENTATION]
    known = [priority_in(family, priority) for family in families for priority in known]
    for hook in INGRESS, EGRESS:
        body = struct.pack("=4xiIII", interface, 0, hook, 0)
        found = kernel.dump(netlink.request(rtnl.RTM_GETTFILTER, netlink.DUMP, body))
        priorities = {struct.unpack_from("=I", answer, 32)[0] >> 16 for answer in found}
        ours = sorted(priorities.intersection(known), reverse=True)
        kernel.do([tc.remove_filter(interface, hook, each) for each in ours])
