"""Selects the route and the upstream neighbour for one flow's next QoS Join.

A request comes from a downstream neighbour (a `Branch`) or from our own members (a `LocalRequest`).
`route_search` explains routes, exits and external peers.
"""

from pimd.core.interfaces import Peer
from pimd.core.router import Router
from pimd.extensions.interface_ids import interface_id, peer_id
from pimd.extensions.linkstate.service import LinkStates
from pimd.extensions.protocols import external_peer
from pimd.extensions.qos.admission import FlowKey
from pimd.extensions.qos.branch import Branch
from pimd.extensions.qos.local_request import LocalRequest
from pimd.extensions.qos.route_search import Route, RouteSearch
from pimd.wire.address import ANY, Address


class UpstreamSelector:
    """A transit router follows the Join's route. A last-hop or border router computes a route."""

    def __init__(self, router: Router, links: LinkStates, key: FlowKey) -> None:
        self._router = router
        self._context = router.context
        self._links = links
        self._key = key

    def route(self, requester: Branch | LocalRequest, rate: int) -> tuple[Route, Address]:
        """Return the route for a request of `rate` bit/s, and the ID of a border router or ANY.

        The ID comes only with an empty route. The requester should then use that border router.
        """
        search = RouteSearch(self._router, self._links, self._key, rate, requester.avoid)
        if isinstance(requester, LocalRequest):
            return search.for_local_request(requester.border), ANY
        if self.must_select_exit(requester):
            return search.for_neighbor(requester.peer, own_peers_only=bool(requester.join.route))
        return requester.join.route, ANY

    def must_select_exit(self, branch: Branch) -> bool:
        """Whether this is a border router at which the route of the branch's Join ends."""
        is_border_router = bool(self._external_peers())
        return is_border_router and branch.join.route in ((), (self._links.router_id,))

    def link_to_avoid(self, branch: Branch) -> Address:
        """The field `link` of our Join-NACK, when we find no route for the branch.

        If we had to select the exit, the neighbour must avoid this border router. Otherwise it must
        avoid only the link to us.
        """
        return (
            self._links.router_id
            if self.must_select_exit(branch)
            else interface_id(branch.peer.interface)
        )

    def first_hop(self, route: Route) -> Peer | None:
        """The PIM neighbour or external peer with which a route begins."""
        peers = *self._links.peers, *self._external_peers()
        return next((peer for peer in peers if route and peer_id(peer) == route[0]), None)

    def _external_peers(self) -> list[Peer]:
        found = ((link, external_peer(self._context, link)) for link in self._router.interfaces)
        return [Peer(link, external.address) for link, external in found if external]
