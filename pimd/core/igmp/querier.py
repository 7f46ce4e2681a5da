"""The querier election on one link, its intervals, and its Queries (RFC 3376 6.6.2 and 8)."""

from __future__ import annotations

from math import ceil
from typing import TYPE_CHECKING

from pimd.core.context import Context
from pimd.core.io import Send
from pimd.wire import igmp, membership
from pimd.wire.address import ANY, Address, format_address

if TYPE_CHECKING:
    from pimd.core.interfaces import Interface

# When another querier stops, this router waits for Robustness Variable x Query Interval before it
# takes over. Both values come from the other router's Query, and can be as high as 7 and 31,744 s,
# which gives 61 hours. So the wait is limited to this factor times the wait that our own settings
# would give.
MAX_OTHER_QUERIER_FACTOR = 2


class Querier:
    """The querier state of one interface, whether this router or another one is the querier."""

    def __init__(self, context: Context, interface: Interface) -> None:
        self._context = context
        self._interface = interface
        self._general_query_timer = context.timers.timer(self._send_general_query)
        self._other_querier_present = context.timers.timer(self._become_querier)
        self._startup_queries_left = 0
        self._other_query = igmp.Query()  # the last Query of the querier, if that is another router
        self._other_query_at = 0.0
        self.address = ANY  # the address of the current querier

    @property
    def elected(self) -> bool:
        """Whether this router is the querier."""
        return not self._other_querier_present.running

    @property
    def version(self) -> int:
        return self._interface.config.igmp_version

    @property
    def robustness(self) -> int:
        """The Robustness Variable. All routers adopt the querier's value (RFC 3376 4.1.6)."""
        return self._other_query.robustness or self._context.config.igmp.robustness

    @property
    def query_interval(self) -> float:
        """The Query Interval. All routers adopt the querier's value (RFC 3376 4.1.7)."""
        return self._other_query.interval or self._context.config.igmp.query_interval

    @property
    def membership_interval(self) -> float:
        """The Group Membership Interval and Older Host Present Interval (RFC 3376 8.4, 8.13)."""
        # MAX_OTHER_QUERIER_FACTOR also limits this interval. The limit is one response interval
        # higher here, so that memberships last until we have taken over from the other querier and
        # the hosts have answered our first Query.
        longest = self._max_other_querier_time + self._response_interval
        return min(self.robustness * self.query_interval, longest) + self._response_interval

    @property
    def last_member_interval(self) -> float:
        return self._context.config.igmp.last_member_query_interval

    @property
    def last_member_time(self) -> float:
        """The Last Member Query Time (RFC 3376 8.10)."""
        return self.robustness * self.last_member_interval

    def start(self) -> None:
        """Start as the querier, as every router does, and send the startup Queries."""
        self._startup_queries_left = self._context.config.igmp.robustness
        self._become_querier()

    def stop(self) -> None:
        self._general_query_timer.stop()
        self._other_querier_present.stop()

    def query_now(self) -> None:
        """If this router is the querier, send a General Query so that the hosts report again."""
        if self.elected:
            self._send_general_query()

    def receive_query(self, sender: Address, query: igmp.Query) -> None:
        """Run the querier election for a received Query. The lowest address wins.

        Queries from 0.0.0.0, which snooping switches send, do not take part (RFC 4541 2.1.1).
        """
        if query.version != self.version and query.group == ANY:  # RFC 3376 7.3.1
            self._warn_of_version(sender, query.version)
        if sender == ANY or sender >= self._interface.address:
            return
        now = self._context.now()
        # A router whose address is between the querier's and ours sends Queries when it starts, or
        # when the querier is gone. Accept it as the querier only in the second case.
        if sender <= self.address or now - self._other_query_at > self.query_interval:
            self._other_query, self._other_query_at = query, now
            self._set_querier(sender)
        self._general_query_timer.stop()
        self._startup_queries_left = 0
        timeout = min(self.robustness * self.query_interval, self._max_other_querier_time)
        # This is the Other Querier Present Interval (RFC 3376 8.5).
        self._other_querier_present.start(timeout + self._response_interval / 2)

    def query_group(self, group: Address, suppress: bool) -> None:
        """Send a Group-Specific Query. `suppress` is its S flag (RFC 3376 4.1.5)."""
        self._send(group, self.last_member_interval, (), suppress)

    def query_sources(self, group: Address, sources: list[Address], suppress: bool) -> None:
        """Send Group-and-Source-Specific Queries, as many as the sources need at this MTU."""
        per_query = membership.sources_per_query(self._interface.mtu, self._interface.family)
        for start in range(0, len(sources), per_query):
            part = tuple(sources[start : start + per_query])
            self._send(group, self.last_member_interval, part, suppress)

    @property
    def _max_other_querier_time(self) -> float:
        own = self._context.config.igmp
        return MAX_OTHER_QUERIER_FACTOR * own.robustness * own.query_interval

    @property
    def _response_interval(self) -> float:
        """The Query Response Interval. IGMPv1 has a fixed one of 10 s (RFC 3376 7.2.1)."""
        return 10.0 if self.version == 1 else self._context.config.igmp.query_response_interval

    def _warn_of_version(self, sender: Address, theirs: int) -> None:
        family = self._interface.family
        protocol, setting = family.membership_protocol, family.membership_protocol.lower()
        self._context.warn(
            f"{setting}-version",
            f"routers on one link must query in one {protocol} version; set {setting}_version",
            interface=self._interface.name,
            sender=format_address(sender),
            theirs=membership.version_of(theirs, family),
            ours=membership.version_of(self.version, family),
        )

    def _become_querier(self) -> None:
        self._other_querier_present.stop()
        self._other_query = igmp.Query()
        self._set_querier(self._interface.address)
        self._send_general_query()

    def _set_querier(self, address: Address) -> None:
        if address != self.address:
            self.address = address
            name = self._interface.name
            self._context.event("querier", interface=name, querier=format_address(address))

    def _send_general_query(self) -> None:
        self._send(ANY, self._response_interval, (), False)
        self._startup_queries_left = max(0, self._startup_queries_left - 1)
        # The Startup Query Interval is a quarter of the Query Interval (RFC 3376 8.6).
        self._general_query_timer.start(
            self.query_interval / (4 if self._startup_queries_left else 1)
        )

    def _send(
        self, group: Address, max_response: float, sources: tuple[Address, ...], suppress: bool
    ) -> None:
        interface, interval = self._interface, ceil(self.query_interval)
        query = igmp.Query(
            group, max_response, sources, suppress, self.robustness, interval, self.version
        )
        family = interface.family
        destination = group or family.all_systems
        packet = Send(
            membership.protocol(family),
            destination,
            membership.encode(query, interface.address, destination),
            interface.index,
            interface.address,
            router_alert=True,
        )
        self._context.send(membership.name_of(query, family), packet)
