"""Who sends Queries on a link, and the intervals that follow from it (RFC 3376 6.6.2, 8)."""

from __future__ import annotations

from math import ceil
from typing import TYPE_CHECKING

from pimd.core.context import Context
from pimd.core.io import Send
from pimd.wire import igmp
from pimd.wire.address import ALL_SYSTEMS, ANY, Address, format_address

if TYPE_CHECKING:
    from pimd.core.interfaces import Interface

# Another querier's robustness times its query interval holds up to this many times our own.
# A Query can state 7 times 31,744 s, and would then silence us for 61 hours.
LONGEST_SILENCE = 2


class Querier:
    def __init__(self, context: Context, interface: Interface) -> None:
        self._context = context
        self._interface = interface
        self._general = context.timers.timer(self._query_all)
        self._other_present = context.timers.timer(self._take_over)
        self._startup_queries = 0
        self._theirs = igmp.Query()  # the last Query of another router that is the querier
        self._heard_at = 0.0
        self.address = ANY  # the querier's

    @property
    def elected(self) -> bool:
        return not self._other_present.running

    @property
    def version(self) -> int:
        return self._interface.config.igmp_version

    @property
    def robustness(self) -> int:
        """RFC 3376 4.1.6: the querier's value holds for all."""
        return self._theirs.robustness or self._context.config.igmp.robustness

    @property
    def query_interval(self) -> float:
        """RFC 3376 4.1.7."""
        return self._theirs.interval or self._context.config.igmp.query_interval

    @property
    def membership_interval(self) -> float:
        """RFC 3376 8.4, and the Older Host Present Interval of 8.13."""
        # If we take over from a slow querier, the hosts need time to answer our first Query.
        longest = self._longest_silence + self._response_interval
        return min(self.robustness * self.query_interval, longest) + self._response_interval

    @property
    def last_member_interval(self) -> float:
        return self._context.config.igmp.last_member_query_interval

    @property
    def last_member_time(self) -> float:
        """RFC 3376 8.10."""
        return self.robustness * self.last_member_interval

    def start(self) -> None:
        """Every router begins as the querier, with a few Queries in quick succession."""
        self._startup_queries = self._context.config.igmp.robustness
        self._take_over()

    def stop(self) -> None:
        self._general.stop()
        self._other_present.stop()

    def ask_again(self) -> None:
        """Have the hosts repeat their reports now, if it is for us to ask."""
        if self.elected:
            self._query_all()

    def heard(self, sender: Address, query: igmp.Query) -> None:
        """The lowest address wins. A snooping switch's 0.0.0.0 takes no part (RFC 4541 2.1.1)."""
        if query.version != self.version and query.group == ANY:  # RFC 3376 7.3.1
            self._context.warn(
                "igmp-version",
                "routers on one link must query in one IGMP version; set igmp_version",
                interface=self._interface.name,
                sender=format_address(sender),
                theirs=query.version,
                ours=self.version,
            )
        if not ANY < sender < self._interface.address:
            return
        now = self._context.now()
        # A router between the querier and us speaks when it starts, or when the querier is gone.
        if sender <= self.address or now - self._heard_at > self.query_interval:
            self._theirs, self._heard_at = query, now
            self._elect(sender)
        self._general.stop()
        self._startup_queries = 0
        silence = min(self.robustness * self.query_interval, self._longest_silence)
        self._other_present.start(silence + self._response_interval / 2)

    def query_group(self, group: Address, suppress: bool) -> None:
        self._send(group, self.last_member_interval, (), suppress)

    def query_sources(self, group: Address, sources: list[Address], suppress: bool) -> None:
        most = igmp.sources_per_query(self._interface.mtu)
        for start in range(0, len(sources), most):
            part = tuple(sources[start : start + most])
            self._send(group, self.last_member_interval, part, suppress)

    @property
    def _longest_silence(self) -> float:
        own = self._context.config.igmp
        return LONGEST_SILENCE * own.robustness * own.query_interval

    @property
    def _response_interval(self) -> float:
        """Version 1 Queries carry no time, and hosts then take ten seconds (RFC 3376 7.2.1)."""
        return 10.0 if self.version == 1 else self._context.config.igmp.query_response_interval

    def _take_over(self) -> None:
        self._other_present.stop()
        self._theirs = igmp.Query()
        self._elect(self._interface.address)
        self._query_all()

    def _elect(self, address: Address) -> None:
        if address != self.address:
            self.address = address
            name = self._interface.name
            self._context.event("querier", interface=name, querier=format_address(address))

    def _query_all(self) -> None:
        self._send(ANY, self._response_interval, (), False)
        self._startup_queries = max(0, self._startup_queries - 1)
        self._general.start(self.query_interval / (4 if self._startup_queries else 1))

    def _send(
        self, group: Address, max_response: float, sources: tuple[Address, ...], suppress: bool
    ) -> None:
        interface, interval = self._interface, ceil(self.query_interval)
        query = igmp.Query(
            group, max_response, sources, suppress, self.robustness, interval, self.version
        )
        packet = Send(
            igmp.PROTOCOL,
            group or ALL_SYSTEMS,
            igmp.encode(query),
            interface.index,
            interface.address,
            router_alert=True,
        )
        self._context.send(query.name, packet)
