"""Splits a GSO or GRO packet into its datagrams, and completes their checksums.

The kernel leaves this work to the network device (offload), so it is not yet done in a packet that
is handed to the daemon.
"""

from pimd.wire import checksum, ip
from pimd.wire.errors import DecodeError

_UDP = 17
_TO_INNER = 8 + 8 + 14  # the UDP, VXLAN and Ethernet headers
_VXLAN_FLAGS, _ETHERTYPE_IP = b"\x08\0\0\0", b"\x08\x00"


def datagrams(packet: bytes, gso_size: int) -> list[bytes]:
    """Split a packet into its datagrams. In VXLAN, offload applies to the inner UDP packet."""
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
    at = (packet[0] & 15) * 4
    if packet[at + 8 : at + 12] != _VXLAN_FLAGS or packet[9] != _UDP:
        return None
    inner = packet[at + _TO_INNER :]
    if packet[at + _TO_INNER - 2 : at + _TO_INNER] != _ETHERTYPE_IP:
        return None
    try:
        whole = ip.validate(inner).length == len(inner) and not ip.header(packet).is_fragment
    except DecodeError:
        return None
    return inner if whole else None


def _wrap(outer_headers: bytes, number: int, inner: bytes) -> bytes:
    """Build the outer packet for one segment. It has no UDP checksum, as RFC 7348 5 recommends."""
    head, length = ip.header(outer_headers), len(outer_headers) + len(inner)
    fields = length.to_bytes(2) + ((head.identification + number) & 0xFFFF).to_bytes(2)
    header = checksum.fill(
        outer_headers[:2] + fields + outer_headers[6:10] + bytes(2) + outer_headers[12 : head.size],
        10,
    )
    udp = outer_headers[head.size :][:4] + (length - head.size).to_bytes(2) + bytes(2)
    return header + udp + outer_headers[head.size + len(udp) :] + inner
