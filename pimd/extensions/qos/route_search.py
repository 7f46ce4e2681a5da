"""Searches for a route with enough bandwidth, inside the domain and out of it.

See Kato et al., section 3 (`__init__.py` cites the paper). A route leads toward the source. For
each link, it lists the ID of the interface that sends the flow onto that link, at the end nearer to
the source. `interface_ids` defines an interface's ID.

An exit is a next hop by which a QoS Join can leave the domain. It is either an external peer (a BGP
peer in another domain) or another border router. In both cases it has a BGP route to the source.

Only border routers know the exits, so any other router first routes toward the nearest border
router. Its route has one of two forms:

- At first, the route has only interface IDs. The border router at its end then selects the exit,
  and may name a better border router in a Join-NACK.
- After such a Join-NACK, a border router's ID is appended to the route. That router must then use
  one of its own external peers.

A gateway, as in the parameter `gateways`, is a border router.
"""

from collections.abc import Collection
from typing import NamedTuple

from pimd.core.interfaces import Peer
from pimd.core.router import Router
from pimd.extensions.linkstate import paths
from pimd.extensions.linkstate.service import LinkStates
from pimd.extensions.protocols import Borders, Exit, external_peer, providers
from pimd.extensions.qos.admission import FlowKey
from pimd.wire.address import ANY, Address

Route = tuple[Address, ...]  # the hops toward the source; empty if there is no route


class RouteSearch(NamedTuple):
    """One search for a flow and a rate in bit/s.

    `avoid` has the IDs of the links and exits at which earlier QoS Joins for the flow have failed.
    """

    router: Router
    links: LinkStates
    flow: FlowKey
    rate: int
    avoid: Collection[Address]

    def for_local_request(self, border: Address | None) -> Route:
        """The route for our own members. `border` is a border router that a Join-NACK proposed."""
        if exits := self.exits():
            return self.first_reachable(exits)
        if border and border not in self.avoid and (route := self.within_domain(to=border)):
            return *route, border
        # With `gateways`, a route to a source outside the domain ends at the nearest border router.
        route = self.within_domain(gateways=True)
        # If `border` is set here, we could not use that router. Append the ID of the nearest border
        # router, so that it uses its own peers and does not redirect us again.
        last = self.links.database.at(route[-1]) if route and border else None
        return (*route, last.router) if last else route

    def for_neighbor(self, peer: Peer, own_peers_only: bool) -> tuple[Route, Address]:
        """The route on which a border router forwards a neighbour's QoS Join.

        If the route is empty, the second value may be a border router that the neighbour should use
        instead. With `own_peers_only`, only this router's external peers are considered.
        """
        external, exits = external_peer(self.router.context, peer.interface), self.exits()
        if external and not exits:  # the Join comes from another domain; the source may be in ours
            return self.within_domain(), ANY
        if external:  # the Join crosses our domain, and must not return to its sender's domain
            onward_exits = [exit_ for exit_ in exits if external.domain not in exit_.domains]
            return self.first_reachable(onward_exits), ANY
        exit_ = next((exit_ for exit_ in exits if exit_.peer or not own_peers_only), None)
        if exit_ and exit_.peer:
            return (exit_.peer.address,), ANY
        return (), exit_.router if exit_ else ANY

    def through(self, neighbor: Address) -> Route:
        """The hop to the interface with the ID `neighbor`, then the route that its router finds."""
        advert, database = self.links.database.at(neighbor), self.links.database
        if advert is None:
            return (neighbor,)
        query = database, advert.router, self.flow, self.rate, self.avoid
        return neighbor, *(paths.route(*query, gateways=True) or ())

    def exits(self) -> list[Exit]:
        """The usable exits, with the shortest AS path first.

        Exits for which BGP shows too little bandwidth come last. They are still tried, because the
        missing bandwidth may be reserved for this same flow.
        """
        exits = [
            exit_
            for each in providers(self.router.context, Borders)
            for exit_ in each.exits(self.flow[0])
        ]
        usable = (
            each
            for each in exits
            if (each.peer.address if each.peer else each.router) not in self.avoid
        )
        return sorted(
            usable, key=lambda each: (each.available < self.rate, len(each.domains), not each.peer)
        )

    def first_reachable(self, exits: list[Exit]) -> Route:
        """The route to the first of these exits that can be reached with the rate."""
        for exit_ in exits:
            if exit_.peer:
                return (exit_.peer.address,)
            if route := self.within_domain(to=exit_.router):
                return *route, exit_.router
        return ()

    def within_domain(self, to: Address | None = None, gateways: bool = False) -> Route:
        """The least-cost route from this router to the source's router, or to the router `to`.

        If `gateways` is true, the route ends at a border router if the source is outside the
        domain.
        """
        query = self.links.database, self.links.router_id, self.flow, self.rate, self.avoid
        return paths.route(*query, to=to, gateways=gateways) or ()
