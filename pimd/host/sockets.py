"""The sockets on which the daemon sends and receives PIM, IGMP and MLD.

All PIM messages are read from one raw socket, which keeps them in order.

Each interface also has its own socket, the Hello socket, which has two jobs. It holds the
interface's membership of ALL-PIM-ROUTERS, because Linux limits one socket to
`igmp_max_memberships` memberships. It also receives a second copy of each Hello. Those copies are
used while too much PIM traffic overflows the main socket, so that no neighbour times out.

IGMP and MLD are read from a packet socket, because Reports are sent to groups that this machine has
not joined.

Each address family in each VRF has its own sockets. IPv6's are in the module `sockets6`.
"""

import socket
import struct
import time
from abc import ABC, abstractmethod
from contextlib import ExitStack, suppress
from itertools import count
from typing import ClassVar

from pimd.core.io import Send
from pimd.forwarding.plane import Vrf
from pimd.forwarding.sockopts import IP_PKTINFO, attach_filter, widen
from pimd.host.rtnetlink import SOCKET_FAMILIES
from pimd.wire import igmp, ip, pim
from pimd.wire.address import IPV4, Address, Family, format_address, is_multicast

# The most packets that are read from one socket before other sockets and timers get their turn.
BATCH = 64

Received = list[tuple[int, bytes]]  # pairs of an incoming interface's index and a packet

INT = struct.Struct("=i")

# Linux's socket options that Python's `socket` module does not define.
_IP_MTU_DISCOVER, _SO_MEMINFO = 10, 55
_SOL_PACKET = 263
_ADD_MEMBERSHIP, _DROP_MEMBERSHIP, _ALLMULTI = 1, 2, 2  # PACKET_*, and PACKET_MR_ALLMULTI
_PKTINFO = struct.Struct("=i4s4x")  # struct in_pktinfo: interface index and source address
_HELLO = 0x20  # the first byte of a Hello: version 2, type 0


class Sockets(ABC):
    """All sockets of one family in one VRF. `pim` is the main socket."""

    family: ClassVar[Family]
    _ethertype: ClassVar[int]
    _pim_offset: ClassVar[int]  # the PIM header's offset in what a raw socket's filter sees

    def __init__(self, vrf: Vrf | None) -> None:
        self._domain = SOCKET_FAMILIES[self.family]
        with ExitStack() as opened:
            self.pim, self.membership, self._multicast_sender = (
                opened.enter_context(_open(*arguments))
                for arguments in (
                    (self._domain, socket.SOCK_RAW, pim.PROTOCOL),
                    (socket.AF_PACKET, socket.SOCK_DGRAM, socket.htons(self._ethertype)),
                    (self._domain, socket.SOCK_RAW, socket.IPPROTO_RAW),
                )
            )
            self._set_options()
            if vrf:
                bind_to_device(self.pim, vrf.name)
            opened.pop_all()
        self.hello_sockets: dict[int, socket.socket] = {}  # by interface index
        self._indexes: dict[str, int] = {}  # of the attached interfaces, by name
        self._ip_ids = count()
        self._overflow_count = 0
        self._last_overflow_time = float("-inf")

    def attach(self, interface: int, name: str) -> socket.socket:
        """Start to receive on an interface.

        Return its Hello socket, to be read with `read_hellos`.
        """
        kind = socket.SOCK_RAW | socket.SOCK_NONBLOCK
        hello_socket = socket.socket(self._domain, kind, pim.PROTOCOL)
        try:
            attach_filter(hello_socket, offset=self._pim_offset, value=_HELLO)
            bind_to_device(hello_socket, name)
            self._set_hello_options(hello_socket)
            # Joining the destination of Reports makes the kernel loop its own Reports back, which
            # the module `local_members` needs.
            for group in self.family.all_pim_routers, self.family.report_routers:
                self._join(hello_socket, group, interface)
            self.membership.setsockopt(_SOL_PACKET, _ADD_MEMBERSHIP, _allmulti_request(interface))
        except OSError:
            hello_socket.close()
            raise
        self.hello_sockets[interface], self._indexes[name] = hello_socket, interface
        return hello_socket

    def detach(self, interface: int) -> None:
        self.hello_sockets.pop(interface).close()
        self._indexes = {name: i for name, i in self._indexes.items() if i != interface}
        with suppress(OSError):  # this fails if the device has been deleted
            self.membership.setsockopt(_SOL_PACKET, _DROP_MEMBERSHIP, _allmulti_request(interface))

    def read_pim(self) -> Received:
        received = []
        with suppress(BlockingIOError):
            for _ in range(BATCH):
                received.append(self._receive(self.pim))
        return received

    def read_hellos(self, interface: int) -> Received:
        """Read the copies of Hellos.

        Return them only if the main socket overflowed in the last second.
        """
        received = []
        with suppress(OSError):
            for _ in range(BATCH):
                received.append(self._receive(self.hello_sockets[interface]))
        if (overflows := self.overflows()) != self._overflow_count:
            self._overflow_count, self._last_overflow_time = overflows, time.monotonic()
        return received if time.monotonic() - self._last_overflow_time < 1 else []

    def read_membership(self) -> Received:
        """Read IGMP or MLD."""
        received = []
        # `recvfrom` raises UnicodeDecodeError if a device's name is not valid UTF-8.
        with suppress(BlockingIOError, UnicodeDecodeError):
            for _ in range(BATCH):
                packet, (name, _, kind, _, _) = self.membership.recvfrom(ip.MAX_SIZE)
                if name in self._indexes and kind != socket.PACKET_OTHERHOST:
                    received.append((self._indexes[name], packet))
        return received

    def overflows(self) -> int:
        """Return how many PIM packets the kernel has dropped because the socket was full."""
        # SO_MEMINFO returns nine 32-bit counters. The last is SK_MEMINFO_DROPS.
        counters = struct.unpack("=9I", self.pim.getsockopt(socket.SOL_SOCKET, _SO_MEMINFO, 9 * 4))
        return int(counters[-1])

    def send(self, send: Send, mtu: int) -> None:
        """Send a control message. `mtu` is that of its interface, if it has one. Raises OSError."""
        if not (send.interface and is_multicast(send.destination)):
            self._send_payload(send)
            return
        # Build the IP header here. The last Hello (holdtime 0) may have to be sent from an address
        # that has already been removed, and the kernel would not build such a header.
        identification = next(self._ip_ids) % 0xFFFF + 1  # the kernel would replace 0
        fields = send.protocol, send.ttl, send.tos, send.payload, send.router_alert, identification
        packet = ip.encode(ip.Packet(send.source, send.destination, *fields))
        for piece in ip.fragment_at_source(packet, mtu, identification):
            self._send_with_header(send, piece)

    def close(self) -> None:
        for each in self.pim, self.membership, self._multicast_sender, *self.hello_sockets.values():
            each.close()

    @abstractmethod
    def _set_options(self) -> None:
        """Set this family's options on the three sockets that serve all interfaces."""

    @abstractmethod
    def _set_hello_options(self, hello_socket: socket.socket) -> None:
        """Set the options that `_receive` needs on a Hello socket."""

    @abstractmethod
    def _join(self, member: socket.socket, group: Address, interface: int) -> None: ...

    @abstractmethod
    def _receive(self, pim_socket: socket.socket) -> tuple[int, bytes]:
        """Read one PIM packet. Return its interface's index, and the packet with its IP header."""

    @abstractmethod
    def _send_with_header(self, send: Send, packet: bytes) -> None:
        """Send a multicast packet that has its IP header already."""

    @abstractmethod
    def _send_payload(self, send: Send) -> None:
        """Send a PIM message. The kernel builds its IP header, and fragments it if needed."""


