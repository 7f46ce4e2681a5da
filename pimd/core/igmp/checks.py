"""The checks that a received IGMP or MLD message must pass.

They are those of RFC 3376 4 and 9, RFC 2236 10, and RFC 3810 5. MLD requires the Router Alert
option. IGMP does not, because IGMPv1 hosts and some IGMPv2 hosts do not send it.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

from pimd.wire import igmp, ip
from pimd.wire.address import ANY, IPV6, Address, is_link_local, passes
from pimd.wire.igmp import RecordType

if TYPE_CHECKING:
    from pimd.core.interfaces import Interface


def drop_reason(interface: Interface, packet: ip.Packet, message: igmp.Message) -> str | None:
    """Return the reason to drop a message, or None if it is accepted."""
    sender = packet.source
    if interface.family is IPV6:
        if not is_link_local(sender):
            return "not-link-local"
        if not packet.router_alert:
            return "no-router-alert"
    # The source must be in a subnet of the link, or be 0.0.0.0 from a host that has no address yet
    # (RFC 3376 4.2.13 and 9.2).
    if sender not in (ANY, interface.address) and not interface.on_link(sender):
        return "not-on-link"
    if not _is_valid_destination(interface, packet.destination, message):
        return "wrong-destination"
    if packet.ttl != 1:
        return "bad-ttl"
    min_version = interface.config.igmp_min_version
    match message:
        case igmp.Query() if sender not in (ANY, interface.address):
            return None if may_query(interface, sender) else "querier-filter"
        case igmp.OldReport(version=version) if version < min_version:
            return "old-version"
        case igmp.Leave() if min_version > 2:
            return "old-version"
    return None


def merged(records: Sequence[igmp.Record]) -> Iterable[igmp.Record]:
    """Merge a Report's records that have the same group and type.

    The merged record takes the position of the last of them.

    The work for one record can be proportional to the number of the group's sources. Merging
    prevents a Report from multiplying that work by repeating a record.
    """
    if len({record.group for record in records}) == len(records):
        return records
    sources: dict[tuple[int, Address], list[Address]] = {}
    for record in records:
        earlier = sources.pop((record.type, record.group), [])
        # An EXCLUDE record's source list replaces the earlier list. Other types add to it.
        if record.type in (RecordType.IS_EX, RecordType.TO_EX):
            earlier.clear()
        earlier += record.sources
        sources[record.type, record.group] = earlier
    return [igmp.Record(kind, group, tuple(listed)) for (kind, group), listed in sources.items()]


def _is_valid_destination(
    interface: Interface, destination: Address, message: igmp.Message
) -> bool:
    """Whether the destination address is valid for the message (RFC 3376 4.1.12 and 4.2.14)."""
    family = interface.family
    if destination in (family.report_routers, family.all_systems, family.all_routers):
        return True
    group = message.group if isinstance(message, igmp.Query | igmp.OldReport | igmp.Leave) else ANY
    if group != ANY and destination == group:
        return True
    return interface.has_address(destination)


def may_query(interface: Interface, sender: Address) -> bool:
    """Whether Queries from this address take part in the querier election.

    The interface's setting `queriers` decides. If it is unset, the addresses that may be PIM
    neighbours take part.
    """
    config = interface.config
    if config.queriers is not None:
        return passes(sender, config.queriers)
    return not config.passive and interface.may_be_neighbor(sender)
