"""Computes shortest-path unicast routes, as a converged link-state protocol would.

A `Routing` is a snapshot of the running ports and their weights. Routes are computed on demand,
with one Dijkstra search backwards from each destination that is looked up. PIM looks up only
sources and RPs, so a large network needs few searches.

A port's weight applies to the packets that it sends. Among equal paths, the one through the
neighbour that is listed first in the lab file wins, and then the one over the earlier link. With
`routing.ecmp`, the others become further next hops of the route. Hosts never forward.

IPv6 routes take the same paths as IPv4 routes. Their gateways are link-local, as with an IGP.
"""

from collections.abc import Collection, Iterator
from heapq import heappop, heappush
from typing import NamedTuple

from netns.topology import addresses
from netns.topology.plan import ANYCAST_RP, Impairment, Metric, Node, Plan, Port
from pimd.wire.address import EVERYTHING, IPV4, IPV6, Address, Prefix, family_of, is_link_local

# This is added to the weight of a link between domains. As in BGP, routes then cross as few domains
# as possible.
INTERDOMAIN_WEIGHT = 10_000_000


class Route(NamedTuple):
    """A unicast route of one node."""

    prefix: Prefix
    port: Port
    gateway: Address | None  # None: the prefix is the port's own subnet
    metric: int
    equal_cost: tuple[tuple[Port, Address], ...] = ()  # further next hops, as port and gateway

    @property
    def next_hops(self) -> tuple[tuple[Port, Address | None], ...]:
        return (self.port, self.gateway), *self.equal_cost

    def without(self, indexes: Collection[int]) -> "Route | None":
        """Return the route without its next hops on these interfaces, or None if none is left."""
        left = tuple(hop for hop in self.equal_cost if hop[0].index not in indexes)
        if self.port.index not in indexes:
            return self if left == self.equal_cost else self._replace(equal_cost=left)
        return Route(self.prefix, *left[0], self.metric, left[1:]) if left else None

    def in_ipv6(self) -> "Route":
        """Return the IPv6 route that corresponds to this IPv4 route, and takes the same path."""
        gateway = self.gateway and addresses.link_local(self.gateway)
        others = tuple((port, addresses.link_local(each)) for port, each in self.equal_cost)
        prefix = addresses.prefix_in_family(self.prefix, IPV6)
        return Route(prefix, self.port, gateway, self.metric, others)


def weight(impairment: Impairment, metric: Metric) -> int:
    """Return a port's weight, at least 1. Delay is in units of 10 µs, to fit OSPF's 16 bits."""
    match metric:
        case "hops":
            return 1
        case "cost":
            return impairment.cost
        case "delay":
            return max(1, round(impairment.delay * 100_000))


