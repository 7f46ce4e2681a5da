"""Sends Candidate-RP-Advertisements to the BSR of each scope zone (RFC 5059 3.2)."""

from collections.abc import Callable, Iterable

from msgspec.structs import replace

from pimd.core.context import Context
from pimd.core.interfaces import Interfaces
from pimd.core.rp import flooding, scopes
from pimd.core.rp.timing import Timing
from pimd.core.rp.zone import Zone
from pimd.wire import pim
from pimd.wire.address import ANY, Address, Prefix

# How many advertisements are sent at short intervals after a change, such as a new BSR.
QUICK_REPEATS = 3
# The MTU of the path to the BSR is unknown. Every host must accept this many bytes (RFC 791).
PATH_MTU = 576


class Advertiser:
    """This router's role as a candidate RP. It sends nothing without the setting `candidate_rp`."""

    def __init__(
        self,
        context: Context,
        interfaces: Interfaces,
        deliver_locally: Callable[[pim.CandidateRp], None],
    ) -> None:
        """`deliver_locally` is called with an advertisement when this router is itself the BSR."""
        self._context = context
        self._interfaces = interfaces
        self._deliver_locally = deliver_locally
        self._timing = Timing(context)
        self._timer = context.timers.timer(self._advertise)
        self._quick_repeats_left = 0
        self._advertisements: dict[Address, pim.CandidateRp] = {}  # by the address of the BSR

    def update(self, zones: Iterable[Zone]) -> None:
        """Recompute the advertisements after a change of the settings, addresses, zones or BSRs.

        A range that is not advertised any more is withdrawn with holdtime 0, if its BSR is still
        elected.
        """
        zones = list(zones)
        before, self._advertisements = self._advertisements, self._build_advertisements(zones)
        if before == self._advertisements:
            return
        elected_bsrs = {zone.bsr.address for zone in zones if zone.bsr}
        for bsr, old in before.items():
            new = self._advertisements.get(bsr)
            kept = {g.prefix for g in new.groups} if new and new.address == old.address else set()
            if bsr in elected_bsrs:
                groups = tuple(g for g in old.groups if g.prefix not in kept)
                self._send(bsr, replace(old, holdtime=0, groups=groups))
        if self._advertisements:
            self._quick_repeats_left = QUICK_REPEATS
            self._timer.at_most(self._timing.advertisement_backoff())
        else:
            self._timer.stop()

    def stop(self) -> None:
        """Withdraw all advertisements, by sending them with holdtime 0."""
        self._timer.stop()
        advertised, self._advertisements = self._advertisements, {}
        for bsr, message in advertised.items():
            self._send(bsr, replace(message, holdtime=0))

    def _build_advertisements(self, zones: list[Zone]) -> dict[Address, pim.CandidateRp]:
        """Return the advertisement for each BSR, by the BSR's address.

        A group range is advertised in the smallest zone that contains the range. If the range
        itself contains the groups of other zones, each of those zones gets an advertisement for
        that zone's groups.
        """
        settings = self._context.config.candidate_rp
        if settings is None or not self._interfaces.owns(settings.address):
            return {}
        ranges: dict[Address, dict[Prefix, pim.GroupRange]] = {}
        for prefix in settings.groups:
            inner_zones = [
                (z, part)
                for z in zones
                if z.scope
                for part in scopes.ranges_within(z.scope, prefix)
            ]
            for zone, groups in [(smallest_zone(zones, prefix), prefix), *inner_zones]:
                if zone and zone.bsr:
                    # A router on the zone's boundary sets the Admin Scope Zone bit.
                    on_boundary = any(
                        flooding.is_zone_boundary(each, zone.scope) for each in self._interfaces
                    )
                    group_range = pim.GroupRange(groups, scope=on_boundary)
                    ranges.setdefault(zone.bsr.address, {})[groups] = group_range
        holdtime = self._timing.advertisement_holdtime
        return {
            bsr: pim.CandidateRp(
                settings.address, settings.priority, holdtime, tuple(groups.values())
            )
            for bsr, groups in ranges.items()
        }

    def _advertise(self) -> None:
        for bsr, message in self._advertisements.items():
            self._send(bsr, message)
        self._quick_repeats_left = max(0, self._quick_repeats_left - 1)
        timing = self._timing
        self._timer.start(
            timing.advertisement_backoff()
            if self._quick_repeats_left
            else timing.advertisement_period
        )

    def _send(self, bsr: Address, message: pim.CandidateRp) -> None:
        source = message.address if self._interfaces.owns(message.address) else ANY
        for part in pim.candidate_rps(message, PATH_MTU):
            if self._interfaces.owns(bsr):
                self._deliver_locally(part)
            else:
                self._context.unicast(part, bsr, source)


def smallest_zone(zones: Iterable[Zone], groups: Prefix) -> Zone | None:
    """Return the smallest zone that contains the whole group range, or None."""
    containing = (zone for zone in zones if scopes.contains(zone.groups, groups))
    return max(containing, key=lambda zone: zone.scope.length if zone.scope else 0, default=None)
