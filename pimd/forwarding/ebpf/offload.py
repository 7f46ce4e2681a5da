"""What a network device would have made of a packet that reaches the daemon before any device."""

from pimd.wire import checksum, ip
from pimd.wire.errors import DecodeError

_UDP = 17
_TO_INNER = 8 + 8 + 14  # the UDP, VXLAN and Ethernet headers
_VXLAN_FLAGS, _ETHERTYPE_IP = b"\x08\0\0\0", b"\x08\x00"


def datagrams(packet: bytes, gso_size: int) -> list[bytes]:
    """The packet's datagrams. In a VXLAN packet, offload concerns the UDP packet inside."""
    inner = _vxlan_payload(packet)
    if inner is None:
        return ip.segments(packet, gso_size)
    pieces = [ip.finished(piece) for piece in ip.segments(inner, gso_size)]
    front = packet[: -len(inner)]
    if len(pieces) == 1:  # an outer UDP checksum already reckons with the finished inner one
        return [front + pieces[0]]
    return [_wrap(front, number, piece) for number, piece in enumerate(pieces)]


def _vxlan_payload(packet: bytes) -> bytes | None:
    """The IP packet in a VXLAN packet. It is known by its headers, since any port may be used."""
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


def _wrap(front: bytes, number: int, inner: bytes) -> bytes:
    """One of several outer packets. It has no UDP checksum, as RFC 7348 5 recommends."""
    head, length = ip.header(front), len(front) + len(inner)
    fields = length.to_bytes(2) + ((head.identification + number) & 0xFFFF).to_bytes(2)
    header = checksum.fill(front[:2] + fields + front[6:10] + bytes(2) + front[12 : head.size], 10)
    udp = front[head.size :][:4] + (length - head.size).to_bytes(2) + bytes(2)
    return header + udp + front[head.size + len(udp) :] + inner
