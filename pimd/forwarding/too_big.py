"""Tells the source of an IPv6 packet that the packet is too large for a link (RFC 4443 3.2).

Routers do not fragment IPv6. Unlike other ICMP errors, Packet Too Big is also sent for multicast,
so that the source can send smaller packets or fragments.
"""

import socket
import struct
import time
from contextlib import suppress

from pimd.forwarding.plane import Vrf
from pimd.wire import ip
from pimd.wire.address import IPV6, Address, format_address, is_unicast

PERIOD = 1.0  # in this many seconds, a flow's source gets at most one message for each MTU
MESSAGES_PER_PERIOD = 100  # for all flows together

_HEADER = struct.Struct("!BBHI")  # type, code, checksum and MTU
_PACKET_TOO_BIG, _FIRST_INFORMATIONAL, _REDIRECT = 2, 128, 137  # ICMPv6 types
_QUOTED_BYTES = IPV6.min_mtu - IPV6.header_size - _HEADER.size
_ICMPV6_FILTER, _BLOCK_ALL_TYPES = 1, b"\xff" * 32


class PacketTooBig:
    """Sends Packet Too Big messages in one VRF, at a limited rate (RFC 4443 2.4)."""

    def __init__(self, vrf: Vrf | None = None) -> None:
        self._socket = socket.socket(socket.AF_INET6, socket.SOCK_RAW, socket.IPPROTO_ICMPV6)
        self._socket.setblocking(False)
        self._socket.setsockopt(socket.IPPROTO_ICMPV6, _ICMPV6_FILTER, _BLOCK_ALL_TYPES)
        if vrf:
            self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, vrf.name.encode())
        # The source, group and MTU of each message in the period that ends at `_period_ends`.
        self._sent: set[tuple[Address, Address, int]] = set()
        self._period_ends = 0.0

    def send(self, packet: bytes, mtu: int) -> None:
        """Send Packet Too Big to the source of a packet that exceeds this MTU.

        `packet` must be valid, and unchanged since it arrived.
        """
        if (now := time.monotonic()) >= self._period_ends:
            self._period_ends = now + PERIOD
            self._sent.clear()
        source, group = ip.addresses(packet)
        if (source, group, mtu) in self._sent or len(self._sent) >= MESSAGES_PER_PERIOD:
            return
        if not is_unicast(source) or _is_error_or_redirect(packet):
            return
        self._sent.add((source, group, mtu))
        # The kernel chooses the message's source address, and computes its checksum.
        message = _HEADER.pack(_PACKET_TOO_BIG, 0, 0, mtu) + packet[:_QUOTED_BYTES]
        with suppress(OSError):  # there may be no route to the source
            self._socket.sendto(message, (format_address(source), 0))

    def close(self) -> None:
        self._socket.close()


def _is_error_or_redirect(packet: bytes) -> bool:
    """Whether the packet is an ICMPv6 message that must not be answered with an error."""
    head = ip.header(packet)
    if head.protocol != socket.IPPROTO_ICMPV6 or head.offset or head.size == head.length:
        return False
    return packet[head.size] < _FIRST_INFORMATIONAL or packet[head.size] == _REDIRECT
