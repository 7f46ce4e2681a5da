"""The sockets on which the daemon sends and receives PIM and IGMP.

All PIM messages are read from one raw socket, which keeps them in order.

Each interface also has its own socket, the Hello socket, which has two jobs. It holds the
interface's membership of ALL-PIM-ROUTERS, because Linux limits one socket to
`igmp_max_memberships` memberships. It also receives a second copy of each Hello. Those copies are
used while too much PIM traffic overflows the main socket, so that no neighbour times out.

IGMP is read from a packet socket, because Reports are sent to groups that this machine has not
joined.
"""

import socket
import struct
import time
from contextlib import suppress
from itertools import count

from pimd.core.io import Send
from pimd.forwarding.links import ETH_P_IP
from pimd.forwarding.sockopts import IP_PKTINFO, attach_filter, widen
from pimd.wire import igmp, ip, pim
from pimd.wire.address import ALL_IGMPV3_ROUTERS, ALL_PIM_ROUTERS, format_address, is_multicast

# The most packets that are read from one socket before other sockets and timers get their turn.
BATCH = 64

Received = list[tuple[int, bytes]]  # pairs of an incoming interface's index and a packet

# Linux's socket options that Python's `socket` module does not define.
_IP_MTU_DISCOVER, _SO_MEMINFO = 10, 55
_SOL_PACKET = 263
_ADD_MEMBERSHIP, _DROP_MEMBERSHIP, _ALLMULTI = 1, 2, 2  # PACKET_*, and PACKET_MR_ALLMULTI
_PKTINFO = struct.Struct("=i4s4x")  # struct in_pktinfo: interface index and source address
_INT = struct.Struct("=i")
_MAX_IP_PACKET = 0xFFFF  # bytes
_HELLO = 0x20  # the first byte of a Hello: version 2, type 0
_SMALLEST_MTU = 576  # the packet size that every IPv4 host must accept (RFC 791)


