"""Section 3: the next way to try for a flow, inside this domain and out of it.

Only border routers know the ways out, so another router first heads for the nearest one. A route
that merely runs out there leaves the choice to it, and it may name a better border. A route that
ends with the border router's own ID has it take one of its own external peers.
"""

from collections.abc import Collection
from typing import NamedTuple

from pimd.core.interfaces import Peer
from pimd.core.router import Router
from pimd.extensions.linkstate import paths
from pimd.extensions.linkstate.service import LinkStates
from pimd.extensions.protocols import Borders, Exit, external_peer, providers
from pimd.extensions.qos.ledger import FlowKey
from pimd.wire.address import ANY, Address

Route = tuple[Address, ...]  # empty if there is none


class Choice(NamedTuple):
    router: Router
    links: LinkStates
    flow: FlowKey
    rate: int
    avoid: Collection[Address]

    def for_us(self, border: Address | None) -> Route:
        """`border` is the one that we have been sent to, if any."""
        if exits := self._exits():
            return self._first(exits)
        if border and border not in self.avoid and (route := self._inside(to=border)):
            return *route, border
        route = self._inside(gateways=True)
        last = self.links.database.at(route[-1]) if route and border else None
        return (*route, last.router) if last else route

    def for_neighbor(self, peer: Peer, own_exits: bool) -> tuple[Route, Address]:
        """At a border. With an empty route may come the border router to ask instead."""
        abroad, exits = external_peer(self.router.context, peer.interface), self._exits()
        if abroad and not exits:
            return self._inside(), ANY
        if abroad:
            return self._first([way for way in exits if abroad.domain not in way.domains]), ANY
        way = next((way for way in exits if way.peer or not own_exits), None)
        if way and way.peer:
            return (way.peer.address,), ANY
        return (), way.router if way else ANY

    def _exits(self) -> list[Exit]:
        """By their hops. Those that BGP shows too thin come last, since what is reserved there may
        be for this very flow."""
        exits = [
            way
            for each in providers(self.router.context, Borders)
            for way in each.exits(self.flow[0])
        ]
        left = (w for w in exits if (w.peer.address if w.peer else w.router) not in self.avoid)
        return sorted(left, key=lambda w: (w.available < self.rate, len(w.domains), not w.peer))

    def _first(self, exits: list[Exit]) -> Route:
        for way in exits:
            if way.peer:
                return (way.peer.address,)
            if route := self._inside(to=way.router):
                return *route, way.router
        return ()

    def _inside(self, to: Address | None = None, gateways: bool = False) -> Route:
        asked = self.links.database, self.links.router_id, self.flow, self.rate, self.avoid
        return paths.route(*asked, to=to, gateways=gateways) or ()
