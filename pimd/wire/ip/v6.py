"""IPv6 headers (RFC 8200). `v4` has the same functions, and `packets` says what they do."""

import struct
from collections.abc import Iterator

from pimd.wire.address import IPV6, Address
from pimd.wire.errors import DecodeError
from pimd.wire.ip.model import DONT_FRAGMENT, MORE_FRAGMENTS, Header, Packet

HEADER_SIZE = 40  # without extension headers
# The options of a Hop-by-Hop header that has only the Router Alert for MLD (RFC 2711), and padding.
ROUTER_ALERT = b"\x05\x02\x00\x00\x01\x00"

# Version, Traffic Class and Flow Label in one word; Payload Length; Next Header; Hop Limit.
_HEADER = struct.Struct("!IHBB")
# Next Header; the offset in bytes, with the M flag in its lowest bit; Identification.
_FRAGMENT_HEADER = struct.Struct("!BxHI")
_NEXT_HEADER_OFFSET, _SOURCE_OFFSET, _DESTINATION_OFFSET = 6, 8, 24
_HOP_BY_HOP, _ROUTING, _FRAGMENT, _DESTINATION_OPTIONS = 0, 43, 44, 60
_EXTENSION_HEADERS = _HOP_BY_HOP, _ROUTING, _FRAGMENT, _DESTINATION_OPTIONS
_UNIT = 8  # extension headers and fragments have a multiple of this many bytes
_PAD1 = 0  # the type of the only option that has no length byte
_ROUTER_ALERT_OPTION = ROUTER_ALERT[:4]  # type, length, and the value that means MLD
_SEGMENT_ROUTING = 4  # a type of Routing header
_FLOW_LABEL = 0xFFFFF


def header(packet: bytes) -> Header:
    if len(packet) < HEADER_SIZE:
        raise DecodeError("truncated", f"{len(packet)} bytes are too few for an IPv6 header")
    _, payload_length, protocol, hop_limit = _HEADER.unpack_from(packet)
    size, length = HEADER_SIZE, HEADER_SIZE + payload_length
    identification, fragment = 0, DONT_FRAGMENT
    for kind, start, end in _extension_headers(packet):
        protocol, size = packet[start], end
        # A second Fragment header inside a fragment belongs to the packet that was fragmented.
        if kind == _FRAGMENT and not fragment & MORE_FRAGMENTS:
            _, place, identification = _FRAGMENT_HEADER.unpack_from(packet, start)
            fragment = place // _UNIT | (MORE_FRAGMENTS if place & 1 else 0)
    if size > length:
        raise DecodeError("bad-length", f"IPv6 headers of {size} bytes in a packet of {length}")
    fields = size, tos(packet), length, identification, fragment, hop_limit, protocol
    return Header(*fields, *addresses(packet))


def validate(packet: bytes) -> Header:
    head = header(packet)
    if len(packet) < head.length:
        raise DecodeError("truncated", f"{len(packet)} bytes of an IPv6 packet of {head.length}")
    return head


def has_router_alert(packet: bytes, head: Header) -> bool:
    if packet[_NEXT_HEADER_OFFSET] != _HOP_BY_HOP:
        return False
    _, start, end = next(_extension_headers(packet))
    at = start + 2
    while at + 1 < end:
        if packet.startswith(_ROUTER_ALERT_OPTION, at, end):
            return True
        at += 1 if packet[at] == _PAD1 else 2 + packet[at + 1]
    return False


def encode(packet: Packet) -> bytes:
    first, rest = packet.protocol, packet.payload
    if packet.router_alert:
        first, rest = _HOP_BY_HOP, bytes((packet.protocol, 0)) + ROUTER_ALERT + rest
    fixed = _HEADER.pack(_first_word(packet.tos, 0), len(rest), first, packet.ttl)
    return fixed + IPV6.pack(packet.source) + IPV6.pack(packet.destination) + rest


def addresses(packet: bytes) -> tuple[Address, Address]:
    source = IPV6.unpack(packet[_SOURCE_OFFSET:_DESTINATION_OFFSET])
    # Other code takes a packet's family from its destination. So a destination of `::` stays an
    # IPv6 address, and does not become ANY.
    destination = IPV6.unpack(packet[_DESTINATION_OFFSET:HEADER_SIZE]) or IPV6.everything.address
    return source, destination


