"""IGMP or MLD on one interface: passes each valid message to the querier or to a group's record.

PIM is notified of a changed group once for each message, or for each set of timers that expire
together. A Report that only refreshes state restarts a few timers and causes no notification.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator
from functools import partial
from typing import TYPE_CHECKING, Any

from pimd.core.context import Context
from pimd.core.igmp import checks
from pimd.core.igmp.group import GroupRecord
from pimd.core.igmp.querier import Querier
from pimd.core.membership import NOBODY, Membership
from pimd.core.timers import Timer
from pimd.wire import igmp, ip
from pimd.wire import membership as codec
from pimd.wire.address import (
    ANY,
    IPV6,
    Address,
    format_address,
    is_multicast,
    is_routable_group,
    is_unicast,
)
from pimd.wire.errors import DecodeError
from pimd.wire.igmp import RecordType

if TYPE_CHECKING:
    from pimd.core.interfaces import Interface

REFUSALS_KEPT = 256  # how many refused groups an interface remembers for `pimd explain`

# For each drop reason, the text that tells the operator why a join was refused.
REFUSALS = {
    "ssm-any-source": "it names no source, which the SSM range does not allow",
    "group-limit": "the interface has too many groups; raise limits.groups",
    "source-limit": "the group has too many sources; raise limits.sources",
    "interface-source-limit": "the interface has too many sources; raise limits.interface_sources",
    "membership-limit": "the router has too many groups and sources; raise limits.memberships",
    "bad-ttl": "its Report had a TTL other than 1, which IGMP and MLD require",
    "not-link-local": "its Report did not come from a link-local address, which MLD requires",
    "no-router-alert": "its Report had no Router Alert option, which MLD requires",
    "old-version": "its version is below the interface's igmp_min_version or mld_min_version",
}
_RECORD_TYPES = {kind.value: kind for kind in RecordType}


class Igmp:
    """The IGMP router of one interface. It calls `changed` when a group's membership changes."""

    def __init__(
        self,
        context: Context,
        interface: Interface,
        changed: Callable[[Address, Membership], None],
    ) -> None:
        self._context = context
        self._interface = interface
        self._changed = changed
        self._records: dict[Address, GroupRecord] = {}
        self._sources = 0  # the number of sources in all group records
        self._notified: dict[Address, Membership] = {}  # what PIM was last given for each group
        self._changed_records: dict[GroupRecord, None] = {}
        self._notify_timer = context.timers.timer(self._notify_changes)
        # Why recent joins were refused, by group. An entry expires when hosts stop repeating the
        # join.
        self.refused: dict[Address, str] = {}
        self._refusal_timers: dict[Address, Timer] = {}
        # `reconfigure` compares these two with the new values.
        self._address, self._applied_settings = interface.address, self._current_settings()
        self._querier = Querier(context, interface)
        self._querier.start()

    @property
    def querier(self) -> Address:
        return self._querier.address

    def receive(self, packet: ip.Packet) -> None:
        """Decode, check and process one IGMP or MLD packet."""
        sender, family = packet.source, self._interface.family
        try:
            message = codec.decode(packet)
        except DecodeError as error:
            self._drop(error.reason, sender, str(error))
            return
        if sender == ANY and family is IPV6 and not isinstance(message, igmp.Query):
            return  # Hosts send Reports before they have an address (RFC 3810 5.2.13).
        if reason := checks.drop_reason(self._interface, packet, message):
            self._reject(reason, sender, message)
            return
        self._context.received[codec.name_of(message, family)] += 1
        match message:
            # The hosts do not receive a unicast Query, so it must not suppress our own Queries.
            case igmp.Query() if sender != self._interface.address and is_multicast(
                packet.destination
            ):
                self._receive_query(sender, message)
            case igmp.Report(records):
                for record in checks.merged(records):
                    # RFC 3376 4.2.12: skip unknown types
                    if kind := _RECORD_TYPES.get(record.type):
                        self._receive_record(sender, record.group, kind, record.sources)
            case igmp.OldReport(group, version):
                self._receive_record(sender, group, RecordType.IS_EX, (), version)
            case igmp.Leave(group) if self._context.config.is_ssm(group):
                # In the SSM range, a Leave changes no membership (RFC 4604 3.7).
                self._forget_refusal(group)
            case igmp.Leave(group):
                self._receive_record(sender, group, RecordType.TO_IN, ())
        self._notify_changes()

    def limits_reached(self) -> Iterator[str]:
        """Yield the text of each limit that currently refuses new groups or sources."""
        limits = self._context.config.limits
        if len(self._records) >= limits.groups:
            yield REFUSALS["group-limit"]
        if self._sources >= limits.sources_per_interface:
            yield REFUSALS["interface-source-limit"]
        if self._context.memberships >= limits.total_memberships:
            yield REFUSALS["membership-limit"]

    def reconfigure(self) -> None:
        """Apply changed settings: remove the groups that they forbid, and query the hosts again."""
        settings = self._current_settings()
        if settings != self._applied_settings:
            for group in list(self.refused):
                self._forget_refusal(group)
            for group, record in list(self._records.items()):
                if not self._interface.admits(group):
                    self._remove(record)
                elif record.exclude and self._context.config.is_ssm(group):
                    record.to_include()
            self._notify_changes()
        querier_forbidden = not (
            self._querier.elected or checks.may_query(self._interface, self.querier)
        )
        if querier_forbidden or self._address != self._interface.address:
            self._querier.start()
        elif settings != self._applied_settings:
            self._querier.query_now()
        self._address, self._applied_settings = self._interface.address, settings

    def query_now(self) -> None:
        """If this router is the querier, ask the hosts to report again."""
        self._querier.query_now()

    def stop(self) -> None:
        self._querier.stop()
        self._notify_timer.stop()
        for group in list(self.refused):
            self._forget_refusal(group)
        for record in list(self._records.values()):
            self._remove(record)

    def show(self) -> Iterator[dict[str, Any]]:
        """Yield this interface's rows of `pimd show groups`."""
        for group in sorted(self._records):
            record = self._records.get(group)
            if record and not record.empty:
                timers = [record.timer] if record.exclude else record.requested.values()
                yield {
                    "interface": self._interface.name,
                    "group": format_address(group),
                    "mode": "exclude" if record.exclude else "include",
                    "sources": [format_address(source) for source in sorted(record.requested)],
                    "excluded": [format_address(source) for source in sorted(record.excluded)],
                    "version": codec.version_of(record.version, self._interface.family),
                    "reporter": format_address(record.reporter),
                    "uptime": round(self._context.now() - record.since, 1),
                    "expires": round(max(timer.remaining for timer in timers), 1),
                }

    def _receive_query(self, sender: Address, query: igmp.Query) -> None:
        """Process another router's Query: run the election, and lower the group's timers."""
        querier = self._querier
        querier.receive_query(sender, query)
        record = self._records.get(query.group)
        # Only the elected querier's Queries lower timers. Ignoring the Queries of other routers is
        # safe, because it can only delay a leave.
        if record and sender == querier.address and query.version > 1 and not query.suppress:
            # The Query's Max Response Time is the querier's Last Member Query Interval
            # (RFC 2236 3).
            interval = query.max_response or querier.last_member_interval
            record.lower_timers(query.sources, querier.robustness * interval)

    def _reject(self, reason: str, sender: Address, message: igmp.Message) -> None:
        """Drop a whole message, and remember its groups for `explain`."""
        self._drop(reason, sender, codec.name_of(message, self._interface.family))
        if reason not in REFUSALS:
            return
        if isinstance(message, igmp.OldReport):
            self._remember_refusal(reason, message.group)
        elif isinstance(message, igmp.Report):
            for record in message.records[:REFUSALS_KEPT]:
                self._remember_refusal(reason, record.group)

    def _receive_record(
        self,
        sender: Address,
        group: Address,
        kind: RecordType,
        listed: Collection[Address],
        version: int = 3,
    ) -> None:
        """Process one group record.

        Older Reports and Leaves arrive here as their IGMPv3 equivalents.
        """
        if not self._admits(sender, group):
            return
        any_source = kind in (RecordType.IS_EX, RecordType.TO_EX)
        if any_source and self._context.config.is_ssm(group):  # RFC 4604 3.1, 3.5
            self._refuse("ssm-any-source", sender, group)
            return
        sources = dict.fromkeys(filter(is_unicast, listed))
        # `sources` is shorter than `listed` if an address was invalid or repeated. Only an invalid
        # address counts as a drop.
        if len(sources) < len(listed) and not all(map(is_unicast, listed)):
            self._drop("bad-address", sender, f"a source of {format_address(group)}")
        if kind is RecordType.TO_IN:
            self._forget_refusal(group)
        is_join = any_source or (bool(sources) and kind is not RecordType.BLOCK)
        record = self._records.get(group) or (self._add(sender, group) if is_join else None)
        if record is None:
            return
        if is_join:
            record.reporter = sender
        if version < 3:
            record.old_host_present(version)
        room, reason = self._room_for_sources(record)
        if not record.report(kind, sources, record.counted_sources + room):
            self._refuse(reason, sender, group)
        self._set_source_count(record, record.source_count)

    def _room_for_sources(self, record: GroupRecord) -> tuple[int, str]:
        """Return how many more sources a record may take, and the drop reason for any further one.

        The drop reason names the limit that has the least room left.
        """
        limits = self._context.config.limits
        return min(
            (limits.sources - record.counted_sources, "source-limit"),
            (limits.sources_per_interface - self._sources, "interface-source-limit"),
            (limits.total_memberships - self._context.memberships, "membership-limit"),
        )

    def _set_source_count(self, record: GroupRecord, sources: int) -> None:
        """Update the interface's and the router's totals to the record's new number of sources."""
        self._sources += sources - record.counted_sources
        self._context.memberships += sources - record.counted_sources
        record.counted_sources = sources

    def _admits(self, sender: Address, group: Address) -> bool:
        """Whether Reports for this group are processed on this interface.

        Hosts also report link-local groups. That is normal, so those are ignored without a warning.
        """
        if not is_multicast(group):
            self._drop("bad-address", sender, f"{format_address(group)} is not a group")
        elif is_routable_group(group):
            if self._interface.admits(group):
                return True
            self._drop("boundary", sender, format_address(group))
        return False

    def _add(self, sender: Address, group: Address) -> GroupRecord | None:
        """Create a group's record, or return None if a limit refuses it."""
        if len(self._records) >= self._context.config.limits.groups:
            self._refuse("group-limit", sender, group)
            return None
        if self._context.memberships >= self._context.config.limits.total_memberships:
            self._refuse("membership-limit", sender, group)
            return None
        # A limit no longer refuses the group, but a join without a source is still refused.
        if self.refused.get(group) != REFUSALS["ssm-any-source"]:
            self._forget_refusal(group)
        self._context.memberships += 1
        record = GroupRecord(self._context, self._querier, group, self._mark_changed)
        self._records[group] = record
        self._mark_changed(record)
        return record

    def _remove(self, record: GroupRecord) -> None:
        record.stop()
        self._set_source_count(record, 0)
        self._context.memberships -= 1
        del self._records[record.group]
        self._changed_records.pop(record, None)
        self._notify(record.group, NOBODY)

    def _mark_changed(self, record: GroupRecord) -> None:
        """Mark a record as changed. The notification runs after all timers that are already due."""
        if not self._changed_records:
            self._notify_timer.start(0)
        self._changed_records[record] = None

    def _notify_changes(self) -> None:
        """Notify PIM of all changed records, and delete those that have become empty."""
        self._notify_timer.stop()
        records, self._changed_records = self._changed_records, {}
        for record in records:
            if record.empty:
                self._remove(record)
            else:
                self._set_source_count(record, record.source_count)
                self._notify(record.group, record.membership())

    def _notify(self, group: Address, membership: Membership) -> None:
        """Pass a group's membership to PIM, if it differs from the last one that was passed."""
        before = self._notified.pop(group, NOBODY)
        if membership != NOBODY:
            self._notified[group] = membership
        if membership == before:
            return
        if NOBODY in (before, membership):
            name = "group-joined" if before == NOBODY else "group-left"
            self._context.event(name, interface=self._interface.name, group=format_address(group))
        self._changed(group, membership)

    def _refuse(self, reason: str, sender: Address, group: Address) -> None:
        """Count a group record that was refused, and remember the reason for `pimd explain`."""
        self._drop(reason, sender, f"a join of {format_address(group)}: {REFUSALS[reason]}")
        self._remember_refusal(reason, group)

    def _remember_refusal(self, reason: str, group: Address) -> None:
        self._forget_refusal(group)
        if len(self.refused) >= REFUSALS_KEPT:
            self._forget_refusal(next(iter(self.refused)))
        self.refused[group] = REFUSALS[reason]
        timer = self._context.timers.timer(partial(self._forget_refusal, group))
        timer.start(self._querier.membership_interval)
        self._refusal_timers[group] = timer

    def _forget_refusal(self, group: Address) -> None:
        if self.refused.pop(group, None):
            self._refusal_timers.pop(group).stop()

    def _drop(self, reason: str, sender: Address, why: str) -> None:
        self._context.drop(reason, self._interface.name, sender, why)

    def _current_settings(self) -> tuple[object, ...]:
        """Return the settings that affect which Queries are sent and which Reports are accepted."""
        config, own = self._context.config, self._interface.config
        limits = config.limits
        sizes = limits.groups, limits.sources, limits.interface_sources, limits.memberships
        versions = own.igmp_version, own.igmp_min_version
        return versions, own.boundary, own.boundary_scope, config.igmp, config.ssm_groups, sizes
