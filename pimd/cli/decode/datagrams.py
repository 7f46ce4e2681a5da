"""Finds the packets of PIM, IGMP and the extensions in a capture, and reassembles IP fragments.

A fragmented packet is reported at the frame that completes it, as in Wireshark. A packet that lacks
a fragment is reported as an error at the end of the capture. If more than `MAX_INCOMPLETE` packets
are waiting for fragments, the oldest one is reported at once.
"""

from collections import Counter
from collections.abc import Iterable, Iterator
from ipaddress import IPv6Address
from typing import NamedTuple

from pimd.cli.decode.capture import CaptureError, Frame
from pimd.extensions.catalog import Catalog, load
from pimd.wire import checksum, igmp, ip, pim, tcp
from pimd.wire.address import format_address
from pimd.wire.errors import DecodeError

SUPPORTED_LINK_TYPES = "pimd reads Ethernet, Linux cooked, loopback and raw IP"
MAX_INCOMPLETE = 256

# For each link type: the offset of the EtherType (None if it has none), and of the payload.
_LINK_OFFSETS = {
    0: (None, 4),  # BSD loopback
    1: (12, 14),  # Ethernet
    12: (None, 0),  # raw IP, as some systems number it
    101: (None, 0),  # raw IP
    108: (None, 4),  # OpenBSD loopback
    113: (14, 16),  # Linux cooked
    228: (None, 0),  # raw IPv4
    229: (None, 0),  # raw IPv6
    276: (0, 20),  # Linux cooked, version 2
}
_VLAN_TAGS = (b"\x81\x00", b"\x88\xa8", b"\x91\x00")  # 802.1Q, 802.1ad and the older QinQ
_IP_ETHERTYPES = (b"\x08\x00", b"\x86\xdd")  # IPv4 and IPv6
_PROTOCOL_OFFSET = 9  # in the IPv4 header
_IPV6_HEADER_SIZE = 40


class Datagram(NamedTuple):
    """The payload of one IP packet after reassembly, or the error that prevents reading it."""

    frame: Frame
    source: str
    destination: str
    protocol: int
    payload: bytes | DecodeError
    ip_version: int = 4


class _Reassembly:
    """The fragments of one IP packet that have been captured so far."""

    def __init__(self, first: Datagram) -> None:
        self.first = first
        self._fragments: dict[int, bytes] = {}
        self._bytes_received = 0
        self._size: int | None = None

    def add(self, head: ip.Header, fragment: bytes) -> bytes | None:
        """Add a fragment. Return the whole payload if it is complete, or else None."""
        self._bytes_received += len(fragment) - len(self._fragments.get(head.offset, b""))
        self._fragments[head.offset] = fragment
        if not head.more_fragments:
            self._size = head.offset + len(fragment)
        if self._size is None or self._bytes_received < self._size:
            return None
        whole = bytearray()
        for offset, data in sorted(self._fragments.items()):
            if offset > len(whole):
                return None
            whole[offset : offset + len(data)] = data
        return bytes(whole[: self._size])

    def as_error(self) -> Datagram:
        error = DecodeError("fragment", "a fragment of an IP packet whose rest is not captured")
        return self.first._replace(payload=error)


def find(
    frames: Iterable[Frame], unknown_link_types: Counter[int], catalog: Catalog | None = None
) -> Iterator[Datagram]:
    """Yield the packets that pimd can decode.

    Count the frames that are left out in `unknown_link_types`.
    """
    waiting: dict[object, _Reassembly] = {}
    failure = None
    try:
        for frame in frames:
            if frame.tap.link_type in _LINK_OFFSETS:
                yield from _in_frame(frame, waiting, catalog or load())
            else:
                unknown_link_types[frame.tap.link_type] += 1
    except CaptureError as error:
        failure = error
    yield from (reassembly.as_error() for reassembly in waiting.values())
    if failure:
        raise failure


def _in_frame(
    frame: Frame, waiting: dict[object, _Reassembly], catalog: Catalog
) -> Iterator[Datagram]:
    """Yield the packet that a frame contains or completes. `waiting` has the incomplete packets."""
    link_header, packet = _split(frame)
    # PIM over IPv6 is reported too, so that it can be shown as unsupported. Byte 6 is Next Header.
    if len(packet) >= _IPV6_HEADER_SIZE and packet[0] >> 4 == 6 and packet[6] == pim.PROTOCOL:
        source, destination = str(IPv6Address(packet[8:24])), str(IPv6Address(packet[24:40]))
        yield Datagram(frame, source, destination, pim.PROTOCOL, packet[40:], ip_version=6)
    if len(packet) < ip.HEADER_SIZE or packet[0] >> 4 != 4:
        return
    if not _has_decoder(packet, catalog):
        return
    source, destination = map(format_address, ip.addresses(packet))
    datagram = Datagram(frame, source, destination, packet[_PROTOCOL_OFFSET], b"")
    try:
        head = _header(packet)
    except DecodeError as error:
        yield datagram._replace(payload=error)
        return
    payload: bytes | None = packet[head.size : head.length]
    if head.is_fragment:
        # One packet may be captured on several hops. The link-layer header in the key separates
        # those copies.
        key = frame.tap, link_header, source, destination, head.protocol, head.identification
        reassembly = waiting.setdefault(key, _Reassembly(datagram))
        payload = reassembly.add(head, packet[head.size : head.length])
        if payload is not None:
            del waiting[key]
        elif len(waiting) > MAX_INCOMPLETE:
            yield waiting.pop(next(iter(waiting))).as_error()
    if payload is not None:
        yield datagram._replace(payload=payload)


def _has_decoder(packet: bytes, catalog: Catalog) -> bool:
    """Whether there is a decoder for an IPv4 packet."""
    protocol = packet[_PROTOCOL_OFFSET]
    if protocol == tcp.PROTOCOL:
        header_size = (packet[0] & 15) * 4
        ports = (int.from_bytes(packet[at : at + 2]) for at in (header_size, header_size + 2))
        return any(port in catalog.tcp_decoders for port in ports)
    if decoder := catalog.ip_decoders.get(protocol):
        return decoder.accepts(ip.addresses(packet)[1])
    return protocol in (pim.PROTOCOL, igmp.PROTOCOL)


def _split(frame: Frame) -> tuple[bytes, bytes]:
    """Split a frame into its link-layer header and its IP packet, which is empty if not IP."""
    data = frame.data
    type_at, start = _LINK_OFFSETS[frame.tap.link_type]
    if type_at is not None:
        while data[type_at : type_at + 2] in _VLAN_TAGS:
            type_at, start = start + 2, start + 4
        if data[type_at : type_at + 2] not in _IP_ETHERTYPES:
            return data, b""
    return data[:start], data[start:]


def _header(packet: bytes) -> ip.Header:
    """Decode and check an IPv4 header.

    A checksum of zero is accepted. With checksum offload, a sender captures its packet before the
    network device fills in the checksum.
    """
    head = ip.header(packet)
    if len(packet) < head.length:
        detail = f"only {len(packet)} of {head.length} bytes were captured"
        raise DecodeError("truncated", detail)
    has_checksum = any(packet[10:12])
    if has_checksum and not checksum.valid(packet[: head.size]):
        raise DecodeError("bad-checksum", "wrong IP header checksum")
    return head
