"""Which IGMP messages a router believes (RFC 3376 4 and 9, RFC 2236 10).

Router Alert is not required, because IGMPv1 hosts and some IGMPv2 hosts do not send it.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

from pimd.wire import igmp, ip
from pimd.wire.address import ALL_IGMPV3_ROUTERS, ALL_SYSTEMS, ANY, Address, parse_address, passes
from pimd.wire.igmp import RecordType

if TYPE_CHECKING:
    from pimd.core.interfaces import Interface

_LINK_LOCAL = ALL_IGMPV3_ROUTERS, ALL_SYSTEMS, parse_address("224.0.0.2")


def refusal(interface: Interface, packet: ip.Packet, message: igmp.Message) -> str | None:
    """The reason for which a message is dropped, if there is one."""
    sender = packet.source
    # RFC 3376 4.2.13 and 9.2: a host may lack an address, but not have one from elsewhere.
    if sender not in (ANY, interface.address) and not interface.on_link(sender):
        return "not-on-link"
    if not _is_for_us(interface, packet.destination, message):
        return "wrong-destination"
    if packet.ttl != 1:
        return "bad-ttl"
    oldest = interface.config.igmp_min_version
    match message:
        case igmp.Query() if sender not in (ANY, interface.address):
            return None if may_query(interface, sender) else "querier-filter"
        case igmp.OldReport(version=version) if version < oldest:
            return "old-version"
        case igmp.Leave() if oldest > 2:
            return "old-version"
    return None


def merged(records: Sequence[igmp.Record]) -> Iterable[igmp.Record]:
    """A Report's records, with one of each type for a group, where the last such one stood.

    A record can cost as much work as its group has sources, so repeats must not multiply that.
    """
    if len({record.group for record in records}) == len(records):
        return records
    sources: dict[tuple[int, Address], list[Address]] = {}
    for record in records:
        earlier = sources.pop((record.type, record.group), [])
        if record.type in (RecordType.IS_EX, RecordType.TO_EX):  # each replaces the one before
            earlier.clear()
        earlier += record.sources
        sources[record.type, record.group] = earlier
    return [igmp.Record(*key, tuple(listed)) for key, listed in sources.items()]


def _is_for_us(interface: Interface, destination: Address, message: igmp.Message) -> bool:
    """RFC 3376 4.1.12 and 4.2.14: to the message's group, or to an address of the interface."""
    if destination in _LINK_LOCAL:
        return True
    if isinstance(message, igmp.Query | igmp.OldReport | igmp.Leave) and (
        destination == message.group != ANY
    ):
        return True
    return any(own.address == destination for own in interface.link.addresses)


def may_query(interface: Interface, sender: Address) -> bool:
    """Whether Queries from this address take part in the election."""
    config = interface.config
    if config.queriers is not None:
        return passes(sender, config.queriers)
    return not config.passive and interface.may_be_neighbor(sender)
