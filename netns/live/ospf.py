"""Implements a lab file's `igp: ospf`. Each router runs FRR's ospfd, in one area with short timers.

A `directory` argument is the directory of one router's FRR files.
"""

from collections.abc import Iterator
from pathlib import Path

from netns.live import frr
from netns.live.driver import Program
from netns.topology.plan import Node, Plan, Port
from netns.topology.routing import INTERDOMAIN_WEIGHT, Routing, weight
from pimd.wire.address import format_address

_MAX_COST = 65535
# OSPF's RouterDeadInterval in seconds. It can be long, because a lost carrier is noticed at once.
_DEAD_INTERVAL = 10
# On a LAN it is shorter, because OSPF waits for this long before it elects its DR.
_LAN_DEAD_INTERVAL = 4


def cost(plan: Plan, port: Port) -> int:
    """Return a port's OSPF cost. A link to another domain gets the maximum."""
    return min(
        weight(port.impairment, plan.unicast.metric)
        + INTERDOMAIN_WEIGHT * port.leads_to_other_domain,
        _MAX_COST,
    )


def program(plan: Plan, router: Node, directory: Path) -> Program:
    """Write ospfd's configuration, and return the program that runs ospfd."""
    (directory / "ospfd.conf").write_text(
        "".join(f"{line}\n" for line in _config_lines(plan, router))
    )
    return frr.program("ospfd", "--apiserver")  # pimd uses this API if `qos.carrier` is ospf


def update_cost(plan: Plan, port: Port, directory: Path) -> None:
    change = f"interface {port.name}", f"ip ospf cost {cost(plan, port)}"
    frr.ask(directory, "ospfd", "enable", "configure terminal", *change)


class Convergence:
    """Detects that OSPF has converged, by comparing its routes with those the lab computes."""

    def __init__(self, plan: Plan) -> None:
        self._routing = Routing(plan)

    def has_converged(self, router: Node, directory: Path) -> bool:
        """Return whether the router has installed all its shortest routes."""
        metrics = {
            prefix: route["metric"]
            for prefix, routes in frr.query(directory, "zebra", "show ip route ospf").items()
            for route in routes
            if route.get("installed")
        }
        # OSPF's metric to a subnet includes the cost of the last router's interface. The lab's
        # metric does not. So only the metrics of the /32 loopback routes are compared.
        return all(
            str(route.prefix) in metrics
            and (route.prefix.length < 32 or metrics[str(route.prefix)] <= route.metric)
            for route in self._routing.table(router)
        )


def _config_lines(plan: Plan, router: Node) -> Iterator[str]:
    yield from ("interface lo", " ip ospf area 0", "exit")
    for port in router.ports:
        yield from (f"interface {port.name}", f" ip ospf cost {cost(plan, port)}")
        if not any(peer.node.is_router for peer in port.peers):
            yield " ip ospf passive"
        if not port.link.is_lan:
            yield " ip ospf network point-to-point"
        yield " ip ospf hello-interval 1"
        yield f" ip ospf dead-interval {_LAN_DEAD_INTERVAL if port.link.is_lan else _DEAD_INTERVAL}"
        yield from (
            " ip ospf retransmit-interval 1",
            " ip ospf mtu-ignore",
            " ip ospf area 0",
            "exit",
        )
    yield from ("router ospf", f" ospf router-id {format_address(router.address)}")
    yield from (
        " capability opaque",
        " timers throttle spf 0 50 500",
        " timers throttle lsa all 0",
        " timers lsa min-arrival 0",
    )
    yield "exit"
