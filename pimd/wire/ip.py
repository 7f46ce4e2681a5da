"""Encodes and decodes IPv4 packets (RFC 791), and changes data packets as a router does.

Packets with control messages are decoded to a `Packet`. Data packets stay as bytes. The functions
for them are needed only when a data packet passes through user space, as in a Register.
"""

import struct
from hashlib import blake2b
from typing import NamedTuple

from msgspec import Struct

from pimd.wire import checksum
from pimd.wire.address import Address
from pimd.wire.errors import DecodeError

HEADER_SIZE = 20
ROUTER_ALERT = b"\x94\x04\x00\x00"  # RFC 2113

_HEADER = struct.Struct("!BBHHHBBHII")
_ADDRESSES = struct.Struct("!II")
_DONT_FRAGMENT, _MORE_FRAGMENTS, _OFFSET = 0x4000, 0x2000, 0x1FFF
_UDP, _PIM = 17, 103
_UDP_HEADER_SIZE = 8
# The bytes of payload in a first fragment at the smallest MTU, which is 68 (RFC 791).
_MIN_FIRST_FRAGMENT = 48


class Packet(Struct, frozen=True):
    """A decoded IPv4 packet."""

    source: Address
    destination: Address
    protocol: int
    ttl: int = 1
    tos: int = 0
    payload: bytes = b""
    router_alert: bool = False
    identification: int = 0
    dont_fragment: bool = False


class Header(NamedTuple):
    """The fields of an IPv4 header. The rest of the packet may be missing."""

    size: int  # of the header with its options, in bytes
    tos: int
    length: int  # of the whole packet
    identification: int
    fragment: int  # the flags and the offset, as on the wire
    ttl: int
    protocol: int
    source: Address
    destination: Address

    @property
    def offset(self) -> int:
        """The fragment offset in bytes."""
        return (self.fragment & _OFFSET) * 8

    @property
    def more_fragments(self) -> bool:
        return bool(self.fragment & _MORE_FRAGMENTS)

    @property
    def is_fragment(self) -> bool:
        return bool(self.fragment & (_MORE_FRAGMENTS | _OFFSET))


def header(packet: bytes) -> Header:
    """Read a header, without checking its checksum."""
    if len(packet) < HEADER_SIZE:
        raise DecodeError("truncated", f"{len(packet)} bytes are too few for an IP header")
    first, tos, length, number, fragment, ttl, protocol, _, source, to = _HEADER.unpack_from(packet)
    if first >> 4 != 4:
        raise DecodeError("bad-version", f"IP version {first >> 4}")
    size = (first & 15) * 4
    if not HEADER_SIZE <= size <= length:
        raise DecodeError("bad-length", f"an IP header of {size} bytes in a packet of {length}")
    return Header(size, tos, length, number, fragment, ttl, protocol, source, to)


def validate(packet: bytes) -> Header:
    """Check that a packet is complete and its header checksum is right, and return the header."""
    head = header(packet)
    if len(packet) < head.length:
        raise DecodeError("truncated", f"{len(packet)} bytes of an IP packet of {head.length}")
    if not checksum.valid(packet[: head.size]):
        raise DecodeError("bad-checksum", "wrong IP header checksum")
    return head


def decode(packet: bytes) -> Packet:
    """Read a whole packet. Bytes past its length, such as a link's padding, are left out."""
    head = validate(packet)
    if head.is_fragment:
        raise DecodeError("fragment", "an IP fragment that was not reassembled")
    return Packet(
        head.source,
        head.destination,
        head.protocol,
        head.ttl,
        head.tos,
        packet[head.size : head.length],
        head.size > HEADER_SIZE and ROUTER_ALERT in _options(packet[HEADER_SIZE : head.size]),
        head.identification,
        bool(head.fragment & _DONT_FRAGMENT),
    )


def encode(packet: Packet) -> bytes:
    flags = _DONT_FRAGMENT if packet.dont_fragment else 0
    options = ROUTER_ALERT if packet.router_alert else b""
    return _assemble(packet, flags, options, packet.payload)


