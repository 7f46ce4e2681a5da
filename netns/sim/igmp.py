"""The host side of IGMPv3 (RFC 3376 5), and of MLDv2, which has the same rules (RFC 3810 6).

Like Linux, it falls back to IGMPv1 or IGMPv2 if the querier uses that version (RFC 3376 7.2). MLDv1
counts as version 2 here, and MLDv2 as version 3.

A lab's socket joins a whole group or one source of it. So a group's state is either EXCLUDE with no
sources, or INCLUDE with some.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from functools import partial
from math import inf
from random import Random
from typing import TypeAlias

from netns.sim.clock import Clock, Timer
from pimd.wire import igmp
from pimd.wire.address import ANY, IPV4, IPV6, Address, Family
from pimd.wire.igmp import Record, RecordType

# The sources in INCLUDE mode, or None for EXCLUDE mode with no sources.
SourceFilter: TypeAlias = frozenset[Address] | None

# INCLUDE mode with no sources.
NOT_A_MEMBER: SourceFilter = frozenset()
# The defaults of RFC 3376 8. Times are in seconds.
ROBUSTNESS = 2
QUERY_INTERVAL = 125
UNSOLICITED_INTERVAL = 1.0
V2_UNSOLICITED_INTERVAL = 10.0  # RFC 2236 8.10
V1_RESPONSE_TIME = 10.0
# The bytes of the IP header with Router Alert, and of the Report's header.
_REPORT_OVERHEAD = {IPV4: 32, IPV6: 56}
_RECORD_HEADER_SIZE = 4  # bytes of a group record before its group and its sources


@dataclass(slots=True)
class _Group:
    """The interface state, timers and pending reports of one group."""

    response_timer: Timer  # for the response to a Query
    retransmit_timer: Timer  # for the next copy of a State-Change Report
    source_filter: SourceFilter = NOT_A_MEMBER
    # The sources in the Query that is being answered. It is empty for a whole-group Query.
    queried_sources: set[Address] = field(default_factory=set)
    mode_reports: int = 0  # Filter-Mode-Change records that remain to be sent
    # For each changed source, how many Source-List-Change records remain to be sent.
    source_reports: dict[Address, int] = field(default_factory=dict)
    last_reporter: bool = False  # whether this host sent the last IGMPv1 or IGMPv2 Report


class HostIgmp:
    """The IGMP or MLD state of one host's interface."""

    def __init__(
        self,
        clock: Clock,
        rng: Random,
        send: Callable[[igmp.Message, Address], None],
        mtu: Callable[[], int],
        family: Family = IPV4,
    ) -> None:
        self._family = family
        self._clock = clock
        self._rng = rng
        self._send = send
        self._mtu = mtu
        self._groups: dict[Address, _Group] = {}
        self._interface_timer = Timer(clock, self._answer_general_query)
        self._robustness = ROBUSTNESS
        # When the Older Version Querier Present timer ends, for IGMPv1 and for IGMPv2.
        self._old_querier_until = {1: -inf, 2: -inf}

    def set_source_filter(self, address: Address, source_filter: SourceFilter) -> None:
        """Change a group's interface state, and report the change (RFC 3376 5.1)."""
        group = self._groups.get(address) or self._add(address)
        before, group.source_filter = group.source_filter, source_filter
        if before == source_filter:
            return
        if self._version() < 3:
            self._change_state_v1_v2(address, group, before)
            return
        if before is None or source_filter is None:  # the filter mode changes
            group.mode_reports = self._robustness
            group.source_reports.clear()
        else:
            group.source_reports |= dict.fromkeys(before ^ source_filter, self._robustness)
        self._report_change(address)

    def report_all_groups(self) -> None:
        """Report every group again, after the interface has come back up."""
        for address, group in list(self._groups.items()):
            source_filter, group.source_filter = group.source_filter, NOT_A_MEMBER
            self.set_source_filter(address, source_filter)

    def receive(self, message: igmp.Message) -> None:
        if isinstance(message, igmp.Query):
            self._receive_query(message)
        elif isinstance(message, igmp.OldReport):
            group = self._groups.get(message.group)
            if group and self._version() < 3:  # report suppression (RFC 2236 3)
                group.response_timer.stop()
                group.retransmit_timer.stop()
                group.last_reporter = False

    def _add(self, address: Address) -> _Group:
        answer = Timer(self._clock, partial(self._answer_group_query, address))
        repeat = Timer(self._clock, partial(self._report_change, address))
        group = self._groups[address] = _Group(answer, repeat)
        return group

    def _version(self) -> int:
        """Return the Host Compatibility Mode: 1, 2 or 3 (RFC 3376 7.2.1)."""
        now = self._clock.time
        return next((v for v, until in self._old_querier_until.items() if now < until), 3)

    def _random_time(self, max_delay: float) -> float:
        return self._clock.time + self._rng.uniform(0, max_delay)

    def _change_state_v1_v2(self, address: Address, group: _Group, before: SourceFilter) -> None:
        if before == NOT_A_MEMBER:
            group.mode_reports = self._robustness
            self._report_change(address)
        elif group.source_filter == NOT_A_MEMBER:
            group.retransmit_timer.stop()
            if group.last_reporter and self._version() == 2:
                self._send(igmp.Leave(address), self._family.all_routers)

    def _report_change(self, address: Address) -> None:
        """Send a State-Change Report, and schedule its next copy if any remains."""
        group, is_v1_or_v2 = self._groups[address], self._version() < 3
        if is_v1_or_v2:
            self._report_v1_v2(address, group)
        elif group.mode_reports:
            kind = RecordType.TO_EX if group.source_filter is None else RecordType.TO_IN
            self._send_records([Record(kind, address, tuple(sorted(group.source_filter or ())))])
        else:
            changed, wanted = group.source_reports.keys(), group.source_filter or frozenset()
            lists = {RecordType.ALLOW: changed & wanted, RecordType.BLOCK: changed - wanted}
            self._send_records(
                Record(kind, address, tuple(sorted(sources)))
                for kind, sources in lists.items()
                if sources
            )
        group.mode_reports = max(0, group.mode_reports - 1)
        group.source_reports = {
            source: remaining - 1
            for source, remaining in group.source_reports.items()
            if remaining > 1
        }
        if group.mode_reports or group.source_reports:
            group.retransmit_timer.set(
                self._random_time(V2_UNSOLICITED_INTERVAL if is_v1_or_v2 else UNSOLICITED_INTERVAL)
            )
        else:
            group.retransmit_timer.stop()

    def _receive_query(self, query: igmp.Query) -> None:
        """Schedule the response to a Query (RFC 3376 5.2)."""
        max_delay = V1_RESPONSE_TIME if query.version == 1 else query.max_response
        if query.version == 3:
            self._robustness = query.robustness or ROBUSTNESS
        elif query.group == ANY:
            self._fall_back(query.version, max_delay)
        if self._version() < 3:
            for address, group in self._groups.items():
                if query.group in (ANY, address) and group.source_filter != NOT_A_MEMBER:
                    group.response_timer.set(
                        min(group.response_timer.deadline, self._random_time(max_delay))
                    )
            return
        when = self._random_time(max_delay)
        if self._interface_timer.deadline < when:
            return  # the pending answer to a General Query is sooner, and covers this Query
        if query.group == ANY:
            self._interface_timer.set(when)
        elif (queried := self._groups.get(query.group)) and queried.source_filter != NOT_A_MEMBER:
            if queried.response_timer.deadline == inf:
                queried.queried_sources = set(query.sources)
            elif query.sources and queried.queried_sources:
                queried.queried_sources.update(query.sources)
            else:
                queried.queried_sources.clear()
            queried.response_timer.set(min(queried.response_timer.deadline, when))

    def _fall_back(self, version: int, response_time: float) -> None:
        """Record an IGMPv1 or IGMPv2 querier. If the version changes, cancel pending Reports."""
        before = self._version()
        timeout = self._robustness * QUERY_INTERVAL + response_time  # RFC 3376 8.12
        self._old_querier_until[version] = self._clock.time + timeout
        if self._version() != before:
            self._interface_timer.stop()
            for group in self._groups.values():
                group.response_timer.stop()
                group.retransmit_timer.stop()
                group.queried_sources.clear()
                group.source_reports.clear()
                group.mode_reports = 0

    def _answer_general_query(self) -> None:
        groups = self._groups.items()
        self._send_records(
            _current_state_record(address, g.source_filter)
            for address, g in groups
            if g.source_filter != NOT_A_MEMBER
        )

    def _answer_group_query(self, address: Address) -> None:
        group = self._groups[address]
        source_filter, queried = group.source_filter, frozenset(group.queried_sources)
        group.queried_sources.clear()
        if queried:
            source_filter = queried if source_filter is None else source_filter & queried
        if self._version() < 3:
            self._report_v1_v2(address, group)
        elif source_filter != NOT_A_MEMBER:
            self._send_records([_current_state_record(address, source_filter)])

    def _report_v1_v2(self, address: Address, group: _Group) -> None:
        if group.source_filter != NOT_A_MEMBER:
            group.last_reporter = True
            self._send(igmp.OldReport(address, self._version()), address)

    def _send_records(self, records: Iterable[Record]) -> None:
        """Send records in as many Reports as the MTU requires (RFC 3376 4.2.16)."""
        family = self._family
        room, empty_size = self._mtu() - _REPORT_OVERHEAD[family], _RECORD_HEADER_SIZE + family.size
        batch: list[Record] = []
        used = 0
        for record in _split(records, (room - empty_size) // family.size):
            size = empty_size + family.size * len(record.sources)
            if used + size > room:
                self._send(igmp.Report(tuple(batch)), family.report_routers)
                batch, used = [], 0
            batch.append(record)
            used += size
        if batch:
            self._send(igmp.Report(tuple(batch)), family.report_routers)


def _current_state_record(address: Address, source_filter: SourceFilter) -> Record:
    kind = RecordType.IS_EX if source_filter is None else RecordType.IS_IN
    return Record(kind, address, tuple(sorted(source_filter or ())))


def _split(records: Iterable[Record], max_sources: int) -> Iterator[Record]:
    """Split the records so that none has more than `max_sources` sources."""
    for record in records:
        for start in range(0, max(1, len(record.sources)), max_sources):
            yield Record(record.type, record.group, record.sources[start : start + max_sources])
