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

HEADER_SIZE = 20  # without options
MAX_SIZE = 0xFFFF  # of a whole packet
ROUTER_ALERT = b"\x94\x04\x00\x00"  # RFC 2113

_HEADER = struct.Struct("!BBHHHBBHII")
_ADDRESSES = struct.Struct("!II")
_CHECKSUM_OFFSET, _ADDRESSES_OFFSET = 10, 12
_NO_OPERATION, _END_OF_OPTIONS = b"\x01", 0  # the two options that have no length byte
_COPIED = 0x80  # in an option's type: the option must be copied into every fragment
_DONT_FRAGMENT, _MORE_FRAGMENTS, _OFFSET = 0x4000, 0x2000, 0x1FFF
_UDP, _PIM = 17, 103
_UDP_HEADER_SIZE = 8  # the ports in bytes 0 to 3, the length in 4 and 5, the checksum in 6 and 7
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
    first_byte, tos, length, identification, fragment, ttl, protocol, _, source, destination = (
        _HEADER.unpack_from(packet)
    )
    version, size = first_byte >> 4, (first_byte & 0x0F) * 4
    if version != 4:
        raise DecodeError("bad-version", f"IP version {version}")
    if not HEADER_SIZE <= size <= length:
        raise DecodeError("bad-length", f"an IP header of {size} bytes in a packet of {length}")
    return Header(size, tos, length, identification, fragment, ttl, protocol, source, destination)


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
    source, destination = _ADDRESSES.unpack_from(packet, _ADDRESSES_OFFSET)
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
    if head.protocol == _UDP and not head.is_fragment:
        payload = _complete_udp_checksum(head, payload)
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
    """Return a valid packet with a complete UDP checksum. See `_complete_udp_checksum`."""
    head = header(packet)
    if head.protocol != _UDP or head.is_fragment:
        return packet
    return packet[: head.size] + _complete_udp_checksum(head, packet[head.size : head.length])


def identity(packet: bytes) -> int:
    """Return a digest (a hash) that is the same for all copies of a packet.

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
    """Return a digest that, unlike the result of `identity`, is not changed by fragmentation.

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
    # A packet that may be fragmented has a unique Identification (RFC 6864 4.3). So it is enough to
    # hash the header and the bytes that every first fragment contains.
    payload = packet[head.size : head.length]
    return identity(_assemble(head, 0, b"", payload[:_MIN_FIRST_FRAGMENT]))


def fragment(packet: bytes, mtu: int) -> list[bytes]:
    """Fragment a packet to fit the MTU (RFC 791 3.2).

    The list is empty if that is not possible, for example because Don't Fragment is set.
    """
    if len(packet) <= mtu:
        return [packet]
    head = header(packet)
    if head.length <= mtu:
        return [packet[: head.length]]
    payload_size = (mtu - head.size) // 8 * 8  # a fragment's offset is in units of 8 bytes
    if head.fragment & _DONT_FRAGMENT or payload_size <= 0 or head.offset + head.length > MAX_SIZE:
        return []
    options, payload = packet[HEADER_SIZE : head.size], packet[head.size : head.length]
    copied = b"".join(option for option in _options(options) if option[0] & _COPIED)
    copied += bytes(-len(copied) % 4)  # pad to a multiple of 4 bytes
    pieces = []
    for start in range(0, len(payload), payload_size):
        more = _MORE_FRAGMENTS if start + payload_size < len(payload) else 0
        flags_and_offset = (head.fragment + start // 8) | more
        piece = payload[start : start + payload_size]
        pieces.append(_assemble(head, flags_and_offset, copied if start else options, piece))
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
        partial_checksum = _pseudo_header_sum(head, length)
        datagram = ports + length.to_bytes(2) + partial_checksum.to_bytes(2) + piece
        fields = head._replace(identification=(head.identification + number) & 0xFFFF)
        options = packet[HEADER_SIZE : head.size]
        found.append(
            _assemble(fields, head.fragment, options, _complete_udp_checksum(head, datagram))
        )
    return found


def _assemble(fields: Packet | Header, fragment: int, options: bytes, payload: bytes) -> bytes:
    """Build a packet with a correct length and header checksum.

    `fragment` is the 16-bit field that has the flags and the fragment offset.
    """
    size = HEADER_SIZE + len(options)
    head = _HEADER.pack(
        0x40 | size // 4,  # version 4, and the header's length in 32-bit words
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
    return checksum.fill(head + options, _CHECKSUM_OFFSET) + payload


def _options(data: bytes) -> list[bytes]:
    """Split a header's options into a list. Skip padding, and stop at a malformed option."""
    found = []
    while data := data.lstrip(_NO_OPERATION):
        if len(data) < 2 or data[0] == _END_OF_OPTIONS or not 2 <= data[1] <= len(data):
            break
        length = data[1]
        found.append(data[:length])
        data = data[length:]
    return found


def _complete_udp_checksum(head: Header, datagram: bytes) -> bytes:
    """Complete a UDP checksum that the sender expected its network device to compute (offload).

    In that case, the checksum field contains only the sum of the pseudo-header. Any other value is
    not changed, so that the receiver can still detect a damaged packet.
    """
    length, field = int.from_bytes(datagram[4:6]), int.from_bytes(datagram[6:8])
    if not (field and _UDP_HEADER_SIZE <= length <= len(datagram)):
        return datagram
    if field != _pseudo_header_sum(head, length):
        return datagram
    complete = 0xFFFF - checksum.total(datagram[:length])  # never 0, which means no checksum
    return datagram[:6] + complete.to_bytes(2) + datagram[_UDP_HEADER_SIZE:]


def _pseudo_header_sum(head: Header, udp_length: int) -> int:
    """Return the one's complement sum of the UDP pseudo-header (RFC 768). It is never 0."""
    return (head.source + head.destination + _UDP + udp_length) % 0xFFFF or 0xFFFF
