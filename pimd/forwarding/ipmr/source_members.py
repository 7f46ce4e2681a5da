"""Delivers forwarded packets to local sockets that have made a source-specific join.

The kernel loops a forwarded packet back to local sockets only if the outgoing interface's source
filter, which the sockets' joins set, admits the interface's own address. A source-specific join
admits only the sources that it names. The daemon then captures the outgoing packets with a packet
socket, and loops them back itself.

This concerns only IPv4. In IPv6, the kernel checks the source filter with the packet's source.
"""

import select
import socket
import struct
from contextlib import suppress

from pimd.forwarding.held import Key
from pimd.forwarding.ipmr import conditions, filters, routes
from pimd.forwarding.ipmr.table import Table
from pimd.forwarding.netlink import Netlink
from pimd.forwarding.plane import BATCH, Vrf
from pimd.forwarding.sockopts import IP_PKTINFO, attach_program, widen
from pimd.wire import ip
from pimd.wire.address import Address
from pimd.wire.errors import DecodeError


class SourceMembers:
    """One packet socket (a tap) for each interface with groups that are not looped back."""

    def __init__(
        self, kernel: Netlink, table: Table, vrf: Vrf | None, readable: "select.epoll"
    ) -> None:
        self._kernel, self._table, self._vrf, self._readable = kernel, table, vrf, readable
        self._taps: dict[int, tuple[socket.socket, set[Address]]] = {}  # by interface
        self._loop_socket = socket.socket(socket.AF_INET, socket.SOCK_RAW, socket.IPPROTO_RAW)
        self._loop_socket.setblocking(False)
        self._loop_socket.setsockopt(socket.IPPROTO_IP, socket.IP_TRANSPARENT, 1)

    def watch(self, interface: int, groups: frozenset[Address]) -> None:
        """Start, update or stop the capture on an interface.

        `groups` are all the groups with local members there. Call this periodically, because a
        source filter can change while the groups stay the same.
        """
        unserved = {g for g in groups if not routes.loops_back(self._kernel, g, interface)}
        if not unserved:
            if interface in self._taps:
                self._taps.pop(interface)[0].close()
        elif interface not in self._taps:
            name = socket.if_indextoname(interface)
            tap = socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM, 0)
            self._taps[interface] = tap, unserved
            tap.setblocking(False)
            widen(tap)
            attach_program(tap, conditions.leaving_for(unserved))
            tap.bind((name, filters.ETH_P_ALL))
            self._readable.register(tap, select.EPOLLIN)
        elif unserved != self._taps[interface][1]:
            self._taps[interface] = self._taps[interface][0], unserved
            attach_program(self._taps[interface][0], conditions.leaving_for(unserved))

    def read(self) -> None:
        """Loop the captured packets back to the local sockets."""
        for interface, (tap, groups) in self._taps.items():
            with suppress(OSError, DecodeError):
                for _ in range(BATCH):
                    packet = tap.recv(0xFFFF)
                    ip.validate(packet)
                    key = ip.addresses(packet)
                    # On the incoming interface, members have had the packet as it arrived.
                    if key[1] in groups and self._incoming_interface(key) != interface:
                        self._loop(interface, packet)

    def close(self) -> None:
        self._loop_socket.close()
        for tap, _ in self._taps.values():
            tap.close()

    def _incoming_interface(self, key: Key) -> int:
        entry = self._table.entries.get(key)
        return entry.iif if entry else routes.unicast_interface(self._kernel, key[0], self._vrf)

    def _loop(self, interface: int, packet: bytes) -> None:
        """Send a packet with TTL 0, so that it stays in this machine.

        The kernel fills in the header checksum.
        """
        pktinfo = socket.IPPROTO_IP, IP_PKTINFO, struct.pack("=i4s4x", interface, packet[12:16])
        parts = [packet[:8], b"\0", ip.finished(packet)[9:]]
        self._loop_socket.sendmsg(parts, [pktinfo], 0, (socket.inet_ntoa(packet[16:20]), 0))