def tos(packet: bytes) -> int:
    return int.from_bytes(packet[:2]) >> 4 & 0xFF


def is_fragment(packet: bytes) -> bool:
    return packet[_NEXT_HEADER_OFFSET] in _EXTENSION_HEADERS and header(packet).is_fragment


def rewrite(packet: bytes, head: Header, payload: bytes) -> bytes:
    """Return a packet with the Traffic Class and Hop Limit of `head`, and this payload."""
    word, _, next_header, _ = _HEADER.unpack_from(packet)
    length = head.size - HEADER_SIZE + len(payload)
    fixed = _HEADER.pack(_first_word(head.tos, word & _FLOW_LABEL), length, next_header, head.ttl)
    return fixed + packet[_SOURCE_OFFSET : head.size] + payload


def invariant(packet: bytes, head: Header) -> bytes:
    """Return the fields that no router changes: the fragment fields, protocol and addresses."""
    fields = struct.pack("!IHB", head.identification, head.fragment, head.protocol)
    return fields + packet[_SOURCE_OFFSET:HEADER_SIZE]


def fragment(packet: bytes, mtu: int) -> list[bytes]:
    """Return [packet] if it fits the MTU, or else an empty list. Routers do not fragment IPv6."""
    if len(packet) > mtu:
        packet = packet[: header(packet).length]
    return [packet] if len(packet) <= mtu else []


def fragment_at_source(packet: bytes, mtu: int, identification: int) -> list[bytes]:
    """Fragment a whole packet, as only its sender may (RFC 8200 4.5)."""
    if len(packet) <= mtu:
        return [packet]
    # Every fragment repeats the headers that routers on the way must read.
    link, repeated_end = _NEXT_HEADER_OFFSET, HEADER_SIZE
    for kind, start, end in _extension_headers(packet):
        if kind in (_HOP_BY_HOP, _ROUTING):
            link, repeated_end = start, end
    repeated, rest = bytearray(packet[:repeated_end]), packet[repeated_end:]
    next_header, repeated[link] = repeated[link], _FRAGMENT
    room = (mtu - repeated_end - _FRAGMENT_HEADER.size) // _UNIT * _UNIT
    pieces = []
    for start in range(0, len(rest), room) if room > 0 else ():
        more = start + room < len(rest)
        piece = _FRAGMENT_HEADER.pack(next_header, start | more, identification)
        piece += rest[start : start + room]
        repeated[4:6] = (repeated_end - HEADER_SIZE + len(piece)).to_bytes(2)  # Payload Length
        pieces.append(bytes(repeated) + piece)
    return pieces


def fragment_start(packet: bytes) -> int:
    """Return where a fragment's data begins, which is after its Fragment header."""
    return next(end for kind, _, end in _extension_headers(packet) if kind == _FRAGMENT)


def final_destination(packet: bytes) -> Address:
    """Return the destination that checksums cover (RFC 8200 8.1).

    While a Routing header has segments left, that address is in the Routing header.
    """
    for kind, start, end in _extension_headers(packet):
        if kind == _ROUTING and end - start >= _UNIT + IPV6.size and packet[start + 3]:
            # A Segment Routing Header lists the last address first (RFC 8754 2).
            at = start + _UNIT if packet[start + 2] == _SEGMENT_ROUTING else end - IPV6.size
            return IPV6.unpack(packet[at : at + IPV6.size]) or IPV6.everything.address
    return addresses(packet)[1]


def _first_word(traffic_class: int, flow_label: int) -> int:
    return 6 << 28 | traffic_class << 20 | flow_label


def _extension_headers(packet: bytes) -> Iterator[tuple[int, int, int]]:
    """Yield each extension header's type, its start and its end. Raises DecodeError.

    In a fragment other than the first, only data follows the Fragment header.
    """
    kind, start = packet[_NEXT_HEADER_OFFSET], HEADER_SIZE
    while kind in _EXTENSION_HEADERS:
        end = start + _UNIT
        if kind != _FRAGMENT and end <= len(packet):
            end += _UNIT * packet[start + 1]
        if end > len(packet):
            raise DecodeError("truncated", "an IPv6 packet that ends inside an extension header")
        yield kind, start, end
        if kind == _FRAGMENT and _FRAGMENT_HEADER.unpack_from(packet, start)[1] >= _UNIT:
            return
        kind, start = packet[start], end
