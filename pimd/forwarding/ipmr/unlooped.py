"""Finds local senders whose packets ipmr cannot route, so that the log can name the cause.

ipmr routes a local program's packet only through the copy that the kernel loops back. A socket with
IP_MULTICAST_LOOP off gets no such copy. A filter cannot see that option, so an egress filter
mirrors all local multicast to a packet socket, which is read once a second. The kernel drops what
does not fit the socket's small buffer, so a fast flow costs the daemon little. Each reading is a
sample. A flow that appears in two samples, and never in ipmr, is reported.
"""

import socket
from collections.abc import Callable, Collection
from contextlib import suppress

from pimd.forwarding.held import Key
from pimd.forwarding.ipmr import conditions, filters
from pimd.forwarding.ipmr.veth import IGNORE_OUTGOING, INJECTED, SOL_PACKET, VethPair
from pimd.forwarding.netlink import Netlink
from pimd.forwarding.sockopts import attach_program
from pimd.wire import ip
from pimd.wire.address import IPV4, IPV6, format_address

_PRIORITY = filters.FIRST[6]
_SAMPLE_SIZE = 32  # packets that are read in one second
# The number of flows that are remembered.
_MAX_FLOWS = 4096
# A flow is reported when it has appeared in this many samples.
_REPORT_AT = 2
_OPTIONS = {IPV4: "IP_MULTICAST_LOOP", IPV6: "IPV6_MULTICAST_LOOP"}


class UnloopedSenders:
    """The flows that leave from this machine's addresses, and whether ipmr has seen them."""

    def __init__(self, kernel: Netlink, veth: VethPair) -> None:
        self._kernel, self._veth, self._family = kernel, veth, veth.family
        self._device = socket.if_nametoindex(veth.in_name)
        self._samples: dict[Key, int] = {}  # how many samples have had the flow
        self._socket = socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM, 0)
        self._socket.setblocking(False)
        self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 8192)
        self._socket.setsockopt(SOL_PACKET, IGNORE_OUTGOING, 1)
        routable = conditions.routable(self._family)
        attach_program(self._socket, conditions.program(routable, self._family.header_size))
        self._socket.bind((veth.in_name, filters.ETH_P_ALL))

    def watch(self, interfaces: Collection[int]) -> None:
        """Add the filter to these interfaces, or update it after a change of addresses."""
        family = self._family
        local = [conditions.UNICAST_FRAME, *conditions.routable(family)]
        local += [*conditions.not_igmp(family), conditions.ttl_above(1, family)]
        local.append(conditions.marked(INJECTED).negated())
        if len(self._veth.addresses) <= conditions.MAX_ALTERNATIVES[family]:
            local.append(conditions.source_among(self._veth.addresses, family))
        action = filters.copy_to_ingress(self._device)
        for interface in interfaces:
            with suppress(OSError):  # the older `ingress` qdisc has no egress hook
                self._veth.prepare_egress(interface)
                position = filters.Position(interface, filters.EGRESS, _PRIORITY, family)
                self._kernel.do([position.add(local, action)])

    def seen_by_ipmr(self, key: Key) -> None:
        """Note that ipmr has reported a miss. The flow is looped back, so it gets no warning."""
        if key[0] in self._veth.addresses:
            self._samples[key] = _REPORT_AT

    def warnings(self, is_counted: Callable[[Key], bool]) -> list[str]:
        """Read a sample, and return one sentence for each flow that is newly found unrouted.

        `is_counted` says whether the flow's forwarding entry has counted any packet.
        """
        flows = set()
        with suppress(OSError):
            for _ in range(_SAMPLE_SIZE):
                flows.add(ip.addresses(self._socket.recv(self._family.header_size)))
        if len(self._samples) > _MAX_FLOWS:
            self._samples.clear()
        found = []
        for key in flows:
            if key[0] in self._veth.addresses and not is_counted(key):
                self._samples[key] = self._samples.get(key, 0) + 1
                if self._samples[key] == _REPORT_AT:
                    found.append(
                        f"{format_address(key[1])} from {format_address(key[0])} is sent by this "
                        "router but not routed: on ipmr, the sending socket needs "
                        f'{_OPTIONS[self._family]} on; turn it on, or use forwarding = "ebpf"'
                    )
        return found

    def close(self) -> None:
        self._socket.close()
