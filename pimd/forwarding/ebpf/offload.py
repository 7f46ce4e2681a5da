"""Splits a GSO or GRO packet into its datagrams, and completes their checksums.

The kernel leaves this work to the network device (offload), so it is not yet done in a packet that
is handed to the daemon.
"""

from pimd.wire import checksum, ip
from pimd.wire.errors import DecodeError

_UDP = 17
_UDP_HEADER_SIZE = 8
# The bytes between the outer IP header and the inner one: the UDP, VXLAN and Ethernet headers.
_ENCAPSULATION_SIZE = _UDP_HEADER_SIZE + 8 + 14
_VXLAN_FLAGS, _ETHERTYPE_IP = b"\x08\0\0\0", b"\x08\x00"


def datagrams(packet: bytes, gso_size: int) -> list[bytes]:
    """Split a packet into its datagrams. Each has at most `gso_size` bytes of data.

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
    udp_at = (packet[0] & 15) * 4
    vxlan_at, inner_at = udp_at + _UDP_HEADER_SIZE, udp_at + _ENCAPSULATION_SIZE
    if packet[vxlan_at : vxlan_at + 4] != _VXLAN_FLAGS or packet[9] != _UDP:  # byte 9: protocol
        return None
    inner = packet[inner_at:]
    if packet[inner_at - 2 : inner_at] != _ETHERTYPE_IP:
        return None
    try:
        whole = ip.validate(inner).length == len(inner) and not ip.header(packet).is_fragment
    except DecodeError:
        return None
    return inner if whole else None


def _wrap(outer_headers: bytes, number: int, inner: bytes) -> bytes:
    """Build the outer packet for one segment. It has no UDP checksum, as RFC 7348 5 recommends."""
    head, length = ip.header(outer_headers), len(outer_headers) + len(inner)
    identification = (head.identification + number) & 0xFFFF
    ip_header = bytearray(outer_headers[: head.size])
    ip_header[2:6] = length.to_bytes(2) + identification.to_bytes(2)
    ip_header[10:12] = bytes(2)  # the checksum, which is filled in below
    ports = outer_headers[head.size :][:4]
    udp_header = ports + (length - head.size).to_bytes(2) + bytes(2)
    vxlan_and_ethernet = outer_headers[head.size + _UDP_HEADER_SIZE :]
    return checksum.fill(bytes(ip_header), 10) + udp_header + vxlan_and_ethernet + inner
