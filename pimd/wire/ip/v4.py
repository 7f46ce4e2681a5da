"""IPv4 headers (RFC 791). `v6` has the same functions, and `packets` says what they do."""

import struct

from pimd.wire import checksum
from pimd.wire.address import Address
from pimd.wire.errors import DecodeError
from pimd.wire.ip.model import DONT_FRAGMENT, MAX_SIZE, MORE_FRAGMENTS, OFFSET, Header, Packet

HEADER_SIZE = 20  # without options
ROUTER_ALERT = b"\x94\x04\x00\x00"  # RFC 2113

_HEADER = struct.Struct("!BBHHHBBHII")
_ADDRESSES = struct.Struct("!II")
_CHECKSUM_OFFSET, _ADDRESSES_OFFSET = 10, 12
_NO_OPERATION, _END_OF_OPTIONS = b"\x01", 0  # the two options that have no length byte
_COPIED = 0x80  # in an option's type: the option must be copied into every fragment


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


def has_router_alert(packet: bytes, head: Header) -> bool:
    return head.size > HEADER_SIZE and ROUTER_ALERT in _options(packet[HEADER_SIZE : head.size])


def encode(packet: Packet) -> bytes:
    flags = DONT_FRAGMENT if packet.dont_fragment else 0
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
    return bool(int.from_bytes(packet[6:8]) & (MORE_FRAGMENTS | OFFSET))


def rewrite(packet: bytes, head: Header, payload: bytes) -> bytes:
    """Return a packet with the fields of `head`, this payload, and the options that it had."""
    return _assemble(head, head.fragment, packet[HEADER_SIZE : head.size], payload)


def invariant(packet: bytes, head: Header) -> bytes:
    """Return the fields that no router changes: the fragment fields, protocol and addresses."""
    return packet[4:8] + packet[9:10] + packet[_ADDRESSES_OFFSET:HEADER_SIZE]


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
    if head.fragment & DONT_FRAGMENT or payload_size <= 0 or head.offset + head.length > MAX_SIZE:
        return []
    options, payload = packet[HEADER_SIZE : head.size], packet[head.size : head.length]
    copied = b"".join(option for option in _options(options) if option[0] & _COPIED)
    copied += bytes(-len(copied) % 4)  # pad to a multiple of 4 bytes
    pieces = []
    for start in range(0, len(payload), payload_size):
        more = MORE_FRAGMENTS if start + payload_size < len(payload) else 0
        flags_and_offset = (head.fragment + start // 8) | more
        piece = payload[start : start + payload_size]
        pieces.append(_assemble(head, flags_and_offset, copied if start else options, piece))
    return pieces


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
