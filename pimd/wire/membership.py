"""Chooses between IGMP and MLD by the address family, so that other code need not."""

from pimd.wire import igmp, ip, mld
from pimd.wire.address import IPV4, Address, Family, family_of


def protocol(family: Family) -> int:
    """Return the IP protocol number."""
    return igmp.PROTOCOL if family is IPV4 else mld.PROTOCOL


def names(family: Family) -> tuple[str, ...]:
    """Return the names of the messages, as in counters."""
    return igmp.NAMES if family is IPV4 else mld.NAMES


def name_of(message: igmp.Message, family: Family) -> str:
    return message.name if family is IPV4 else mld.name_of(message)


def version_of(igmp_version: int, family: Family) -> int:
    """Return the IGMP or MLD version number to show to an operator.

    A decoded message always holds an IGMP version: 2 for MLDv1, and 3 for MLDv2.
    """
    return igmp_version if family is IPV4 else mld.version_of(igmp_version)


def sources_per_query(mtu: int, family: Family) -> int:
    return igmp.sources_per_query(mtu) if family is IPV4 else mld.sources_per_query(mtu)


def is_membership_message(packet: ip.Packet) -> bool:
    """Whether a packet is IGMP in IPv4, or MLD in IPv6."""
    if family_of(packet.destination) is IPV4:
        return packet.protocol == igmp.PROTOCOL
    return packet.protocol == mld.PROTOCOL and mld.is_mld(packet.payload)


def encode(message: igmp.Message, source: Address, destination: Address) -> bytes:
    """Encode a message for a packet with these addresses."""
    if family_of(destination) is IPV4:
        return igmp.encode(message)
    return mld.encode(message, source, destination)


def decode(packet: ip.Packet) -> igmp.Message:
    """Decode the message in a packet. Raises DecodeError."""
    if family_of(packet.destination) is IPV4:
        return igmp.decode(packet.payload)
    return mld.decode(packet.payload, packet.source, packet.destination)
