"""BGP's multicast routes: to the networks of sources, and to the root domains of groups.

All of a domain's speakers choose the same way out, so that it joins a shared tree only once. For
that, each tells the others its best external route, even while it prefers theirs. Bandwidth plays
no part in the choice: a reservation must not move anyone else's tree.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterator
from typing import Any, NamedTuple

from pimd.core.context import Context
from pimd.extensions.advert import UNLIMITED
from pimd.extensions.interdomain import bgp
from pimd.extensions.interdomain.framing import Code, SessionError
from pimd.extensions.interdomain.peering import Peering
from pimd.extensions.interdomain.settings import BgpLimits, InterdomainSettings
from pimd.extensions.linkstate.settings import LinkSettings
from pimd.wire.address import Address, Prefix, format_address

PAUSE = 0.05  # between two rounds of UPDATEs
LOCAL_PREF = 100
LONGEST_PATH = 200


class Route(NamedTuple):
    peering: Peering | None  # None: we originate it
    attributes: bgp.Attributes

    @property
    def foreign(self) -> bool:
        return bool(self.attributes.path)


class Rib:
    def __init__(
        self,
        context: Context,
        peerings: Collection[Peering],
        identifier: Callable[[], Address],
        changed: Callable[[Prefix], None],
    ) -> None:
        self._context = context
        self._peerings = peerings
        self._identifier = identifier
        self._changed = changed  # of which way out, or whether there is one
        self._routes: dict[Prefix, dict[Peering | None, bgp.Attributes]] = {}
        self._lengths: Counter[int] = Counter()
        self._learnt: Counter[Peering | None] = Counter()
        self._ways: dict[Prefix, tuple[Peering | None, bool]] = {}
        self._told: defaultdict[Peering, dict[Prefix, bgp.Attributes]] = defaultdict(dict)
        self._due: dict[Prefix, None] = {}
        self.available: dict[str, int] = {}  # toward the peers, by interface
        self._rested = 0.0
        self.timer = context.timers.timer(self._advertise)

    def routes(self, address: Address) -> list[Route]:
        """Those of the longest prefix that has any, the best first."""
        for length in sorted(self._lengths, reverse=True):
            if usable := self._ranked(Prefix.of(address, length)):
                return usable
        return []

    def way_out(self, address: Address) -> Peering | None:
        """The next-hop peer; None within our domain, or without a route."""
        routes = self.routes(address)
        return routes[0].peering if routes and routes[0].foreign else None

    def is_ours(self, address: Address) -> bool:
        routes = self.routes(address)
        return bool(routes) and not routes[0].foreign

    def originate(self) -> None:
        settings = InterdomainSettings.of(self._context.config)
        wanted = {*settings.networks, *settings.groups}
        for prefix in sorted(wanted ^ {p for p, known in self._routes.items() if None in known}):
            self._put(
                prefix, None, bgp.Attributes(bandwidth=UNLIMITED) if prefix in wanted else None
            )

    def on_update(self, peering: Peering, update: bgp.Update) -> None:
        attributes, config = update.attributes, self._context.config
        domains = attributes.domains
        if update.announced and peering.external and domains[:1] != [peering.settings.domain]:
            raise SessionError("an AS path that does not begin with its sender", Code.UPDATE, 11)
        if sum(len(value) + 4 for _, value in attributes.others) > bgp.MAX_OTHER_BYTES:
            attributes = attributes._replace(others=())
        if peering.external:
            attributes = attributes._replace(local_pref=None)
        looped = InterdomainSettings.of(config).domain in domains or len(domains) > LONGEST_PATH
        for prefix in update.withdrawn:
            self._put(prefix, peering, None)
        for prefix in update.announced:
            known = peering in self._routes.get(prefix, ())
            if known or self._learnt[peering] < BgpLimits.of(config).prefixes:
                self._put(prefix, peering, None if looped else attributes)
            else:
                self._context.drop(
                    "prefix-limit", sender=peering.address, why="raise limits.prefixes"
                )

    def peering_changed(self, peering: Peering) -> None:
        if not peering.bgp.current:
            self._told.pop(peering, None)
        for prefix in list(self._routes):
            kept = self._routes[prefix].get(peering) if peering.bgp.current else None
            self._put(prefix, peering, kept)

    def booked(self, interface: str, available: int) -> None:
        if self.available.get(interface) != available:
            self.available[interface] = available
            if any(peering.settings.interface == interface for peering in self._peerings):
                self._schedule(*self._routes)

    def rows(self) -> Iterator[dict[str, Any]]:
        for prefix in sorted(self._routes):
            for rank, (peering, own) in enumerate(self._ranked(prefix)):
                yield {
                    "prefix": str(prefix),
                    "best": rank == 0,
                    "peer": format_address(peering.address) if peering else None,
                    "next_domain": next(iter(own.domains), None),
                    "bits_per_s": None if own.bandwidth == UNLIMITED else own.bandwidth,
                    "hops": own.hops,
                    "path": own.domains,
                }

    def _ranked(self, prefix: Prefix) -> list[Route]:
        def rank(route: Route) -> tuple[int, ...]:
            peering, own = route
            exit_ = peering.identifier if peering and not peering.external else self._identifier()
            preference = LOCAL_PREF if own.local_pref is None else own.local_pref
            return -preference, own.hops, own.origin, exit_, peering.address if peering else 0

        known = self._routes.get(prefix, {}).items()
        return sorted((Route(p, own) for p, own in known if p is None or p.up), key=rank)

    def _put(self, prefix: Prefix, peering: Peering | None, own: bgp.Attributes | None) -> None:
        known = self._routes.get(prefix)
        if known is None and own is None:
            return
        if known is None:
            known = self._routes[prefix] = {}
            self._lengths[prefix.length] += 1
        self._learnt[peering] += (own is not None) - (known.pop(peering, None) is not None)
        if own is not None:
            known[peering] = own
        if not known:
            del self._routes[prefix]
            self._lengths -= Counter([prefix.length])
        self._schedule(prefix)
        before, ranked = self._ways.pop(prefix, None), self._ranked(prefix)
        if ranked:
            self._ways[prefix] = ranked[0].peering, ranked[0].foreign
        if self._ways.get(prefix) != before:
            self._changed(prefix)

    def _schedule(self, *prefixes: Prefix) -> None:
        self._due |= dict.fromkeys(prefixes)
        self.timer.at_most(max(0.0, self._rested - self._context.now()))

    def _advertise(self) -> None:
        due = {prefix: self._ranked(prefix) for prefix in self._due}
        self._due, self._rested = {}, self._context.now() + PAUSE
        for peering in self._peerings:
            theirs = peering.bgp.current and peering.bgp.current.theirs
            if not (theirs and theirs.multicast):
                continue
            told = self._told[peering]
            news: defaultdict[bgp.Attributes | None, list[Prefix]] = defaultdict(list)
            for prefix, ranked in due.items():
                offer = self._offer(peering, ranked)
                if offer != told.pop(prefix, None):
                    news[offer].append(prefix)
                if offer:
                    told[prefix] = offer
            for offer, prefixes in news.items():
                for update in bgp.updates(prefixes, offer):
                    peering.bgp.send(update)

    def _offer(self, peering: Peering, ranked: list[Route]) -> bgp.Attributes | None:
        if not peering.external:
            own = next((r for r in ranked if r.peering is None or r.peering.external), None)
            here = self._identifier()
            return own.attributes._replace(next_hop=here, local_pref=LOCAL_PREF) if own else None
        interface = peering.interface
        if not (ranked and interface) or peering.settings.domain in ranked[0].attributes.domains:
            return None
        best = ranked[0].attributes.through(
            InterdomainSettings.of(self._context.config).domain or 0
        )
        link = self.available.get(
            interface.name, int(LinkSettings.of(interface.config).reservable or UNLIMITED)
        )
        least = min(link, UNLIMITED if best.bandwidth is None else best.bandwidth)
        return best._replace(next_hop=interface.address, bandwidth=least, local_pref=None)
