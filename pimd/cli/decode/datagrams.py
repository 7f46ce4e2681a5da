"""Finds the packets of PIM, IGMP, MLD and the extensions in a capture, and reassembles fragments.

A fragmented packet is reported at the frame that completes it, as in Wireshark. A packet that lacks
a fragment is reported as an error at the end of the capture. If more than `MAX_INCOMPLETE` packets
are waiting for fragments, the oldest one is reported at once.
"""

from collections import Counter
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from pimd.cli.decode.capture import CaptureError, Frame
from pimd.cli.decode.reassembly import Reassembly
from pimd.extensions.catalog import Catalog, load
from pimd.wire import checksum, ip, membership, mld, pim, tcp, udp
from pimd.wire.address import IPV4, Address, Family, family_of, is_multicast
from pimd.wire.errors import DecodeError
from pimd.wire.ip import v6
from pimd.wire.ip.model import OFFSET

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


class Datagram(NamedTuple):
    """The payload of one IP packet after reassembly, or the error that prevents reading it."""

    frame: Frame
    source: Address
    destination: Address
    protocol: int
    payload: bytes | DecodeError

    @property
    def family(self) -> Family:
        return family_of(self.destination)


class _Incomplete:
    """A packet that waits for further fragments."""

    def __init__(self) -> None:
        self.reassembly = Reassembly()
        # The first captured fragment that shows that pimd has a decoder for the packet. In IPv6,
        # sometimes only the fragment at offset 0 shows this.
        self.known: Datagram | None = None

    def errors(self) -> Iterator[Datagram]:
        """Yield an error for this incomplete packet, if pimd is known to have a decoder for it."""
        error = DecodeError("fragment", "a fragment of an IP packet whose rest is not captured")
        if self.known:
            yield self.known._replace(payload=error)


def find(
    frames: Iterable[Frame], unknown_link_types: Counter[int], catalog: Catalog | None = None
) -> Iterator[Datagram]:
    """Yield the packets that pimd can decode.

    A frame of an unsupported link type is skipped, and is counted in `unknown_link_types`.
    """
    waiting: dict[object, _Incomplete] = {}
    failure = None
    try:
        for frame in frames:
            if frame.tap.link_type in _LINK_OFFSETS:
                yield from _in_frame(frame, waiting, catalog or load())
            else:
                unknown_link_types[frame.tap.link_type] += 1
    except CaptureError as error:
        failure = error
    for incomplete in waiting.values():
        yield from incomplete.errors()
    if failure:
        raise failure


def _in_frame(
    frame: Frame, waiting: dict[object, _Incomplete], catalog: Catalog
) -> Iterator[Datagram]:
    """Yield the packet that a frame contains or completes. `waiting` has the incomplete packets."""
    link_header, packet = _split(frame)
    datagram = _identify(frame, packet, catalog)
    try:
        if not (datagram or _may_be_later_fragment(packet)):
            return
        head = _header(packet)
    except DecodeError as error:
        if datagram:
            yield datagram._replace(payload=error)
        return
    payload: bytes | None = packet[head.size : head.length]
    if head.is_fragment:
        # One packet may be captured on several hops. The link-layer header in the key separates
        # those copies. In IPv6, the fragments of one packet may show different protocols.
        protocol = None if ip.is_ipv6(packet) else head.protocol
        key = frame.tap, link_header, head.source, head.destination, protocol, head.identification
        incomplete = waiting.setdefault(key, _Incomplete())
        incomplete.known = incomplete.known or datagram
        payload = incomplete.reassembly.add(packet, head)
        if payload is not None:
            del waiting[key]
            datagram = _identify(frame, incomplete.reassembly.first_fragment, catalog)
        elif len(waiting) > MAX_INCOMPLETE:
            yield from waiting.pop(next(iter(waiting))).errors()
    if datagram and payload is not None:
        yield datagram._replace(payload=payload)


def _may_be_later_fragment(packet: bytes) -> bool:
    """Whether a packet is an IPv6 fragment, or an IPv4 fragment of UDP.

    In these cases, the first fragment may be needed to choose the decoder.
    """
    is_udp = len(packet) >= ip.HEADER_SIZE and packet[_PROTOCOL_OFFSET] == udp.PROTOCOL
    return (ip.is_ipv6(packet) or is_udp) and ip.header(packet).is_fragment


def _identify(frame: Frame, packet: bytes, catalog: Catalog) -> Datagram | None:
    """Return a packet's addresses and protocol if there is a decoder for it, or else None."""
    if ip.is_ipv6(packet):
        try:
            head = ip.header(packet)
        except DecodeError:
            return None  # the protocol is unknown, because the extension headers cannot be read
        datagram = Datagram(frame, head.source, v6.final_destination(packet), head.protocol, b"")
        start = b"" if head.offset else packet[head.size : head.length]
    elif len(packet) >= ip.HEADER_SIZE and packet[0] >> 4 == 4:
        datagram = Datagram(frame, *ip.addresses(packet), packet[_PROTOCOL_OFFSET], b"")
        start = packet[(packet[0] & 15) * 4 :]
        if datagram.protocol == udp.PROTOCOL and int.from_bytes(packet[6:8]) & OFFSET:
            start = b""  # only the first fragment has the ports
    else:
        return None
    return datagram if _has_decoder(datagram, start, catalog) else None


def _has_decoder(datagram: Datagram, start: bytes, catalog: Catalog) -> bool:
    """Whether there is a decoder for a packet. `start` is the start of its payload."""
    protocol = datagram.protocol
    if protocol == tcp.PROTOCOL:
        return any(int.from_bytes(start[at : at + 2]) in catalog.tcp_decoders for at in (0, 2))
    if protocol == udp.PROTOCOL:
        # The extensions send only unicast UDP. A multicast packet to one of their ports is
        # therefore an application's data.
        port = int.from_bytes(start[2:4])
        return port in catalog.udp_decoders and not is_multicast(datagram.destination)
    if protocol == membership.protocol(datagram.family):
        return datagram.family is IPV4 or mld.is_mld(start)
    if decoder := catalog.ip_decoders.get(protocol):
        return decoder.accepts(datagram.destination)
    return protocol == pim.PROTOCOL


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
    """Decode and check an IP header.

    An IPv4 checksum of zero is accepted. With checksum offload, a sender captures its packet before
    the network device fills in the checksum.
    """
    head = ip.header(packet)
    if len(packet) < head.length:
        detail = f"only {len(packet)} of {head.length} bytes were captured"
        raise DecodeError("truncated", detail)
    has_checksum = not ip.is_ipv6(packet) and any(packet[10:12])
    if has_checksum and not checksum.valid(packet[: head.size]):
        raise DecodeError("bad-checksum", "wrong IP header checksum")
    return head