def addresses(packet: bytes) -> tuple[Address, Address]:
    """Return a packet's source and destination addresses."""
    source, destination = _ADDRESSES.unpack_from(packet, 12)
    return source, destination


def tos(packet: bytes) -> int:
    return packet[1]


def is_fragment(packet: bytes) -> bool:
    """Whether a packet is a fragment. This is faster than `header`, and checks nothing else."""
    return bool(int.from_bytes(packet[6:8]) & (_MORE_FRAGMENTS | _OFFSET))


def dummy_header(source: Address, group: Address) -> bytes:
    """Build the dummy IP header that a Null-Register carries (RFC 7761 4.9.3)."""
    return encode(Packet(source, group, _PIM))


def forwarded(packet: bytes, tos: int | None = None) -> bytes | None:
    """Return the packet with its TTL decremented, or None to discard it (RFC 1812 5.2.2, 5.3.1)."""
    try:
        head = validate(packet)
    except DecodeError:
        return None
    if head.ttl <= 1:
        return None
    payload = packet[head.size : head.length]
    if head.protocol == _UDP and not head.is_fragment:
        payload = _finish_udp(head, payload)
    head = head._replace(ttl=head.ttl - 1, tos=head.tos if tos is None else tos)
    return _assemble(head, head.fragment, packet[HEADER_SIZE : head.size], payload)


def before_forwarding(packet: bytes) -> bytes:
    """Return a valid packet with its TTL increased by 1.

    This is for a packet whose TTL already has its outgoing value, and that the kernel will forward.
    The kernel decrements the TTL again.
    """
    head = header(packet)
    head = head._replace(ttl=min(head.ttl + 1, 255))
    options, payload = packet[HEADER_SIZE : head.size], packet[head.size : head.length]
    return _assemble(head, head.fragment, options, payload)


def shortened(packet: bytes, size: int) -> bytes:
    """Cut a valid packet or first fragment to at most `size` bytes.

    The result is a complete, unfragmented packet. If a UDP datagram is changed, its length is
    corrected and its checksum is set to 0, which means no checksum.
    """
    head = header(packet)
    payload = packet[head.size : min(head.length, size)]
    if head.length <= size and not head.is_fragment:
        return packet
    if head.protocol == _UDP and len(payload) >= _UDP_HEADER_SIZE:
        payload = payload[:4] + len(payload).to_bytes(2) + bytes(2) + payload[_UDP_HEADER_SIZE:]
    return _assemble(head, head.fragment & _DONT_FRAGMENT, packet[HEADER_SIZE : head.size], payload)


def finished(packet: bytes) -> bytes:
    """Complete a valid packet's UDP checksum, if the sender left it to checksum offload."""
    head = header(packet)
    if head.protocol != _UDP or head.is_fragment:
        return packet
    return packet[: head.size] + _finish_udp(head, packet[head.size : head.length])


def identity(packet: bytes) -> int:
    """Return a digest that is the same for all copies of a packet.

    The digest leaves out the fields that can change on the way: TTL, TOS, options and checksums.
    """
    try:
        head = header(packet)
    except DecodeError:
        invariant = packet
    else:
        payload = packet[head.size : head.length]
        if head.protocol == _UDP and not head.offset:
            payload = payload[:6] + payload[_UDP_HEADER_SIZE:]
        # These are Identification, flags, fragment offset, protocol and the two addresses.
        invariant = packet[4:8] + packet[9:10] + packet[12:HEADER_SIZE] + payload
    return int.from_bytes(blake2b(invariant, digest_size=8).digest())


def datagram_identity(packet: bytes) -> int | None:
    """Return a digest like that of `identity`, which fragmentation does not change.

    A whole packet and its first fragment have the same digest. Any later fragment gives None.
    """
    try:
        head = header(packet)
    except DecodeError:
        return identity(packet)
    if head.offset:
        return None
    if head.fragment & _DONT_FRAGMENT:
        return identity(packet)
    # A packet that may be fragmented has a unique Identification (RFC 6864 4.3).
    return identity(_assemble(head, 0, b"", packet[head.size : head.length][:_MIN_FIRST_FRAGMENT]))


