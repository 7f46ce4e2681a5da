"""Implements `igp: ospf`. Every router runs FRR's ospfd, in one area and with short timers."""

from collections.abc import Iterator
from pathlib import Path

from netns.live import frr
from netns.live.driver import Program
from netns.topology.plan import Node, Plan, Port
from netns.topology.routing import BORDER, Routing, weight
from pimd.wire.address import format_address

_MAX_COST = 65535
_DEAD = 10  # seconds; a lost carrier is noticed at once
_DEAD_ON_A_LAN = 4  # also how long a LAN waits before it elects its DR


def cost(plan: Plan, port: Port) -> int:
    return min(weight(port.impairment, plan.unicast.metric) + BORDER * port.crosses, _MAX_COST)


def program(plan: Plan, router: Node, home: Path) -> Program:
    (home / "ospfd.conf").write_text("".join(f"{line}\n" for line in _lines(plan, router)))
    return frr.program("ospfd", "--apiserver")  # for `qos.carrier = ospf`


def update_cost(plan: Plan, port: Port, home: Path) -> None:
    change = f"interface {port.name}", f"ip ospf cost {cost(plan, port)}"
    frr.ask(home, "ospfd", "enable", "configure terminal", *change)


class Convergence:
    """Detects convergence: every router has installed routes as short as the lab computes."""

    def __init__(self, plan: Plan) -> None:
        self._routing = Routing(plan)

    def has_reached(self, router: Node, home: Path) -> bool:
        metrics = {
            prefix: route["metric"]
            for prefix, routes in frr.query(home, "zebra", "show ip route ospf").items()
            for route in routes
            if route.get("installed")
        }
        # OSPF's metric to a subnet includes the last router's interface and the lab's does not, so
        # only the metrics of host routes are compared.
        return all(
            str(route.prefix) in metrics
            and (route.prefix.length < 32 or metrics[str(route.prefix)] <= route.metric)
            for route in self._routing.table(router)
        )


def _lines(plan: Plan, router: Node) -> Iterator[str]:
    yield from ("interface lo", " ip ospf area 0", "exit")
    for port in router.ports:
        yield from (f"interface {port.name}", f" ip ospf cost {cost(plan, port)}")
        if not any(peer.node.is_router for peer in port.peers):
            yield " ip ospf passive"
        if not port.link.is_lan:
            yield " ip ospf network point-to-point"
        yield " ip ospf hello-interval 1"
        yield f" ip ospf dead-interval {_DEAD_ON_A_LAN if port.link.is_lan else _DEAD}"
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