class Routing:
    """The unicast routes of all nodes, for the state that the plan had when this was created."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        # Only the ports that are running have a weight.
        self._weights = {
            port: weight(port.impairment, plan.unicast.metric)
            + INTERDOMAIN_WEIGHT * port.leads_to_other_domain
            for link in plan.links
            for port in link.ports
            if port.running
        }
        # The ports that can send to each router. Each item is a neighbour's port, the weight of
        # that port, and the router's own address on that link.
        self._inbound_ports: dict[Node, list[tuple[Port, int, Address]]] = {
            router: [
                (peer, self._weights[peer], port.address)
                for port in router.ports
                if port in self._weights
                for peer in port.peers
                if peer.node.is_router and peer in self._weights
            ]
            for router in plan.routers
        }
        self._routes_by_prefix: dict[Prefix, dict[Node, Route]] = {}

    def lookup(self, node: Node, address: Address) -> Route | None:
        """Return a node's best route to an address.

        The result is None if the address is unreachable, or is the node's own loopback address.
        """
        if family_of(address) is not IPV4:
            return self._lookup_ipv6(node, address)
        if not node.is_router:
            port = node.ports[0]
            if port in self._weights and port.link.subnet.covers(address):
                return Route(port.link.subnet, port, None, 0)
            return self._default_route(port)
        link = self._plan.link_at(address)
        if link is None and not self._plan.nodes_at(address):
            return None
        return self._routes_towards(link.subnet if link else Prefix.of(address)).get(node)

    def table(self, node: Node) -> Iterator[Route]:
        """Return the routes to install in a node, which are those with a gateway.

        A host has only a default route. A dual-stack lab has each route in both families.
        """
        if node.is_router:
            prefixes = [Prefix.of(router.address) for router in self._plan.routers]
            prefixes += [Prefix.of(ANYCAST_RP)] if self._plan.anycast_rps else []
            prefixes += [link.subnet for link in self._plan.links]
            routes = [self._routes_towards(prefix).get(node) for prefix in prefixes]
        else:
            routes = [self._default_route(node.ports[0])]
        for route in routes:
            if route and route.gateway:
                yield route
                if self._plan.ipv6:
                    yield route.in_ipv6()

    def _lookup_ipv6(self, node: Node, address: Address) -> Route | None:
        if not self._plan.ipv6 or is_link_local(address):
            return None
        # Some IPv6 addresses are not derived from an IPv4 address. For those, look up the subnet of
        # their link. If they are on no link, look up 0, which only a default route matches.
        in_ipv4 = addresses.to_ipv4(address) or addresses.subnet_to_ipv4(address) or 0
        route = self.lookup(node, in_ipv4)
        return route and route.in_ipv6()

    def _default_route(self, port: Port) -> Route | None:
        if port in self._weights:
            for peer in port.peers:
                if peer.node.is_router and peer in self._weights:
                    return Route(EVERYTHING, port, peer.address, 0)
        return None

    def _routes_towards(self, prefix: Prefix) -> dict[Node, Route]:
        if prefix not in self._routes_by_prefix:
            self._routes_by_prefix[prefix] = self._search(prefix)
        return self._routes_by_prefix[prefix]

    def _search(self, prefix: Prefix) -> dict[Node, Route]:
        """Run Dijkstra's algorithm backwards from a prefix, and return each router's route."""
        routes: dict[Node, Route] = {}
        # Each router's distance, then the numbers of its next router and link, which break ties.
        best: dict[Node, tuple[int, int, int]] = {}
        if link := self._plan.link_at(prefix.address):
            for port in link.ports:
                if port.node.is_router and port in self._weights:
                    routes[port.node] = Route(prefix, port, None, 0)
                    best[port.node] = (0, 0, 0)
        else:  # an anycast address has several owners, and each router finds the nearest
            best = dict.fromkeys(self._plan.nodes_at(prefix.address), (0, 0, 0))
        heap = sorted((0, router.number) for router in best)
        while heap:
            distance, number = heappop(heap)
            router = self._plan.routers[number - 1]
            if distance > best[router][0]:
                continue
            for port, cost, gateway in self._inbound_ports[router]:
                new_distance, known = distance + cost, best.get(port.node)
                candidate = new_distance, number, port.link.number
                if known is None or candidate < known:
                    best[port.node] = candidate
                    routes[port.node] = Route(prefix, port, gateway, new_distance)
                    if known is None or new_distance < known[0]:
                        heappush(heap, (new_distance, port.node.number))
        if self._plan.unicast.ecmp:
            self._add_equal_cost_hops(routes, {router: each[0] for router, each in best.items()})
        return routes

    def _add_equal_cost_hops(self, routes: dict[Node, Route], distances: dict[Node, int]) -> None:
        """Give each route the other next hops that are on a shortest path."""
        for router, distance in distances.items():
            for port, cost, gateway in self._inbound_ports[router]:
                route, hop = routes.get(port.node), (port, gateway)
                if route and route.metric == distance + cost and hop not in route.next_hops:
                    routes[port.node] = route._replace(equal_cost=(*route.equal_cost, hop))