def fragment(packet: bytes, mtu: int) -> list[bytes]:
    """Fragment a packet to fit the MTU (RFC 791 3.2). The list is empty if DF forbids that."""
    if len(packet) <= mtu:
        return [packet]
    head = header(packet)
    if head.length <= mtu:
        return [packet[: head.length]]
    payload_size = (mtu - head.size) // 8 * 8
    if head.fragment & _DONT_FRAGMENT or payload_size <= 0 or head.offset + head.length > 0xFFFF:
        return []
    options, payload = packet[HEADER_SIZE : head.size], packet[head.size : head.length]
    # Later fragments get only the options that have the "copied" bit, which is 0x80.
    copied = b"".join(option for option in _options(options) if option[0] & 0x80)
    copied += bytes(-len(copied) % 4)
    pieces = []
    for start in range(0, len(payload), payload_size):
        more = _MORE_FRAGMENTS if start + payload_size < len(payload) else 0
        flags_and_offset = (head.fragment + start // 8) | more
        pieces.append(
            _assemble(
                head, flags_and_offset, copied if start else options, payload[start:][:payload_size]
            )
        )
    return pieces


def segments(packet: bytes, size: int) -> list[bytes]:
    """Split a UDP packet that Linux has merged (GSO or GRO) into its datagrams.

    Each has `size` bytes of data, but the last may have fewer. Size 0 means an ordinary packet.
    """
    head = header(packet)
    ports, data = packet[head.size :][:4], packet[head.size + _UDP_HEADER_SIZE : head.length]
    if head.protocol != _UDP or head.is_fragment or not 0 < size < len(data):
        return [packet]
    found = []
    for number, start in enumerate(range(0, len(data), size)):
        piece = data[start : start + size]
        length = _UDP_HEADER_SIZE + len(piece)
        pseudo_header = (head.source + head.destination + _UDP + length) % 0xFFFF or 0xFFFF
        datagram = ports + length.to_bytes(2) + pseudo_header.to_bytes(2) + piece
        fields = head._replace(identification=(head.identification + number) & 0xFFFF)
        options = packet[HEADER_SIZE : head.size]
        found.append(_assemble(fields, head.fragment, options, _finish_udp(head, datagram)))
    return found


def _assemble(fields: Packet | Header, fragment: int, options: bytes, payload: bytes) -> bytes:
    """Build a packet with a correct length and header checksum.

    `fragment` is the 16-bit field that has the flags and the fragment offset.
    """
    size = HEADER_SIZE + len(options)
    head = _HEADER.pack(
        0x40 | size // 4,
        fields.tos,
        size + len(payload),
        fields.identification,
        fragment,
        fields.ttl,
        fields.protocol,
        0,
        fields.source,
        fields.destination,
    )
    return checksum.fill(head + options, 10) + payload


def _options(data: bytes) -> list[bytes]:
    """Split a header's options into a list. Skip padding, and stop at a malformed option."""
    found = []
    while data := data.lstrip(b"\x01"):
        if len(data) < 2 or data[0] == 0 or not 2 <= data[1] <= len(data):
            break
        found.append(data[: data[1]])
        data = data[data[1] :]
    return found


def _finish_udp(head: Header, datagram: bytes) -> bytes:
    """Complete a UDP checksum that the sender left to checksum offload.

    In that case, the checksum field contains only the sum of the pseudo-header. Any other value is
    not changed, so that the receiver can still detect a damaged packet.
    """
    length, field = int.from_bytes(datagram[4:6]), int.from_bytes(datagram[6:8])
    if not (field and _UDP_HEADER_SIZE <= length <= len(datagram)):
        return datagram
    if (head.source + head.destination + _UDP + length - field) % 0xFFFF:
        return datagram
    finished = 0xFFFF - checksum.total(datagram[:length])  # never 0, which means no checksum
    return datagram[:6] + finished.to_bytes(2) + datagram[_UDP_HEADER_SIZE:]
