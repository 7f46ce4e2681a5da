"""This router as a candidate RP: what it tells the BSR of each zone, and when (RFC 5059 3.2)."""

from collections.abc import Callable, Iterable

from msgspec.structs import replace

from pimd.core.context import Context
from pimd.core.interfaces import Interfaces
from pimd.core.rp import flooding
from pimd.core.rp.timing import Timing
from pimd.core.rp.zone import Zone
from pimd.wire import pim
from pimd.wire.address import ANY, Address, Prefix

REPEATS = 3  # quick advertisements to a new BSR
PATH_MTU = 576  # the path to the BSR is unknown, and this much always fits (RFC 791)


class Advertiser:
    def __init__(
        self,
        context: Context,
        interfaces: Interfaces,
        local: Callable[[pim.CandidateRp], None],
    ) -> None:
        """`local` takes the advertisements for a BSR that is this router."""
        self._context = context
        self._interfaces = interfaces
        self._local = local
        self._timing = Timing(context)
        self._timer = context.timers.timer(self._advertise)
        self._quick = 0
        self._plan: dict[Address, pim.CandidateRp] = {}  # by BSR

    def review(self, zones: Iterable[Zone]) -> None:
        """The settings, our addresses, the zones or their BSRs may have changed."""
        zones = list(zones)
        before, self._plan = self._plan, self._make_plan(zones)
        if before == self._plan:
            return
        in_office = {zone.bsr.address for zone in zones if zone.bsr}
        for bsr, old in before.items():
            new = self._plan.get(bsr)
            kept = {g.prefix for g in new.groups} if new and new.address == old.address else set()
            if bsr in in_office:
                groups = tuple(g for g in old.groups if g.prefix not in kept)
                self._send(bsr, replace(old, holdtime=0, groups=groups))
        if self._plan:
            self._quick = REPEATS
            self._timer.at_most(self._timing.advertisement_backoff())
        else:
            self._timer.stop()

    def stop(self) -> None:
        self._timer.stop()
        plan, self._plan = self._plan, {}
        for bsr, message in plan.items():
            self._send(bsr, replace(message, holdtime=0))

    def _make_plan(self, zones: list[Zone]) -> dict[Address, pim.CandidateRp]:
        """A range goes to the narrowest zone around it, and to every zone inside it."""
        own = self._context.config.candidate_rp
        if own is None or not self._interfaces.owns(own.address):
            return {}
        ranges: dict[Address, dict[Prefix, pim.GroupRange]] = {}
        for prefix in own.groups:
            inside = [(z, z.scope) for z in zones if z.scope and prefix.includes(z.scope)]
            for zone, groups in [(narrowest(zones, prefix), prefix), *inside]:
                if zone and zone.bsr:
                    edge = any(flooding.bounds(each, zone.scope) for each in self._interfaces)
                    offer = pim.GroupRange(groups, scope=edge)
                    ranges.setdefault(zone.bsr.address, {})[groups] = offer
        holdtime = self._timing.advertisement_holdtime
        return {
            bsr: pim.CandidateRp(own.address, own.priority, holdtime, tuple(groups.values()))
            for bsr, groups in ranges.items()
        }

    def _advertise(self) -> None:
        for bsr, message in self._plan.items():
            self._send(bsr, message)
        self._quick = max(0, self._quick - 1)
        timing = self._timing
        self._timer.start(
            timing.advertisement_backoff() if self._quick else timing.advertisement_period
        )

    def _send(self, bsr: Address, message: pim.CandidateRp) -> None:
        source = message.address if self._interfaces.owns(message.address) else ANY
        for part in pim.candidate_rps(message, PATH_MTU):
            if self._interfaces.owns(bsr):
                self._local(part)
            else:
                self._context.unicast(part, bsr, source)


def narrowest(zones: Iterable[Zone], groups: Prefix) -> Zone | None:
    """The smallest of the zones that holds the whole range."""
    around = (zone for zone in zones if zone.groups.includes(groups))
    return max(around, key=lambda zone: zone.scope.length if zone.scope else 0, default=None)
