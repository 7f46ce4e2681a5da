"""Section 4.2: an RP whose interface carries too much asks the heaviest sources off its tree."""

from collections import defaultdict
from collections.abc import Callable
from math import inf

from pimd.core.interfaces import Peer
from pimd.core.router import Router
from pimd.core.sm.flow import Flow
from pimd.extensions.switching import trees
from pimd.extensions.switching.settings import InterfaceCapacity, SwitchingSettings


class Load:
    def __init__(self, router: Router, invite: Callable[[Flow, list[Peer]], None]) -> None:
        self._router = router
        self._context = router.context
        self._invite = invite
        self._octets: dict[Flow, int | None] = {}  # of the flows that we forward as their RP
        self._over_since: dict[int, float] = {}  # by interface
        self._invited: dict[Flow, float] = {}
        self._sampled = 0.0
        self.timer = router.context.timers.timer(self._sample)

    def follow(self, flow: Flow) -> None:
        if flow.star_g.i_am_rp and flow.entry and flow.entry.oifs:
            self._octets.setdefault(flow, None)
            self.timer.at_most(self._context.config.spt.interval)
        else:
            self._octets.pop(flow, None)
            self._invited.pop(flow, None)

    def _sample(self) -> None:
        now, spt = self._context.now(), SwitchingSettings.of(self._context.config)
        rates: defaultdict[tuple[int, bool], dict[Flow, float]] = defaultdict(dict)
        for flow, before in self._octets.items():
            count = self._router.tib.meter(flow.source, flow.group)
            self._octets[flow] = count.octets if count else None
            if count and before is not None and flow.entry:
                rate = (count.octets - before) * 8 / (now - self._sampled)
                for way in (flow.entry.iif, True), *((index, False) for index in flow.entry.oifs):
                    rates[way][flow] = rate  # equations 7 and 8, for each direction
        self._sampled, since, self._over_since = now, self._over_since, {}
        for (index, incoming), flows in rates.items():
            interface = self._router.interfaces.get(index)
            capacity = interface and InterfaceCapacity.of(interface.config).capacity
            if capacity and (excess := sum(flows.values()) - spt.rp_share * capacity) > 0:
                self._over_since[index] = since.get(index, now)
                if now - self._over_since[index] >= spt.violation:
                    self._relieve(flows, excess, None if incoming else [index])
        if self._octets:
            self.timer.start(self._context.config.spt.interval)

    def _relieve(self, flows: dict[Flow, float], excess: float, links: list[int] | None) -> None:
        """A source that was asked and is still here could not go, so the next heaviest is asked."""
        now, spt = self._context.now(), SwitchingSettings.of(self._context.config)
        for flow in sorted(flows, key=flows.__getitem__, reverse=True):
            waited = now - self._invited.get(flow, -inf)
            if excess <= 0 or spt.retry <= waited < spt.rest:
                continue
            if waited >= spt.rest:
                self._invited[flow] = now
                self._invite(flow, trees.below(flow, links))
            excess -= flows[flow]
