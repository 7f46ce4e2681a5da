"""Converts static routes to the plain form in which a client sends them to the supervisor."""

from typing import NamedTuple, TypeAlias

from netns.topology.plan import Node, Plan
from netns.topology.routing import Route, Routing
from pimd.wire.address import IPV6, Address, Prefix

_CONNECTED_IPV6_METRIC = 256  # of the kernel's route to an interface's own subnet


class StaticRoute(NamedTuple):
    """A route to install. Each of its next hops is an interface index and a gateway."""

    next_hops: tuple[tuple[int, Address], ...]
    metric: int


Table: TypeAlias = dict[Prefix, StaticRoute]


def tables(plan: Plan, routing: Routing) -> dict[str, Table]:
    """Return the static routes of each node, by name. With OSPF, only hosts have any."""
    nodes = plan.hosts if plan.unicast.igp == "ospf" else plan.nodes.values()
    return {
        node.name: {
            route.prefix: StaticRoute(
                tuple((port.index, gateway) for port, gateway in route.next_hops if gateway),
                _metric(plan, node, route),
            )
            for route in routing.table(node)
            if route.gateway
        }
        for node in nodes
    }


def _metric(plan: Plan, node: Node, route: Route) -> int:
    """Return the metric to install.

    While a port is down, its router has a static route to the port's subnet. When the port is up
    again, the connected route must win. In IPv4 it always does, because its metric is 0. In IPv6
    its metric is 256, so that much is added to the static route's metric.
    """
    link = plan.link_at(route.prefix.address) if route.prefix.family is IPV6 else None
    is_own_subnet = link is not None and any(port.node is node for port in link.ports)
    return route.metric + _CONNECTED_IPV6_METRIC * is_own_subnet
