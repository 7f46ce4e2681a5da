"""One group's record on one link: the tables of RFC 3376 6.4, and its Queries (6.6.3).

`requested` is the RFC's A in INCLUDE mode and its X in EXCLUDE mode; `excluded` is its Y.

PIM also asks which sources were wanted by name, since those are joined on their own trees. X does
not tell: it holds sources that are about to be blocked, and any EXCLUDE report empties it until
the INCLUDE hosts next speak. So a source remembers whether it was named, and a named one that the
tables delete is set aside until its timer runs out.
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
    def __init__(
        self,
        context: Context,
        querier: Querier,
        group: Address,
        touched: Callable[["GroupRecord"], None],
    ) -> None:
        """`touched` is called whenever `membership` may have a new answer."""
        self._context = context
        self._querier = querier
        self._touched = touched
        self.group = group
        self.since = context.now()
        self.reporter = ANY
        self.timer = context.timers.timer(self.to_include)  # runs in EXCLUDE mode, and only then
        self.exclude = False
        self.requested: dict[Address, Timer] = {}
        self.excluded: set[Address] = set()
        self._named: dict[Address, Timer] = {}  # whether in `requested` or set aside
        self._set_aside: set[Address] = set()
        self._v1_host_until = self._v2_host_until = -inf
        self._group_queries = 0  # still to be sent
        self._source_queries: dict[Address, int] = {}
        self._group_retry = context.timers.timer(self._send_group_query)
        self._source_retry = context.timers.timer(self._send_source_queries)
        self._most = 0  # sources that the Report being read may bring the record to
        self._overflowed = False
        self.counted = 0  # how many of `held` the interface's total includes

    @property
    def held(self) -> int:
        """How many sources the record has."""
        return len(self.requested) + len(self.excluded) + len(self._set_aside)

    @property
    def empty(self) -> bool:
        return not (self.exclude or self.requested)

    @property
    def version(self) -> int:
        """RFC 3376 7.3.2: the Group Compatibility Mode."""
        now = self._context.now()
        hosts = 1 if now < self._v1_host_until else 2 if now < self._v2_host_until else 3
        return min(hosts, self._querier.version)

    def membership(self) -> Membership:
        # Sharing the empty sets saves most groups 400 bytes.
        included = frozenset(self._named) or NOBODY.included
        return Membership(self.exclude, included, frozenset(self.excluded) or NOBODY.excluded)

    def old_host_present(self, version: int) -> None:
        until = self._context.now() + self._querier.membership_interval
        if version == 1:
            self._v1_host_until = until
        else:
            self._v2_host_until = until

    def report(self, kind: RecordType, sources: Collection[Address], most: int) -> bool:
        """RFC 3376 6.4.1 and 6.4.2. False if a new source was refused to stay within `most`."""
        version = self.version
        if (kind is RecordType.BLOCK and version < 3) or (kind is RecordType.TO_IN and version < 2):
            return True  # 7.3.2: an older host would not answer the Query
        if kind is RecordType.TO_EX and version < 3:
            sources = ()
        self._most, self._overflowed = most, False
        interval = self._querier.membership_interval
        match self.exclude, kind:
            case _, RecordType.IS_IN | RecordType.ALLOW:
                self._request(sources, interval)
            case _, RecordType.TO_IN:
                self._request(sources, interval)
                self._query_sources(s for s in self.requested if s not in sources)
                if self.exclude:
                    self._query_group()
            case False, RecordType.BLOCK:
                self._query_sources(sources)
            case True, RecordType.BLOCK:
                self._admit(sources, self.timer.remaining)
                self._query_sources(sources)
            case False, RecordType.IS_EX | RecordType.TO_EX:
                self._keep_only(sources)
                self._to_exclude(sources)
            case True, RecordType.IS_EX:
                self._keep_only(sources)
                self._admit(sources, interval)
            case True, RecordType.TO_EX:
                self._keep_only(sources)
                self._admit(sources, self.timer.remaining)
        if kind is RecordType.TO_EX:
            self._query_sources(sources)
        if kind in (RecordType.IS_EX, RecordType.TO_EX):
            self.timer.start(interval)
        return not self._overflowed

    def queried(self, sources: Collection[Address], seconds: float) -> None:
        """RFC 3376 6.6.1: another router has asked, with the Suppress flag clear."""
        if self.exclude and not sources:
            self.timer.at_most(seconds)
        for source in sources:
            if timer := self.requested.get(source) or self._named.get(source):
                timer.at_most(seconds)

    def to_include(self) -> None:
        """RFC 3376 6.5: no host is left in EXCLUDE mode."""
        self.exclude = False
        self.timer.stop()
        self._group_retry.stop()
        self.excluded.clear()
        for source in self._set_aside:
            self._named.pop(source).stop()
        self._set_aside.clear()
        self._named = dict(self.requested)
        self._touched(self)

    def stop(self) -> None:
        own = self.timer, self._group_retry, self._source_retry
        for timer in (*own, *self.requested.values(), *self._named.values()):
            timer.stop()

    # Source records

    def _request(self, sources: Iterable[Address], seconds: float) -> None:
        """Hosts name these sources."""
        for source in sources:
            if timer := self.requested.get(source) or self._add(source):
                timer.start(seconds)
                if source not in self._named:
                    self._named[source] = timer
                    self._touched(self)

    def _admit(self, sources: Iterable[Address], seconds: float) -> None:
        """(A-X-Y) = seconds: one host excludes them, but others may not."""
        for source in sources:
            known = source in self.requested or source in self.excluded
            if not known and (timer := self._add(source)):
                timer.start(seconds)

    def _to_exclude(self, sources: Iterable[Address]) -> None:
        """(B-A) = 0."""
        self.exclude = True
        for source in sources:
            if source not in self.requested and self._has_room():
                self.excluded.add(source)
        self._touched(self)

    def _keep_only(self, sources: Collection[Address]) -> None:
        for source in [s for s in self.requested if s not in sources]:
            timer = self.requested.pop(source)
            self._source_queries.pop(source, None)
            if source in self._named:
                self._set_aside.add(source)
            else:
                timer.stop()
        if unlisted := [s for s in self.excluded if s not in sources]:
            self.excluded.difference_update(unlisted)
            self._touched(self)

    def _add(self, source: Address) -> Timer | None:
        if source in self._set_aside:
            self._set_aside.remove(source)
            timer = self._named[source]
        elif source in self.excluded or self._has_room():
            self.excluded.discard(source)
            timer = self._context.timers.timer(partial(self._expire, source))
        else:
            return None
        self.requested[source] = timer
        return timer

    def _has_room(self) -> bool:
        room = self.held < self._most
        self._overflowed |= not room
        return room

    def _expire(self, source: Address) -> None:
        """RFC 3376 6.3."""
        if self.requested.pop(source, None) and self.exclude:
            self.excluded.add(source)
        self._named.pop(source, None)
        self._set_aside.discard(source)
        self._source_queries.pop(source, None)
        self._touched(self)

    # Specific Queries. Those begun go on if the election is lost meanwhile (RFC 2236 3).

    def _query_group(self) -> None:
        """RFC 3376 6.6.3.1."""
        querier = self._querier
        if querier.elected:
            self.timer.at_most(querier.last_member_time)
            self._group_queries = querier.robustness
            self._send_group_query()

    def _send_group_query(self) -> None:
        answered = self._outlasts_queries(self.timer)
        # Version 2 has no Suppress flag, so its querier stops at the first answer.
        if self._querier.version == 3 or not answered:
            self._querier.query_group(self.group, suppress=answered)
        self._group_queries -= 1
        self._group_retry.start(self._querier.last_member_interval if self._group_queries else inf)

    def _query_sources(self, sources: Iterable[Address]) -> None:
        """RFC 3376 6.6.3.2, for those of the sources that are requested."""
        querier = self._querier
        if not querier.elected or querier.version < 3:
            return
        news = False
        for source in sources:
            timer = self.requested.get(source)
            if timer and self._outlasts_queries(timer):
                timer.start(querier.last_member_time)
                self._source_queries[source] = querier.robustness
                news = True
        if news:
            self._send_source_queries()

    def _send_source_queries(self) -> None:
        pending = self._source_queries if self._querier.version == 3 else {}
        by_answer: dict[bool, list[Address]] = {True: [], False: []}
        for source in pending:
            by_answer[self._outlasts_queries(self.requested[source])].append(source)
        for answered, sources in by_answer.items():
            self._querier.query_sources(self.group, sources, suppress=answered)
        self._source_queries = {source: left - 1 for source, left in pending.items() if left > 1}
        self._source_retry.start(
            self._querier.last_member_interval if self._source_queries else inf
        )

    def _outlasts_queries(self, timer: Timer) -> bool:
        return timer.deadline > self._context.now() + self._querier.last_member_time
