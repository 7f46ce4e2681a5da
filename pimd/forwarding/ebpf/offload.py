"""Splits a GSO or GRO packet into its datagrams, and completes their checksums.

The kernel leaves this work to the network device (offload), so it is not yet done in a packet that
is handed to the daemon.
"""

from pimd.forwarding.links import ETHERTYPES
from pimd.wire import checksum, ip
from pimd.wire.address import IPV6
from pimd.wire.errors import DecodeError

_UDP = 17
_UDP_HEADER_SIZE = 8
# The bytes between the outer IP header and the inner one: the UDP, VXLAN and Ethernet headers.
_ENCAPSULATION_SIZE = _UDP_HEADER_SIZE + 8 + 14
_VXLAN_FLAGS = b"\x08\0\0\0"


def datagrams(packet: bytes, gso_size: int) -> list[bytes]:
    """Split a valid packet into its datagrams. Each has at most `gso_size` bytes of data.

    In VXLAN, offload applies to the inner UDP packet. `ip.finished` completes its UDP checksum.
    """
    inner = _vxlan_payload(packet)
    if inner is None:
        return ip.segments(packet, gso_size)
    pieces = [ip.finished(piece) for piece in ip.segments(inner, gso_size)]
    outer_headers = packet[: -len(inner)]
    if len(pieces) == 1:  # the outer UDP checksum already assumes the complete inner one
        return [outer_headers + pieces[0]]
    return [_wrap(outer_headers, number, piece) for number, piece in enumerate(pieces)]


def _vxlan_payload(packet: bytes) -> bytes | None:
    """Return the IP packet inside a VXLAN packet, or None for any other packet.

    VXLAN is recognised by its headers, because it may use any port.
    """
    udp_at = ip.header(packet).size if packet[0] >> 4 == 6 else (packet[0] & 15) * 4
    vxlan_at, inner_at = udp_at + _UDP_HEADER_SIZE, udp_at + _ENCAPSULATION_SIZE
    if packet[vxlan_at : vxlan_at + 4] != _VXLAN_FLAGS:
        return None
    head, inner = ip.header(packet), packet[inner_at:]
    if head.protocol != _UDP or head.is_fragment:
        return None
    if int.from_bytes(packet[inner_at - 2 : inner_at]) != ETHERTYPES[ip.family(inner)]:
        return None
    try:
        whole = ip.validate(inner).length == len(inner)
    except DecodeError:
        return None
    return inner if whole else None


def _wrap(outer_headers: bytes, number: int, inner: bytes) -> bytes:
    """Build the outer packet for one segment. `number` counts the segments from 0.

    In IPv4 it has no UDP checksum, as RFC 7348 5 recommends. IPv6 requires one.
    """
    head = ip.header(outer_headers)
    ports, data = (
        outer_headers[head.size :][:4],
        outer_headers[head.size + _UDP_HEADER_SIZE :] + inner,
    )
    length = _UDP_HEADER_SIZE + len(data)
    datagram = ports + length.to_bytes(2) + bytes(2) + data
    if ip.family(outer_headers) is IPV6:
        # This is the checksum as offload leaves it, and `ip.finished` completes it.
        unfinished = checksum.pseudo_header(head.source, head.destination, _UDP, length)
        datagram = datagram[:6] + unfinished.to_bytes(2) + data
    head = head._replace(identification=(head.identification + number) & 0xFFFF)
    return ip.finished(ip.rewrite(outer_headers, head, datagram))
