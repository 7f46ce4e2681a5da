"""Delivers forwarded packets to local sockets that have joined the group on an outgoing interface.

An eBPF program in forward.c runs on each packet that leaves an interface. If a local socket has
joined there, this egress program copies the packet to the same interface's receive path. Linux
refuses such a copy if its source is one of this machine's addresses, or fails rp_filter. The
program hands those packets to the daemon, which sends them with TTL 0. Linux then delivers them to
local sockets, and to no link.

Linux refuses no such copy in IPv6. There the daemon delivers only the packets that must not be sent
on the link. It sends them with hop limit 0, and the egress program moves them to the receive path.
"""

import socket
import struct

from pimd.forwarding import sockopts
from pimd.forwarding.ebpf import layout, libbpf
from pimd.forwarding.links import Links, has_rp_filter
from pimd.wire.address import IPV4, Address, Family

_SO_COOKIE = 57


class InjectionLinks(Links):
    """The socket with which the daemon itself sends (injects) data packets on its links.

    The egress program recognises these packets by the socket's cookie, a number that is unique to
    the socket (SO_COOKIE). It then treats them as forwarded, and not as sent by a local program.
    """

    def cookie(self) -> bytes:
        return self._socket.getsockopt(socket.SOL_SOCKET, _SO_COOKIE, 8)

    def deliver_ipv6(self, interface: int, packet: bytes) -> None:
        """Deliver a packet to the sockets that have joined its group on an interface."""
        self.send(packet[:7] + b"\0" + packet[8:], [interface])  # byte 7 is the Hop Limit


class LocalMembers:
    """The BPF map `members` of forward.c, and the socket that delivers IPv4 packets with TTL 0.

    A key of the map is an interface and a group that a local socket has joined there. The value
    says whether rp_filter is on for that interface.
    """

    def __init__(self, table: libbpf.Map, family: Family) -> None:
        self._table, self._family, self._flows = table, family, layout.Flows(family)
        # By interface index: its name, and the groups and rp_filter value that are in the map.
        self._written: dict[int, tuple[str, frozenset[Address], bool]] = {}
        self._socket: socket.socket | None = None

    def set(self, interface: int, name: str, groups: frozenset[Address]) -> None:
        """Write the groups that local sockets have joined on an interface to the map."""
        _, before, old_rp_filter = self._written.get(interface, (name, frozenset(), False))
        rp_filter = bool(groups) and self._family is IPV4 and has_rp_filter(name)
        for group in before - groups:
            self._table.delete(self._flows.membership(interface, group))
        # Write only the new groups, or all groups if the rp_filter setting has changed.
        to_write = groups - before if rp_filter == old_rp_filter else groups
        for group in to_write:
            self._table.set(self._flows.membership(interface, group), bytes([rp_filter]))
        if not groups:
            self._written.pop(interface, None)
            return
        self._written[interface] = name, groups, rp_filter
        if self._family is IPV4 and not self._socket:
            self._socket = socket.socket(socket.AF_INET, socket.SOCK_RAW, socket.IPPROTO_RAW)
            self._socket.setblocking(False)
            # IP_TRANSPARENT allows a source address that is not this machine's.
            self._socket.setsockopt(socket.IPPROTO_IP, socket.IP_TRANSPARENT, 1)

    def follow_rp_filter(self) -> None:
        """Update the map for interfaces whose rp_filter setting has changed."""
        for interface, (name, groups, rp_filter) in list(self._written.items()):
            if self._family is IPV4 and has_rp_filter(name) != rp_filter:
                self.set(interface, name, groups)

    def deliver(self, interface: int, packet: bytes) -> None:
        """Deliver a packet to the sockets that have joined its group on an interface."""
        source, group = packet[12:16], packet[16:20]
        if self._socket:
            # The struct in_pktinfo names the packet's real source. Without it, the kernel would not
            # find the sockets that have joined only that source.
            pktinfo = struct.pack("=i4s4x", interface, source)
            self._socket.sendmsg(
                # Byte 8 is the TTL, which is set to 0.
                [packet[:8], b"\0", packet[9:]],
                [(socket.IPPROTO_IP, sockopts.IP_PKTINFO, pktinfo)],
                0,
                (socket.inet_ntoa(group), 0),
            )

    def close(self) -> None:
        if self._socket:
            self._socket.close()
