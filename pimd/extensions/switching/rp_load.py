"""Lets an overloaded RP move flows to their source trees (Filali and Dabbous, section 4.2).

When one of its interfaces is overloaded, the RP picks the sources with the highest rates. It
invites their receivers to leave the shared tree.
"""

from collections import defaultdict
from collections.abc import Callable
from math import inf

from pimd.core.interfaces import Peer
from pimd.core.router import Router
from pimd.core.sm.flow import Flow
from pimd.extensions.switching import trees
from pimd.extensions.switching.settings import InterfaceCapacity, SwitchingSettings

Direction = tuple[int, bool]  # an interface index, and True for incoming or False for outgoing


class _Loads:
    """The rates, in bit/s, that each address family's router has last measured.

    IPv4 and IPv6 share a link's capacity, so their rates are added.
    """

    def __init__(self) -> None:
        self.by_router: dict[Router, dict[Direction, float]] = {}

    def total(self, direction: Direction) -> float:
        return sum(rates.get(direction, 0.0) for rates in self.by_router.values())


class RpLoadMonitor:
    """Measures the multicast rate of each of the RP's interfaces, in each direction."""

    def __init__(self, router: Router, invite: Callable[[Flow, list[Peer]], None]) -> None:
        self._router = router
        self._context = router.context
        self._invite = invite
        self._loads = router.shared.get(_Loads)
        # The last octet count of each flow that this router forwards as its RP.
        self._octets: dict[Flow, int | None] = {}
        self._overloaded_since: dict[int, float] = {}  # by interface index
        self._invited_at: dict[Flow, float] = {}
        self._sampled_at = 0.0
        self.timer = router.context.timers.timer(self._sample)

    def stop(self) -> None:
        self.timer.stop()
        self._loads.by_router.pop(self._router, None)

    def update_flow(self, flow: Flow) -> None:
        """Measure a flow for as long as this router forwards it as its RP."""
        if flow.star_g.i_am_rp and flow.entry and flow.entry.oifs:
            self._octets.setdefault(flow, None)
            self.timer.at_most(self._context.config.spt.interval)
        else:
            self._octets.pop(flow, None)
            self._invited_at.pop(flow, None)

    def _sample(self) -> None:
        """Read the counters, and act on each interface that has been overloaded for long enough."""
        now, settings = self._context.now(), SwitchingSettings.of(self._context.config)
        rates: defaultdict[Direction, dict[Flow, float]] = defaultdict(dict)
        for flow, before in self._octets.items():
            count = self._router.tib.meter(flow.source, flow.group)
            self._octets[flow] = count.octets if count else None
            if count and before is not None and flow.entry:
                rate = (count.octets - before) * 8 / (now - self._sampled_at)
                for direction in (
                    (flow.entry.iif, True),
                    *((index, False) for index in flow.entry.oifs),
                ):
                    # The sum of these rates is the interface's load in that direction (equations 7
                    # and 8 of Filali and Dabbous).
                    rates[direction][flow] = rate
        self._sampled_at, earlier, self._overloaded_since = now, self._overloaded_since, {}
        own = {direction: sum(flows.values()) for direction, flows in rates.items()}
        self._loads.by_router[self._router] = own
        for (index, incoming), flows in rates.items():
            total = self._loads.total((index, incoming))
            interface = self._router.interfaces.get(index)
            capacity = interface and InterfaceCapacity.of(interface.config).capacity
            if capacity and (excess := total - settings.rp_share * capacity) > 0:
                self._overloaded_since[index] = earlier.get(index, now)
                if now - self._overloaded_since[index] >= settings.violation:
                    # Each family removes its own share of the excess.
                    share = own[index, incoming] / total
                    self._reduce_load(flows, excess * share, None if incoming else [index])
        if self._octets:
            self.timer.start(self._context.config.spt.interval)

    def _reduce_load(
        self, flows: dict[Flow, float], excess: float, links: list[int] | None
    ) -> None:
        """Invite switches for the fastest flows, until their rates add up to the excess.

        For the time `spt.retry` after its invitation, a flow counts as leaving. If it is still here
        after that, it could not switch, and the next fastest flow is tried in its place. After the
        time `spt.rest`, the first flow may be invited again.
        """
        now, settings = self._context.now(), SwitchingSettings.of(self._context.config)
        for flow in sorted(flows, key=flows.__getitem__, reverse=True):
            waited = now - self._invited_at.get(flow, -inf)
            if excess <= 0 or settings.retry <= waited < settings.rest:
                continue
            if waited >= settings.rest:
                self._invited_at[flow] = now
                self._invite(flow, trees.downstream_peers(flow, links))
            excess -= flows[flow]
