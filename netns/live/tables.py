"""Static routes in the form in which a client hands them to the keeper."""

from typing import NamedTuple, TypeAlias

from netns.topology.plan import Plan
from netns.topology.routing import Routing
from pimd.wire.address import Address, Prefix


class Hop(NamedTuple):
    interface: int
    gateway: Address
    metric: int


Table: TypeAlias = dict[Prefix, Hop]


def tables(plan: Plan, routing: Routing) -> dict[str, Table]:
    """What each node whose routes are the lab's should hold, by the node's name."""
    nodes = plan.hosts if plan.unicast.igp == "ospf" else plan.nodes.values()
    return {
        node.name: {
            route.prefix: Hop(route.port.index, route.gateway, route.metric)
            for route in routing.table(node)
            if route.gateway
        }
        for node in nodes
    }
