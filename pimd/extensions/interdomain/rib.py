"""BGP's Routing Information Base (RFC 4271 3.2) and decision process (9.1), for multicast.

A route's prefix is a network of sources, or a range of groups. The route for a range of groups
leads to their root domain. All speakers of a domain must choose the same border router, so that the
domain joins a shared tree only once. Each speaker therefore advertises its best external route to
its internal peers, even while it prefers a route from one of them.

A route also carries the bandwidth that can still be reserved along it. That bandwidth does not
affect the choice, because a reservation must not move other trees.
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

MIN_ADVERTISEMENT_INTERVAL = 0.05  # MinRouteAdvertisementIntervalTimer (9.2.1.1), in seconds
# The preference of a route that has no LOCAL_PREF attribute.
LOCAL_PREF = 100
# A route is ignored if its AS path has more than this number of domains.
MAX_AS_PATH = 200
_MALFORMED_AS_PATH = 11  # a subcode of `Code.UPDATE`


class Route(NamedTuple):
    """A route, and the peer that it was learned from."""

    peering: Peering | None  # None: we originate it
    attributes: bgp.Attributes

    @property
    def foreign(self) -> bool:
        """Whether it leads to another domain."""
        return bool(self.attributes.path)


class Rib:
    """The routes from all peers (Adj-RIBs-In), and those advertised to each (Adj-RIBs-Out)."""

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
        self._changed = changed  # called when a prefix gets, changes or loses its next-hop peer
        self._routes: dict[Prefix, dict[Peering | None, bgp.Attributes]] = {}
        self._prefix_lengths: Counter[int] = Counter()  # how many prefixes have each length
        self._prefix_counts: Counter[Peering | None] = Counter()  # by the peer that sent them
        # For each prefix: the best route's peer, and whether the route leads to another domain.
        self._best: dict[Prefix, tuple[Peering | None, bool]] = {}
        self._adj_ribs_out: defaultdict[Peering, dict[Prefix, bgp.Attributes]] = defaultdict(dict)
        self._pending: dict[Prefix, None] = {}  # the prefixes to advertise next, as an ordered set
        # The bandwidth that can still be reserved, in bit/s, by the interface's name.
        self.available: dict[str, int] = {}
        self._next_advertisement = 0.0
        self.timer = context.timers.timer(self._advertise)

    def routes(self, address: Address) -> list[Route]:
        """The routes of the longest matching prefix that has usable ones, the best first."""
        for length in sorted(self._prefix_lengths, reverse=True):
            if usable := self._ranked(Prefix.of(address, length)):
                return usable
        return []

    def next_hop_peer(self, address: Address) -> Peering | None:
        """The peer of the best route to an address in another domain, or else None."""
        routes = self.routes(address)
        return routes[0].peering if routes and routes[0].foreign else None

    def is_ours(self, address: Address) -> bool:
        """Whether the best route to an address ends in our own domain."""
        routes = self.routes(address)
        return bool(routes) and not routes[0].foreign

    def originate(self) -> None:
        """Make the routes that we originate match the configuration."""
        settings = InterdomainSettings.of(self._context.config)
        wanted = {*settings.networks, *settings.groups}
        originated = {prefix for prefix, by_peer in self._routes.items() if None in by_peer}
        for prefix in sorted(wanted ^ originated):
            self._set_route(
                prefix, None, bgp.Attributes(bandwidth=UNLIMITED) if prefix in wanted else None
            )

    def on_update(self, peering: Peering, update: bgp.Update) -> None:
        attributes, config = update.attributes, self._context.config
        domains = attributes.domains
        if update.announced and peering.external and domains[:1] != [peering.settings.domain]:
            raise SessionError(
                "an AS path that does not begin with its sender", Code.UPDATE, _MALFORMED_AS_PATH
            )
        # `others` are the unknown transitive attributes. Drop them all if they could make our own
        # UPDATE too long. Each attribute has a header of up to four bytes.
        if sum(len(value) + 4 for _, value in attributes.others) > bgp.MAX_OTHER_BYTES:
            attributes = attributes._replace(others=())
        if peering.external:
            attributes = attributes._replace(local_pref=None)
        unusable = InterdomainSettings.of(config).domain in domains or len(domains) > MAX_AS_PATH
        for prefix in update.withdrawn:
            self._set_route(prefix, peering, None)
        for prefix in update.announced:
            known = peering in self._routes.get(prefix, ())
            if known or self._prefix_counts[peering] < BgpLimits.of(config).prefixes:
                self._set_route(prefix, peering, None if unusable else attributes)
            else:
                self._context.drop(
                    "prefix-limit", sender=peering.address, why="raise limits.prefixes"
                )

    def peering_changed(self, peering: Peering) -> None:
        """Select routes again after the peer's BGP or BGMP session has gone up or down.

        If the BGP session is down, drop the peer's routes. If only the BGMP session is down, they
        are kept but not used.
        """
        if not peering.bgp.current:
            self._adj_ribs_out.pop(peering, None)
        for prefix in list(self._routes):
            kept = self._routes[prefix].get(peering) if peering.bgp.current else None
            self._set_route(prefix, peering, kept)

    def set_available(self, interface: str, available: int) -> None:
        """Record an interface's available bit/s. If it leads to a peer, advertise routes again."""
        if self.available.get(interface) != available:
            self.available[interface] = available
            if any(peering.settings.interface == interface for peering in self._peerings):
                self._schedule(*self._routes)

    def rows(self) -> Iterator[dict[str, Any]]:
        for prefix in sorted(self._routes):
            for rank, (peering, attributes) in enumerate(self._ranked(prefix)):
                yield {
                    "prefix": str(prefix),
                    "best": rank == 0,
                    "peer": format_address(peering.address) if peering else None,
                    "next_domain": next(iter(attributes.domains), None),
                    "bits_per_s": None
                    if attributes.bandwidth == UNLIMITED
                    else attributes.bandwidth,
                    "hops": attributes.hops,
                    "path": attributes.domains,
                }

    def _ranked(self, prefix: Prefix) -> list[Route]:
        """The usable routes of a prefix, in order of preference (9.1.2.2)."""

        def rank(route: Route) -> tuple[int, ...]:
            peering, attributes = route
            # The border router by which the route leaves our domain. Ranking by its BGP Identifier
            # gives the same order at all speakers of the domain.
            border = peering.identifier if peering and not peering.external else self._identifier()
            preference = LOCAL_PREF if attributes.local_pref is None else attributes.local_pref
            peer_address = peering.address if peering else 0
            return -preference, attributes.hops, attributes.origin, border, peer_address

        known = self._routes.get(prefix, {}).items()
        usable = (Route(peer, attributes) for peer, attributes in known if peer is None or peer.up)
        return sorted(usable, key=rank)

    def _set_route(
        self, prefix: Prefix, peering: Peering | None, attributes: bgp.Attributes | None
    ) -> None:
        """Store a peer's route for a prefix, or with None remove it."""
        known = self._routes.get(prefix)
        if known is None and attributes is None:
            return
        if known is None:
            known = self._routes[prefix] = {}
            self._prefix_lengths[prefix.length] += 1
        if known.pop(peering, None) is not None:
            self._prefix_counts[peering] -= 1
        if attributes is not None:
            self._prefix_counts[peering] += 1
            known[peering] = attributes
        if not known:
            del self._routes[prefix]
            self._prefix_lengths -= Counter([prefix.length])
        self._schedule(prefix)
        before, ranked = self._best.pop(prefix, None), self._ranked(prefix)
        if ranked:
            self._best[prefix] = ranked[0].peering, ranked[0].foreign
        if self._best.get(prefix) != before:
            self._changed(prefix)

    def _schedule(self, *prefixes: Prefix) -> None:
        self._pending |= dict.fromkeys(prefixes)
        self.timer.at_most(max(0.0, self._next_advertisement - self._context.now()))

    def _advertise(self) -> None:
        """Send each peer the routes that differ from its Adj-RIB-Out."""
        pending = {prefix: self._ranked(prefix) for prefix in self._pending}
        self._pending = {}
        self._next_advertisement = self._context.now() + MIN_ADVERTISEMENT_INTERVAL
        for peering in self._peerings:
            peer_open = peering.bgp.current and peering.bgp.current.peer_open
            if not (peer_open and peer_open.multicast):
                continue
            advertised = self._adj_ribs_out[peering]
            changes: defaultdict[bgp.Attributes | None, list[Prefix]] = defaultdict(list)
            for prefix, ranked in pending.items():
                exported = self._export(peering, ranked)
                if exported != advertised.pop(prefix, None):
                    changes[exported].append(prefix)
                if exported:
                    advertised[prefix] = exported
            for exported, prefixes in changes.items():
                for update in bgp.updates(prefixes, exported):
                    peering.bgp.send(update)

    def _export(self, peering: Peering, ranked: list[Route]) -> bgp.Attributes | None:
        """The attributes to advertise to a peer for a prefix, or None for no route."""
        if not peering.external:
            # An internal peer gets our best route that was not learned from an internal peer.
            route = next((r for r in ranked if r.peering is None or r.peering.external), None)
            if route is None:
                return None
            return route.attributes._replace(next_hop=self._identifier(), local_pref=LOCAL_PREF)
        interface = peering.interface
        if not (ranked and interface) or peering.settings.domain in ranked[0].attributes.domains:
            return None
        our_domain = InterdomainSettings.of(self._context.config).domain or 0
        best = ranked[0].attributes.through(our_domain)
        # The route's bandwidth is that of its narrowest link, including the link to this peer.
        reservable = int(LinkSettings.of(interface.config).reservable or UNLIMITED)
        link_bandwidth = self.available.get(interface.name, reservable)
        least = min(link_bandwidth, UNLIMITED if best.bandwidth is None else best.bandwidth)
        return best._replace(next_hop=interface.address, bandwidth=least, local_pref=None)
