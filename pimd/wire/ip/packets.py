"""Encodes and decodes packets of either family. The modules `v4` and `v6` do the work."""

from pimd.wire import checksum
from pimd.wire.address import IPV4, IPV6, Address, Family, family_of
from pimd.wire.errors import DecodeError
from pimd.wire.ip import v4, v6
from pimd.wire.ip.model import PIM, Header, Packet

_DUMMY_PIM_HEADER = bytes(4)


def is_ipv6(packet: bytes) -> bool:
    """Whether a packet begins with version 6. Any other packet is treated as IPv4."""
    return bool(packet) and packet[0] >> 4 == 6


def family(packet: bytes) -> Family:
    return IPV6 if is_ipv6(packet) else IPV4


def header(packet: bytes) -> Header:
    """Read a header, without checking its checksum. Raises DecodeError."""
    return v6.header(packet) if is_ipv6(packet) else v4.header(packet)


def validate(packet: bytes) -> Header:
    """Check that a packet is complete and its header checksum is right, and return the header."""
    return v6.validate(packet) if is_ipv6(packet) else v4.validate(packet)


def decode(packet: bytes) -> Packet:
    """Read a whole packet. Bytes past its length, such as a link's padding, are left out."""
    head, ipv6 = validate(packet), is_ipv6(packet)
    if head.is_fragment:
        raise DecodeError("fragment", "an IP fragment that was not reassembled")
    return Packet(
        head.source,
        head.destination,
        head.protocol,
        head.ttl,
        head.tos,
        packet[head.size : head.length],
        v6.has_router_alert(packet, head) if ipv6 else v4.has_router_alert(packet, head),
        head.identification,
        head.dont_fragment and not ipv6,
    )


def encode(packet: Packet) -> bytes:
    """Encode a packet in the family of its destination."""
    return v6.encode(packet) if family_of(packet.destination) is IPV6 else v4.encode(packet)


def addresses(packet: bytes) -> tuple[Address, Address]:
    """Return a packet's source and destination addresses."""
    return v6.addresses(packet) if is_ipv6(packet) else v4.addresses(packet)


def tos(packet: bytes) -> int:
    """Return IPv4's type of service, or IPv6's Traffic Class."""
    return v6.tos(packet) if is_ipv6(packet) else v4.tos(packet)


def is_fragment(packet: bytes) -> bool:
    """Whether a valid packet is a fragment. This is faster than `header`."""
    return v6.is_fragment(packet) if is_ipv6(packet) else v4.is_fragment(packet)


def rewrite(packet: bytes, head: Header, payload: bytes) -> bytes:
    """Return a packet with the fields of `head` and this payload. Its options are kept."""
    return (v6.rewrite if is_ipv6(packet) else v4.rewrite)(packet, head, payload)


def fragment(packet: bytes, mtu: int) -> list[bytes]:
    """Fragment a packet to fit the MTU, as a router does.

    The list is empty if the packet is too large, and is IPv6 or has Don't Fragment set.
    """
    return v6.fragment(packet, mtu) if is_ipv6(packet) else v4.fragment(packet, mtu)


def fragment_at_source(packet: bytes, mtu: int, identification: int) -> list[bytes]:
    """Fragment a packet as its sender does.

    `identification` is used only for IPv6. An IPv4 packet already has one in its header.
    """
    if is_ipv6(packet):
        return v6.fragment_at_source(packet, mtu, identification)
    return v4.fragment(packet, mtu)


def dummy_header(source: Address, group: Address) -> bytes:
    """Build what a Null-Register carries (RFC 7761 4.9.3).

    That is an IP header. In IPv6, which has no header checksum, a PIM header follows it.
    """
    if family_of(group) is IPV4:
        return encode(Packet(source, group, PIM))
    pseudo = checksum.pseudo_header(source, group, PIM, len(_DUMMY_PIM_HEADER))
    return encode(Packet(source, group, PIM, payload=checksum.fill(_DUMMY_PIM_HEADER, 2, pseudo)))
