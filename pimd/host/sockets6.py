"""The sockets for PIM over IPv6 and for MLD. The module `sockets` says what each is for.

A raw IPv6 socket delivers no IP header, so one is rebuilt from the ancillary data. The core
computes and checks all checksums.
"""

import socket
import struct

from pimd.core.io import Send
from pimd.forwarding.sockopts import attach_program
from pimd.host.sockets import INT, Sockets
from pimd.wire import ip, mld, pim
from pimd.wire.address import IPV6, Address, format_address

_IPV6_MTU, _IPV6_FREEBIND = 24, 78  # options that Python's `socket` module does not define
_PKTINFO = struct.Struct("=16si")  # struct in6_pktinfo: an address and an interface index
_ANCILLARY_SIZE = socket.CMSG_SPACE(_PKTINFO.size) + 2 * socket.CMSG_SPACE(INT.size)
# The version and Traffic Class, Payload Length, Next Header, Hop Limit, source and destination.
_HEADER = struct.Struct("!IHBB16s16s")

# A classic BPF program that accepts MLD, with or without a Hop-by-Hop header before it. A step is
# an opcode, how many steps to skip if true and if false, and an operand.
_MLD_FILTER = [
    (0x01, 0, 0, 0),  # X = 0; it is the size of the Hop-by-Hop header
    (0x30, 0, 0, 6),  # A = Next Header
    (0x15, 0, 5, 0),  # if that is not Hop-by-Hop, skip to the test for ICMPv6
    (0x30, 0, 0, 41),  # A = Hdr Ext Len
    (0x04, 0, 0, 1),  # A += 1
    (0x24, 0, 0, 8),  # A *= 8
    (0x07, 0, 0, 0),  # X = A
    (0x30, 0, 0, 40),  # A = the Next Header of the Hop-by-Hop header
    (0x15, 0, 6, mld.PROTOCOL),  # drop it unless it is ICMPv6
    (0x50, 0, 0, 40),  # A = the byte at X + 40, which is the ICMPv6 type
    (0x15, 3, 0, 130),  # accept a Query,
    (0x15, 2, 0, 131),  # an MLDv1 Report,
    (0x15, 1, 0, 132),  # a Done,
    (0x15, 0, 1, 143),  # or an MLDv2 Report
    (0x06, 0, 0, 0xFFFFF),  # accept the whole packet
    (0x06, 0, 0, 0),  # drop it
]


class Ipv6Sockets(Sockets):
    """All PIM and MLD sockets of one VRF."""

    family = IPV6
    _ethertype = 0x86DD
    _pim_offset = 0

    def _set_options(self) -> None:
        _ask_for_header_fields(self.pim)
        # Routers do not fragment IPv6, and an unconnected raw socket ignores Packet Too Big. So a
        # large Register is sent in fragments that fit every link.
        self.pim.setsockopt(socket.IPPROTO_IPV6, _IPV6_MTU, IPV6.min_mtu)
        attach_program(self.membership, _MLD_FILTER)
        self._multicast_sender.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_LOOP, 0)
        self._multicast_sender.setsockopt(socket.IPPROTO_IPV6, _IPV6_FREEBIND, 1)

    def _set_hello_options(self, hello_socket: socket.socket) -> None:
        _ask_for_header_fields(hello_socket)

    def _join(self, member: socket.socket, group: Address, interface: int) -> None:
        request = IPV6.pack(group) + INT.pack(interface)  # struct ipv6_mreq
        member.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_JOIN_GROUP, request)

    def _receive(self, pim_socket: socket.socket) -> tuple[int, bytes]:
        payload, ancillary, _, sender = pim_socket.recvmsg(ip.MAX_SIZE, _ANCILLARY_SIZE)
        found = {kind: value for _, kind, value in ancillary}
        destination, interface = _PKTINFO.unpack(found[socket.IPV6_PKTINFO])
        (hop_limit,) = INT.unpack(found[socket.IPV6_HOPLIMIT])
        (traffic_class,) = INT.unpack(found[socket.IPV6_TCLASS])
        source = socket.inet_pton(socket.AF_INET6, sender[0].partition("%")[0])
        first_word = 6 << 28 | traffic_class << 20
        header = _HEADER.pack(
            first_word, len(payload), pim.PROTOCOL, hop_limit, source, destination
        )
        return interface, header + payload

    def _send_with_header(self, send: Send, packet: bytes) -> None:
        self._multicast_sender.sendmsg([packet], [_pktinfo(send)], 0, _destination(send))

    def _send_payload(self, send: Send) -> None:
        if not send.source:  # the kernel would choose a source, and the checksum would be wrong
            raise OSError(0, "this router has no global or unique local IPv6 address to send from")
        ancillary = [
            _pktinfo(send),
            (socket.IPPROTO_IPV6, socket.IPV6_HOPLIMIT, INT.pack(send.ttl)),
            (socket.IPPROTO_IPV6, socket.IPV6_TCLASS, INT.pack(send.tos)),
        ]
        self.pim.sendmsg([send.payload], ancillary, 0, _destination(send))


def _ask_for_header_fields(pim_socket: socket.socket) -> None:
    for option in socket.IPV6_RECVPKTINFO, socket.IPV6_RECVHOPLIMIT, socket.IPV6_RECVTCLASS:
        pim_socket.setsockopt(socket.IPPROTO_IPV6, option, 1)


def _pktinfo(send: Send) -> tuple[int, int, bytes]:
    """Return the ancillary data that sets a message's source address and interface."""
    value = _PKTINFO.pack(IPV6.pack(send.source), send.interface)
    return socket.IPPROTO_IPV6, socket.IPV6_PKTINFO, value


def _destination(send: Send) -> tuple[str, int, int, int]:
    """Return a socket address. Its last field, the scope ID, matters only for a link-local one."""
    return format_address(send.destination), 0, 0, send.interface
