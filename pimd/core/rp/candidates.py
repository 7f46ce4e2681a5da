"""The C-RP-Set of an elected BSR, and the RP-Set that it makes of it (RFC 5059 3.3).

An RP that withdraws or times out is announced once more with a holdtime of zero. A range left with
no RP is announced as empty for BS_Timeout, because its absence could be a lost fragment (4.1.1).
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from pimd.core.context import Context
from pimd.core.rp.timing import Timing
from pimd.core.timers import Timer
from pimd.wire import pim
from pimd.wire.address import Address, Prefix

MAX_RPS_PER_RANGE = 255  # what a Bootstrap message can count


class _Offer(NamedTuple):
    priority: int
    holdtime: int  # 0 once withdrawn
    bidir: bool
    expiry: Timer


class Candidates:
    def __init__(self, context: Context, changed: Callable[[], None]) -> None:
        self._context = context
        self._timing = Timing(context)
        self._changed = changed
        self._offers: dict[Prefix, dict[Address, _Offer]] = {}
        self._emptied: dict[Prefix, float] = {}  # until when each is announced, oldest first
        self._size = 0

    def addresses(self) -> list[Address]:
        offers = self._offers.values()
        return sorted({rp for each in offers for rp, offer in each.items() if offer.holdtime})

    def offer(self, groups: pim.GroupRange, rp: pim.BootstrapRp) -> bool:
        """Take a candidate's word about one range. False if there is no room for it."""
        prefix = groups.prefix
        if not rp.holdtime:
            self._withdraw(prefix, rp.address)
            return True
        offers = self._offers.get(prefix, {})
        before = offers.get(rp.address)
        if before:
            expiry = before.expiry
        elif len(offers) < MAX_RPS_PER_RANGE and self._size < self._limit:
            expiry = self._context.timers.timer(partial(self._withdraw, prefix, rp.address))
            self._size += 1
        else:
            return False
        expiry.start(rp.holdtime)
        offers[rp.address] = _Offer(rp.priority, rp.holdtime, groups.bidir, expiry)
        self._offers[prefix] = offers
        self._emptied.pop(prefix, None)
        if offers[rp.address] != before:
            self._changed()
        return True

    def shorten(self, address: Address, holdtime: int) -> None:
        """Let none of an RP's offers outlast its latest holdtime, so that a forged one ends."""
        for offers in self._offers.values():
            offer = offers.get(address)
            if offer and offer.holdtime > holdtime:
                offer.expiry.at_most(holdtime)

    def expel(self, unwanted: Callable[[Address], bool]) -> None:
        for prefix, offers in self._offers.items():
            for address in filter(unwanted, list(offers)):
                self._withdraw(prefix, address)

    def announce(self, scope: Prefix | None) -> tuple[pim.BootstrapGroup, ...]:
        """The ranges of the next Bootstrap message; a scoped one opens with its zone's."""
        now = self._context.now()
        self._emptied = {prefix: until for prefix, until in self._emptied.items() if until > now}
        ranges = sorted({*self._offers, *self._emptied, *([scope] if scope else [])})
        groups = tuple(self._group(prefix, prefix == scope) for prefix in ranges)
        self._forget_withdrawn()
        return groups

    def clear(self) -> None:
        for offers in self._offers.values():
            for offer in offers.values():
                offer.expiry.stop()
        self._offers.clear()
        self._emptied.clear()
        self._size = 0

    @property
    def _limit(self) -> int:
        return self._context.config.limits.rp_mappings

    def _group(self, prefix: Prefix, scope: bool) -> pim.BootstrapGroup:
        """Where candidates of both kinds offer one range, only the Bidir ones are announced."""
        offers, least = self._offers.get(prefix, {}), self._timing.least_rp_holdtime
        bidir = any(offer.bidir and offer.holdtime for offer in offers.values())
        rps = tuple(
            pim.BootstrapRp(address, offer.holdtime and max(offer.holdtime, least), offer.priority)
            for address, offer in sorted(offers.items())
            if offer.bidir == bidir or not offer.holdtime
        )
        return pim.BootstrapGroup(pim.GroupRange(prefix, bidir, scope), len(rps), rps)

    def _withdraw(self, prefix: Prefix, address: Address) -> None:
        offer = self._offers.get(prefix, {}).get(address)
        if offer and offer.holdtime:
            offer.expiry.stop()
            self._offers[prefix][address] = offer._replace(holdtime=0)
            self._changed()

    def _forget_withdrawn(self) -> None:
        for prefix, offers in list(self._offers.items()):
            self._offers[prefix] = live = {a: o for a, o in offers.items() if o.holdtime}
            self._size -= len(offers) - len(live)
            if not live:
                del self._offers[prefix]
                self._emptied[prefix] = self._context.now() + self._timing.timeout
        for prefix in list(self._emptied)[: -self._limit]:
            del self._emptied[prefix]
