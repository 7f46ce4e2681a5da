"""Converts static routes to the plain form in which a client sends them to the supervisor."""

from typing import NamedTuple, TypeAlias

from netns.topology.plan import Plan
from netns.topology.routing import Routing
from pimd.wire.address import Address, Prefix


class Hop(NamedTuple):
    """The next hop of a static route. `interface` is the interface index."""

    interface: int
    gateway: Address
    metric: int


Table: TypeAlias = dict[Prefix, Hop]


def tables(plan: Plan, routing: Routing) -> dict[str, Table]:
    """Return the static routes of each node, by name. With OSPF, only hosts have any."""
    nodes = plan.hosts if plan.unicast.igp == "ospf" else plan.nodes.values()
    return {
        node.name: {
            route.prefix: Hop(route.port.index, route.gateway, route.metric)
            for route in routing.table(node)
            if route.gateway
        }
        for node in nodes
    }