class Sockets:
    """All PIM and IGMP sockets. `pim` is the main socket."""

    def __init__(self) -> None:
        self.pim = _open(socket.AF_INET, socket.SOCK_RAW, pim.PROTOCOL)
        self.pim.setsockopt(socket.IPPROTO_IP, IP_PKTINFO, 1)
        self.pim.setsockopt(socket.IPPROTO_IP, _IP_MTU_DISCOVER, 0)  # fragment large Registers
        self.igmp = _open(socket.AF_PACKET, socket.SOCK_DGRAM, socket.htons(ETH_P_IP))
        attach_filter(self.igmp, offset=9, value=igmp.PROTOCOL)  # the IP header's protocol
        self._multicast_sender = _open(socket.AF_INET, socket.SOCK_RAW, socket.IPPROTO_RAW)
        self._multicast_sender.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_LOOP, 0)
        self.hello_sockets: dict[int, socket.socket] = {}  # by interface index
        self._indexes: dict[str, int] = {}  # of the attached interfaces, by name
        self._ip_ids = count()
        self._overflow_count = 0
        self._last_overflow_time = float("-inf")

    def attach(self, interface: int, name: str) -> socket.socket:
        """Start to receive on an interface.

        Return its Hello socket, to be read with `read_hellos`.
        """
        hello_socket = socket.socket(
            socket.AF_INET, socket.SOCK_RAW | socket.SOCK_NONBLOCK, pim.PROTOCOL
        )
        try:
            attach_filter(hello_socket, offset=ip.HEADER_SIZE, value=_HELLO)
            hello_socket.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, name.encode())
            # Joining ALL_IGMPV3_ROUTERS makes the kernel loop its own IGMPv3 Reports back, which
            # the module `local_members` needs.
            for group in ALL_PIM_ROUTERS, ALL_IGMPV3_ROUTERS:
                # struct ip_mreqn: the group, no local address, and the interface
                membership = group.to_bytes(4) + bytes(4) + _INT.pack(interface)
                hello_socket.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, membership)
            self.igmp.setsockopt(_SOL_PACKET, _ADD_MEMBERSHIP, _allmulti_request(interface))
        except OSError:
            hello_socket.close()
            raise
        self.hello_sockets[interface], self._indexes[name] = hello_socket, interface
        return hello_socket

    def detach(self, interface: int) -> None:
        self.hello_sockets.pop(interface).close()
        self._indexes = {name: i for name, i in self._indexes.items() if i != interface}
        with suppress(OSError):  # this fails if the device has been deleted
            self.igmp.setsockopt(_SOL_PACKET, _DROP_MEMBERSHIP, _allmulti_request(interface))

    def read_pim(self) -> Received:
        received = []
        with suppress(BlockingIOError):
            for _ in range(BATCH):
                packet, ancillary, _, _ = self.pim.recvmsg(
                    _MAX_IP_PACKET, socket.CMSG_SPACE(_PKTINFO.size)
                )
                _, _, pktinfo = ancillary[0]
                interface, _ = _PKTINFO.unpack(pktinfo)
                received.append((interface, packet))
        return received

    def read_hellos(self, interface: int) -> Received:
        """Read the copies of Hellos.

        Return them only if the main socket overflowed in the last second.
        """
        received = []
        with suppress(OSError):
            for _ in range(BATCH):
                received.append((interface, self.hello_sockets[interface].recv(_MAX_IP_PACKET)))
        if (overflows := self.overflows()) != self._overflow_count:
            self._overflow_count, self._last_overflow_time = overflows, time.monotonic()
        return received if time.monotonic() - self._last_overflow_time < 1 else []

    def read_igmp(self) -> Received:
        received = []
        # `recvfrom` raises UnicodeDecodeError if a device's name is not valid UTF-8.
        with suppress(BlockingIOError, UnicodeDecodeError):
            for _ in range(BATCH):
                packet, (name, _, kind, _, _) = self.igmp.recvfrom(_MAX_IP_PACKET)
                if name in self._indexes and kind != socket.PACKET_OTHERHOST:
                    received.append((self._indexes[name], packet))
        return received

    def overflows(self) -> int:
        """Return how many PIM packets the kernel has dropped because the socket was full."""
        # SO_MEMINFO returns nine 32-bit counters. The last is SK_MEMINFO_DROPS.
        counters = struct.unpack("=9I", self.pim.getsockopt(socket.SOL_SOCKET, _SO_MEMINFO, 9 * 4))
        return int(counters[-1])

    def send(self, send: Send, mtu: int = _SMALLEST_MTU) -> None:
        """Send a control message. `mtu` is that of its interface, if it has one. Raises OSError."""
        to = format_address(send.destination), 0
        if send.interface and is_multicast(send.destination):
            # Build the IP header here. The last Hello (holdtime 0) may have to be sent from an
            # address that has already been removed, and the kernel would not build such a header.
            identification = next(self._ip_ids) % 0xFFFF + 1  # the kernel would replace 0
            fields = (
                send.protocol,
                send.ttl,
                send.tos,
                send.payload,
                send.router_alert,
                identification,
            )
            packet = ip.encode(ip.Packet(send.source, send.destination, *fields))
            via = [(socket.IPPROTO_IP, IP_PKTINFO, _PKTINFO.pack(send.interface, b""))]
            for piece in ip.fragment(packet, mtu):
                self._multicast_sender.sendmsg([piece], via, 0, to)
        else:
            ancillary = [
                (IP_PKTINFO, _PKTINFO.pack(send.interface, send.source.to_bytes(4))),
                (socket.IP_TTL, _INT.pack(send.ttl)),
                (socket.IP_TOS, _INT.pack(send.tos)),
            ]
            self.pim.sendmsg(
                [send.payload], [(socket.IPPROTO_IP, *item) for item in ancillary], 0, to
            )

    def close(self) -> None:
        for each in self.pim, self.igmp, self._multicast_sender, *self.hello_sockets.values():
            each.close()


def _open(family: int, kind: int, protocol: int) -> socket.socket:
    opened = socket.socket(family, kind | socket.SOCK_NONBLOCK, protocol)
    widen(opened)
    return opened


def _allmulti_request(interface: int) -> bytes:
    """Return the struct packet_mreq that makes an interface receive all multicast."""
    return struct.pack("=iHH8x", interface, _ALLMULTI, 0)
