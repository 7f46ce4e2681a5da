"""Compares a reservation's path with the best one that the link state and BGP show.

Inside a domain, a path is better if its cost is lower. At a border router, a path is also better if
it leaves the domain by an exit with a shorter AS path. An equal path is never better, so a
reservation cannot move back and forth while the network stays as it is.

An exit is an external peer, or another border router, that has a BGP route to the source. An
external peer is a BGP peer in another domain. A path is a list of router IDs from the source, as a
QoS Confirm reports it. A route is a list of hops toward the source (see `route_search`).
"""

from typing import NamedTuple

from pimd.core.router import Router
from pimd.extensions.linkstate import paths
from pimd.extensions.linkstate.service import LinkStates
from pimd.extensions.protocols import Exit, external_peer
from pimd.extensions.qos.admission import FlowKey
from pimd.extensions.qos.route_search import Route, RouteSearch
from pimd.extensions.qos.upstream_join import UpstreamJoin
from pimd.wire.address import ANY, Address


class _Segment(NamedTuple):
    """The part of a reserved path that lies in our domain."""

    border: Address  # the router by which it enters the domain; ANY if it begins at the source
    cost: int


class BetterRoute(NamedTuple):
    """The search for a better route. `current` is the confirmed QoS Join on the path in use."""

    router: Router
    links: LinkStates
    flow: FlowKey
    current: UpstreamJoin

    def find(self) -> Route:
        """The best route, if it is better than the path in use. Otherwise the route is empty.

        It is also empty if the best route and the path in use have the same first hop. A router
        further upstream then makes the change.
        """
        segment = self._segment(self.current)
        search = RouteSearch(
            self.router, self.links, self.flow, self.current.rate, self._competing_lan_interfaces()
        )
        route = search.first_reachable(self.shorter_exits())
        if not route and segment.cost:
            route = search.within_domain(to=segment.border or None)
            senders = filter(None, map(self.links.database.at, route))
            if not route or sum(sender.cost for sender in senders) >= segment.cost:
                return ()
            route += (segment.border,) if segment.border else ()
        return () if route[:1] == (self.current.link,) else route

    def is_better(self, confirmed: UpstreamJoin) -> bool:
        """Whether a newly confirmed path is better.

        That path can differ from the route that was requested, because a QoS Join stops at the
        first router that has already reserved the rate.
        """
        old, new = self._segment(self.current), self._segment(confirmed)
        if any(self._leaves_by(confirmed, exit_) for exit_ in self.shorter_exits()):
            return True
        return new.border == old.border and 0 < new.cost < old.cost

    def shorter_exits(self) -> list[Exit]:
        """The exits that have the rate available, and a shorter AS path than the exit in use."""
        rate = self.current.rate
        exits = RouteSearch(self.router, self.links, self.flow, rate, ()).exits()
        in_use = [each for each in exits if self._leaves_by(self.current, each)]
        length = min((len(each.domains) for each in in_use), default=0)
        return [each for each in exits if len(each.domains) < length and each.available >= rate]

    def _leaves_by(self, join: UpstreamJoin, exit_: Exit) -> bool:
        return join.peer == exit_.peer if exit_.peer else self._segment(join).border == exit_.router

    def _segment(self, join: UpstreamJoin) -> _Segment:
        """The part of the Join's path in our domain. Its cost is 0 if it is empty or unknown."""
        if external_peer(self.router.context, join.peer.interface):
            return _Segment(self.links.router_id, 0)
        sender = self.links.database.at(join.link)
        if sender is None or not join.path:
            return _Segment(self.links.router_id, 0)
        first, cost = paths.known_part(self.links.database, join.path, self.flow)
        return _Segment(ANY if first == join.path[0] else first, cost + sender.cost)

    def _competing_lan_interfaces(self) -> set[Address]:
        """The IDs of the interfaces that share a LAN with another sender of this flow.

        If the reservation moved to one of these interfaces, packets would be duplicated until an
        Assert election ends.
        """
        senders = [
            advert
            for advert in self.links.database
            if paths.reserved_rate(advert, self.flow) or advert.address == self.current.link
        ]
        senders_on_lans = [each for each in senders if len(each.neighbors) > 1]
        their_neighbors = {address for each in senders_on_lans for address, _ in each.neighbors}
        return their_neighbors - {each.address for each in senders}
