"""The state of one group on one link: the tables of RFC 3376 6.4, and its specific Queries (6.6.3).

In INCLUDE mode, the RFC keeps one source list, A. In EXCLUDE mode it keeps two: X has the sources
that are still forwarded, and Y has those that are blocked. Here, `requested` is A or X, and
`excluded` is Y. In the RFC's actions, the sources of the received Report are called B in INCLUDE
mode and A in EXCLUDE mode.

PIM needs one more list: the sources that hosts have included by name. PIM joins the trees of those
sources. That list is `_included`. X cannot serve for this, for two reasons:

- X also has sources that are about to be blocked.
- An EXCLUDE Report from one host deletes sources from X that other hosts have included. Such a
  source stays in `_included` until its source timer expires, and is also listed in `_retained`.
"""

from collections.abc import Callable, Collection, Iterable
from functools import partial
from math import inf

from pimd.core.context import Context
from pimd.core.igmp.querier import Querier
from pimd.core.membership import NOBODY, Membership
from pimd.core.timers import Timer
from pimd.wire.address import ANY, Address
from pimd.wire.igmp import RecordType


class GroupRecord:
    """The state of one group (RFC 3376 6.2).

    It consists of the filter mode (`exclude`), the Group Timer (`timer`) and the source records.
    """

    def __init__(
        self,
        context: Context,
        querier: Querier,
        group: Address,
        on_change: Callable[["GroupRecord"], None],
    ) -> None:
        """`on_change` is called whenever the result of `membership` may have changed."""
        self._context = context
        self._querier = querier
        self._on_change = on_change
        self.group = group
        self.since = context.now()
        self.reporter = ANY  # the host that last reported the group
        # The Group Timer runs only in EXCLUDE mode.
        self.timer = context.timers.timer(self.to_include)
        self.exclude = False
        self.requested: dict[Address, Timer] = {}
        self.excluded: set[Address] = set()
        self._included: dict[Address, Timer] = {}  # each is also in `requested` or in `_retained`
        self._retained: set[Address] = set()
        # The times until which an IGMPv1 host and an IGMPv2 host count as present.
        self._v1_host_until = self._v2_host_until = -inf
        self._group_queries_left = 0  # Group-Specific Queries that are still to be sent
        # For each source, how many Group-and-Source-Specific Queries are still to be sent.
        self._source_queries: dict[Address, int] = {}
        self._group_retry = context.timers.timer(self._send_group_query)
        self._source_retry = context.timers.timer(self._send_source_queries)
        self._max_sources = 0  # the limit on `source_count` while the current Report is processed
        self._overflowed = False  # true if that limit has refused a source
        self.counted_sources = 0  # `source_count` as last added to the totals in igmp/router.py

    @property
    def source_count(self) -> int:
        """How many sources the group's state has, in all its lists."""
        return len(self.requested) + len(self.excluded) + len(self._retained)

    @property
    def empty(self) -> bool:
        """Whether no host wants the group: the state is INCLUDE mode with no sources."""
        return not (self.exclude or self.requested)

    @property
    def version(self) -> int:
        """The Group Compatibility Mode (RFC 3376 7.3.2): the oldest IGMP version in use."""
        now = self._context.now()
        if now < self._v1_host_until:
            return 1
        return min(2 if now < self._v2_host_until else 3, self._querier.version)

    def membership(self) -> Membership:
        """Return the group's members in the form that PIM uses."""
        # Most groups have no sources. Reusing the empty sets of NOBODY saves 400 bytes per group.
        included = frozenset(self._included) or NOBODY.included
        return Membership(self.exclude, included, frozenset(self.excluded) or NOBODY.excluded)

    def old_host_present(self, version: int) -> None:
        """Restart the IGMPv1 or IGMPv2 Host Present timer (RFC 3376 7.3.2)."""
        until = self._context.now() + self._querier.membership_interval
        if version == 1:
            self._v1_host_until = until
        else:
            self._v2_host_until = until

    def report(self, kind: RecordType, sources: Collection[Address], max_sources: int) -> bool:
        """Apply one group record of a Report (RFC 3376 6.4.1 and 6.4.2).

        Return False if a new source was refused because the group already has `max_sources`.
        """
        version = self.version
        if (kind is RecordType.BLOCK and version < 3) or (kind is RecordType.TO_IN and version < 2):
            return True  # RFC 3376 7.3.2: ignore it, as an older host would not answer the Query
        if kind is RecordType.TO_EX and version < 3:
            sources = ()
        self._max_sources, self._overflowed = max_sources, False
        interval = self._querier.membership_interval
        match self.exclude, kind:  # False is INCLUDE mode, and True is EXCLUDE mode
            case _, RecordType.IS_IN | RecordType.ALLOW:
                self._include(sources, interval)
            case _, RecordType.TO_IN:
                self._include(sources, interval)
                self._query_sources(s for s in self.requested if s not in sources)
                if self.exclude:
                    self._query_group()
            case False, RecordType.BLOCK:
                self._query_sources(sources)
            case True, RecordType.BLOCK:
                self._add_unknown(sources, self.timer.remaining)
                self._query_sources(sources)
            case False, RecordType.IS_EX | RecordType.TO_EX:
                self._keep_only(sources)
                self._to_exclude(sources)
            case True, RecordType.IS_EX:
                self._keep_only(sources)
                self._add_unknown(sources, interval)
            case True, RecordType.TO_EX:
                self._keep_only(sources)
                self._add_unknown(sources, self.timer.remaining)
        if kind is RecordType.TO_EX:
            self._query_sources(sources)
        if kind in (RecordType.IS_EX, RecordType.TO_EX):
            self.timer.start(interval)
        return not self._overflowed

    def lower_timers(self, sources: Collection[Address], seconds: float) -> None:
        """Lower the timers after another router's specific Query (RFC 3376 6.6.1).

        Lower the timers of `sources` to `seconds`, or the Group Timer if `sources` is empty.
        The caller has checked that the Query's S flag (Suppress Router-Side Processing) is clear.
        """
        if self.exclude and not sources:
            self.timer.at_most(seconds)
        for source in sources:
            if timer := self.requested.get(source) or self._included.get(source):
                timer.at_most(seconds)

    def to_include(self) -> None:
        """Switch to INCLUDE mode, because no host is left in EXCLUDE mode (RFC 3376 6.5)."""
        self.exclude = False
        self.timer.stop()
        self._group_retry.stop()
        self.excluded.clear()
        for source in self._retained:
            self._included.pop(source).stop()
        self._retained.clear()
        self._included = dict(self.requested)
        self._on_change(self)

    def stop(self) -> None:
        own = self.timer, self._group_retry, self._source_retry
        for timer in (*own, *self.requested.values(), *self._included.values()):
            timer.stop()

    # Source records

    def _include(self, sources: Iterable[Address], seconds: float) -> None:
        """Add sources that a host has explicitly included, and restart their timers."""
        for source in sources:
            if timer := self.requested.get(source) or self._add(source):
                timer.start(seconds)
                if source not in self._included:
                    self._included[source] = timer
                    self._on_change(self)

    def _add_unknown(self, sources: Iterable[Address], seconds: float) -> None:
        """Do the action "(A-X-Y) = seconds": start a timer for each source that is in no list.

        One host excludes these sources, but other hosts may want them.
        """
        for source in sources:
            known = source in self.requested or source in self.excluded
            if not known and (timer := self._add(source)):
                timer.start(seconds)

    def _to_exclude(self, sources: Iterable[Address]) -> None:
        """Switch to EXCLUDE mode, and do the action "(B-A) = 0".

        That action excludes each reported source that is not in `requested`.
        """
        self.exclude = True
        for source in sources:
            if source not in self.requested and self._has_room():
                self.excluded.add(source)
        self._on_change(self)

    def _keep_only(self, sources: Collection[Address]) -> None:
        """The actions Delete (A-B), Delete (X-A) and Delete (Y-A): drop the sources not listed."""
        for source in [s for s in self.requested if s not in sources]:
            timer = self.requested.pop(source)
            self._source_queries.pop(source, None)
            if source in self._included:
                self._retained.add(source)
            else:
                timer.stop()
        if unlisted := [s for s in self.excluded if s not in sources]:
            self.excluded.difference_update(unlisted)
            self._on_change(self)

    def _add(self, source: Address) -> Timer | None:
        """Put a source into `requested` and return its timer, or return None at the limit."""
        if source in self._retained:
            self._retained.remove(source)
            timer = self._included[source]
        elif source in self.excluded or self._has_room():
            self.excluded.discard(source)
            timer = self._context.timers.timer(partial(self._expire, source))
        else:
            return None
        self.requested[source] = timer
        return timer

    def _has_room(self) -> bool:
        room = self.source_count < self._max_sources
        self._overflowed |= not room
        return room

    def _expire(self, source: Address) -> None:
        """Handle the expiry of a source timer (RFC 3376 6.3)."""
        if self.requested.pop(source, None) and self.exclude:
            self.excluded.add(source)
        self._included.pop(source, None)
        self._retained.discard(source)
        self._source_queries.pop(source, None)
        self._on_change(self)

    # Specific Queries. Their retransmissions continue even if this router stops being the querier
    # (RFC 2236 3).

    def _query_group(self) -> None:
        """The action Send Q(G) (RFC 3376 6.6.3.1)."""
        querier = self._querier
        if querier.elected:
            self.timer.at_most(querier.last_member_time)
            self._group_queries_left = querier.robustness
            self._send_group_query()

    def _send_group_query(self) -> None:
        answered = self._exceeds_lmqt(self.timer)  # a Report has restarted the lowered timer
        # IGMPv2 has no S flag, so an IGMPv2 querier stops retransmitting at the first answer.
        if self._querier.version == 3 or not answered:
            self._querier.query_group(self.group, suppress=answered)
        self._group_queries_left -= 1
        self._group_retry.start(
            self._querier.last_member_interval if self._group_queries_left else inf
        )

    def _query_sources(self, sources: Iterable[Address]) -> None:
        """The action Send Q(G,A), for those sources that are in `requested` (RFC 3376 6.6.3.2)."""
        querier = self._querier
        if not querier.elected or querier.version < 3:
            return
        scheduled = False
        for source in sources:
            timer = self.requested.get(source)
            if timer and self._exceeds_lmqt(timer):
                timer.start(querier.last_member_time)
                self._source_queries[source] = querier.robustness
                scheduled = True
        if scheduled:
            self._send_source_queries()

    def _send_source_queries(self) -> None:
        """Send the pending Group-and-Source-Specific Queries, and schedule their repetition.

        The sources that a host has reported in the meantime go into a Query with the S flag set.
        """
        pending = self._source_queries if self._querier.version == 3 else {}
        by_answer: dict[bool, list[Address]] = {True: [], False: []}
        for source in pending:
            by_answer[self._exceeds_lmqt(self.requested[source])].append(source)
        for answered, sources in by_answer.items():
            self._querier.query_sources(self.group, sources, suppress=answered)
        self._source_queries = {source: left - 1 for source, left in pending.items() if left > 1}
        self._source_retry.start(
            self._querier.last_member_interval if self._source_queries else inf
        )

    def _exceeds_lmqt(self, timer: Timer) -> bool:
        """Whether the timer is greater than the Last Member Query Time (LMQT)."""
        return timer.deadline > self._context.now() + self._querier.last_member_time
