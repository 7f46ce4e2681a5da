"""Changes and compares data packets of either family, as a router does.

These functions are needed only when a data packet passes through user space, as in a Register.
"""

from hashlib import blake2b

from pimd.wire import checksum
from pimd.wire.errors import DecodeError
from pimd.wire.ip import v4, v6
from pimd.wire.ip.model import DONT_FRAGMENT, UDP, Header, Packet
from pimd.wire.ip.packets import encode, header, is_ipv6, rewrite, validate

_UDP_HEADER_SIZE = 8  # the ports in bytes 0 to 3, the length in 4 and 5, the checksum in 6 and 7
# The bytes of payload in a first fragment at IPv4's smallest MTU, which is 68 (RFC 791).
_MIN_FIRST_FRAGMENT = 48


def forwarded(packet: bytes, tos: int | None = None) -> bytes | None:
    """Return the packet as a router forwards it: with a lower TTL, and with `tos` if that is given.

    The result is None if the packet is invalid or its TTL has expired (RFC 1812 5.2.2, 5.3.1).
    """
    try:
        head = validate(packet)
    except DecodeError:
        return None
    if head.ttl <= 1:
        return None
    payload = packet[head.size : head.length]
    if head.protocol == UDP and not head.is_fragment:
        payload = _complete_udp_checksum(head, payload)
    head = head._replace(ttl=head.ttl - 1, tos=head.tos if tos is None else tos)
    return rewrite(packet, head, payload)


def before_forwarding(packet: bytes) -> bytes:
    """Return the packet with its TTL increased by 1. The packet must be valid.

    This is for a packet whose TTL already has its outgoing value, and that the kernel will forward.
    The kernel decrements the TTL again.
    """
    head = header(packet)
    head = head._replace(ttl=min(head.ttl + 1, 255))
    return rewrite(packet, head, packet[head.size : head.length])


def shortened(packet: bytes, size: int) -> bytes:
    """Cut a packet or first fragment, which must be valid, to at most `size` bytes.

    The result is a complete, unfragmented packet. If a UDP datagram is changed, its length is
    corrected. Its checksum is computed again in IPv6. In IPv4 it is set to 0, which means none.
    """
    head = header(packet)
    payload = packet[head.size : min(head.length, size)]
    if head.length <= size and not head.is_fragment:
        return packet
    if head.protocol == UDP and len(payload) >= _UDP_HEADER_SIZE:
        ports, data = payload[:4], payload[_UDP_HEADER_SIZE:]
        no_checksum = ports + len(payload).to_bytes(2) + bytes(2) + data
        payload = _udp_datagram(head, ports, data) if is_ipv6(packet) else no_checksum
    if is_ipv6(packet):
        fields = head.source, head.destination, head.protocol, head.ttl, head.tos
        return encode(Packet(*fields, payload))
    return rewrite(packet, head._replace(fragment=head.fragment & DONT_FRAGMENT), payload)


def finished(packet: bytes) -> bytes:
    """Complete the UDP checksum of a packet, which must be valid. See `_complete_udp_checksum`."""
    head = header(packet)
    if head.protocol != UDP or head.is_fragment:
        return packet
    return packet[: head.size] + _complete_udp_checksum(head, packet[head.size : head.length])


def identity(packet: bytes) -> int:
    """Return a digest (a hash) that is the same for all copies of a packet.

    The digest leaves out the fields that can change on the way: TTL, TOS, options and checksums.
    IPv6 has no Identification outside fragments, so equal payloads give equal digests there.
    """
    try:
        head = header(packet)
    except DecodeError:
        invariant = packet
    else:
        payload = packet[head.size : head.length]
        if head.protocol == UDP and not head.offset:
            payload = payload[:6] + payload[_UDP_HEADER_SIZE:]
        invariant = (v6.invariant if is_ipv6(packet) else v4.invariant)(packet, head) + payload
    return int.from_bytes(blake2b(invariant, digest_size=8).digest())


def datagram_identity(packet: bytes) -> int | None:
    """Return a digest that, unlike the result of `identity`, is not changed by fragmentation.

    In IPv4, a whole packet and its first fragment have the same digest, and any later fragment
    gives None. Routers do not fragment IPv6, so there each fragment has its own digest.
    """
    try:
        head = header(packet)
    except DecodeError:
        return identity(packet)
    if is_ipv6(packet):
        return identity(packet)
    if head.offset:
        return None
    if head.dont_fragment:
        return identity(packet)
    # A packet that may be fragmented has a unique Identification (RFC 6864 4.3). So it is enough to
    # hash the header and the bytes that every first fragment contains.
    payload = packet[head.size : head.length]
    whole = head._replace(size=v4.HEADER_SIZE, fragment=0)
    return identity(v4.rewrite(packet, whole, payload[:_MIN_FIRST_FRAGMENT]))


def segments(packet: bytes, size: int) -> list[bytes]:
    """Split a UDP packet that Linux has merged (GSO or GRO) into its datagrams.

    Each has `size` bytes of data, but the last may have fewer. Size 0 means an ordinary packet.
    """
    head = header(packet)
    ports, data = packet[head.size :][:4], packet[head.size + _UDP_HEADER_SIZE : head.length]
    if head.protocol != UDP or head.is_fragment or not 0 < size < len(data):
        return [packet]
    found = []
    for number, start in enumerate(range(0, len(data), size)):
        fields = head._replace(identification=(head.identification + number) & 0xFFFF)
        found.append(
            rewrite(packet, fields, _udp_datagram(head, ports, data[start : start + size]))
        )
    return found


def _udp_datagram(head: Header, ports: bytes, data: bytes) -> bytes:
    """Build a UDP datagram with a correct length and checksum."""
    length = _UDP_HEADER_SIZE + len(data)
    partial_checksum = checksum.pseudo_header(head.source, head.destination, UDP, length)
    datagram = ports + length.to_bytes(2) + partial_checksum.to_bytes(2) + data
    return _complete_udp_checksum(head, datagram)


def _complete_udp_checksum(head: Header, datagram: bytes) -> bytes:
    """Complete a UDP checksum that the sender expected its network device to compute (offload).

    In that case, the checksum field contains only the sum of the pseudo-header. Any other value is
    not changed, so that the receiver can still detect a damaged packet.
    """
    length, field = int.from_bytes(datagram[4:6]), int.from_bytes(datagram[6:8])
    if not (field and _UDP_HEADER_SIZE <= length <= len(datagram)):
        return datagram
    if field != checksum.pseudo_header(head.source, head.destination, UDP, length):
        return datagram
    complete = 0xFFFF - checksum.total(datagram[:length])  # never 0, which means no checksum
    return datagram[:6] + complete.to_bytes(2) + datagram[_UDP_HEADER_SIZE:]
