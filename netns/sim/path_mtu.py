"""Path MTU Discovery for IPv6 (RFC 8201), with the ICMPv6 message Packet Too Big (RFC 4443 3.2).

A router sends Packet Too Big for multicast packets as well as for unicast packets. So a source
learns the smallest MTU of its whole tree, and fragments its later packets to that size.
"""

import struct

from netns.sim.clock import Clock
from pimd.wire import checksum, ip
from pimd.wire.address import IPV6, Address

ICMPV6 = 58
LIFETIME = 600.0  # seconds; the default of net.ipv6.route.mtu_expires
_PACKET_TOO_BIG = 2
_HEADER = struct.Struct("!BxxxI")  # type, code, checksum, MTU
_CHECKSUM_OFFSET = 2
_HOP_LIMIT = 64


def packet_too_big(sender: Address, packet: bytes, mtu: int) -> bytes:
    """Build the IP packet that tells the source of `packet` about a link's MTU."""
    source, _ = ip.addresses(packet)
    message = (_HEADER.pack(_PACKET_TOO_BIG, mtu) + packet)[: IPV6.min_mtu - IPV6.header_size]
    pseudo_header = checksum.pseudo_header(sender, source, ICMPV6, len(message))
    message = checksum.fill(message, _CHECKSUM_OFFSET, pseudo_header)
    return ip.encode(ip.Packet(sender, source, ICMPV6, _HOP_LIMIT, payload=message))


class PathMtus:
    """The path MTUs that one node has learnt."""

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._learnt: dict[Address, tuple[int, float]] = {}  # MTU and expiry time, by destination

    def toward(self, destination: Address, link_mtu: int) -> int:
        """Return the size of the largest packet that should be sent to a destination."""
        mtu, expiry = self._learnt.get(destination, (link_mtu, 0.0))
        return min(mtu, link_mtu) if self._clock.time < expiry else link_mtu

    def receive(self, packet: ip.Packet) -> None:
        """Learn from a packet if it is a Packet Too Big, and ignore any other."""
        message = packet.payload
        if packet.protocol != ICMPV6 or len(message) < _HEADER.size + IPV6.header_size:
            return
        kind, mtu = _HEADER.unpack_from(message)
        _, destination = ip.addresses(message[_HEADER.size :])
        if kind == _PACKET_TOO_BIG and IPV6.min_mtu <= mtu < self.toward(destination, ip.MAX_SIZE):
            self._learnt[destination] = mtu, self._clock.time + LIFETIME