class Ipv4Sockets(Sockets):
    """All PIM and IGMP sockets of one VRF."""

    family = IPV4
    _ethertype = 0x0800
    _pim_offset = ip.HEADER_SIZE

    def _set_options(self) -> None:
        self.pim.setsockopt(socket.IPPROTO_IP, IP_PKTINFO, 1)
        self.pim.setsockopt(socket.IPPROTO_IP, _IP_MTU_DISCOVER, 0)  # fragment large Registers
        attach_filter(self.membership, offset=9, value=igmp.PROTOCOL)  # the IP header's protocol
        self._multicast_sender.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_LOOP, 0)

    def _set_hello_options(self, hello_socket: socket.socket) -> None:
        hello_socket.setsockopt(socket.IPPROTO_IP, IP_PKTINFO, 1)

    def _join(self, member: socket.socket, group: Address, interface: int) -> None:
        # struct ip_mreqn: the group, no local address, and the interface
        request = group.to_bytes(4) + bytes(4) + INT.pack(interface)
        member.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, request)

    def _receive(self, pim_socket: socket.socket) -> tuple[int, bytes]:
        packet, ancillary, _, _ = pim_socket.recvmsg(ip.MAX_SIZE, socket.CMSG_SPACE(_PKTINFO.size))
        _, _, pktinfo = ancillary[0]
        interface, _ = _PKTINFO.unpack(pktinfo)
        return interface, packet

    def _send_with_header(self, send: Send, packet: bytes) -> None:
        via = [(socket.IPPROTO_IP, IP_PKTINFO, _PKTINFO.pack(send.interface, b""))]
        self._multicast_sender.sendmsg([packet], via, 0, (format_address(send.destination), 0))

    def _send_payload(self, send: Send) -> None:
        ancillary = [
            (socket.IPPROTO_IP, IP_PKTINFO, _PKTINFO.pack(send.interface, send.source.to_bytes(4))),
            (socket.IPPROTO_IP, socket.IP_TTL, INT.pack(send.ttl)),
            (socket.IPPROTO_IP, socket.IP_TOS, INT.pack(send.tos)),
        ]
        self.pim.sendmsg([send.payload], ancillary, 0, (format_address(send.destination), 0))


def open_sockets(family: Family, vrf: Vrf | None) -> Sockets:
    """Open the sockets of one family in one VRF. None is the default VRF. Raises OSError."""
    if family is IPV4:
        return Ipv4Sockets(vrf)
    from pimd.host.sockets6 import Ipv6Sockets

    return Ipv6Sockets(vrf)


def bind_to_device(sock: socket.socket, name: str) -> None:
    """Restrict a socket to one interface, or to the interfaces and the routes of one VRF."""
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, name.encode())


def _open(family: int, kind: int, protocol: int) -> socket.socket:
    opened = socket.socket(family, kind | socket.SOCK_NONBLOCK, protocol)
    widen(opened)
    return opened


def _allmulti_request(interface: int) -> bytes:
    """Return the struct packet_mreq that makes an interface receive all multicast."""
    return struct.pack("=iHH8x", interface, _ALLMULTI, 0)
