"""What the lab knows of a router's links, as the settings that its extensions need."""

from msgspec.structs import replace

from netns.topology.plan import Impairment, Node, Plan, Port
from netns.topology.routing import weight
from pimd.config.model import Config, InterfaceConfig

_DEAREST = 65535


def routers_of(host: Node) -> list[Node]:
    """Those on the host's link that can reserve. Only the one that serves it will."""
    nodes = (port.node for port in host.ports[0].peers)
    return [node for node in nodes if node.kind == "pimd" and node.config.qos.enabled]


def needs_links(config: Config) -> bool:
    return config.qos.enabled or config.spt.policy == "coordinated"


def completed(plan: Plan, router: Node, config: Config) -> Config:
    """With the domain, and each link's rate and cost, wherever the file has left those unsaid."""
    if not (needs_links(config) and router.kind == "pimd"):
        return config
    interfaces = {
        port.name: _following(plan, port, config.interfaces[port.name], Impairment())
        for port in router.ports
    }
    qos = replace(config.qos, domain=config.qos.domain or router.domain or 0)
    return replace(config, interfaces=interfaces, qos=qos)


def follow(plan: Plan, port: Port, before: Impairment) -> bool:
    """Bring a router's settings along with its port's. Says whether they changed."""
    router, config = port.node, port.node.config
    if router.kind == "pimd" and needs_links(config):
        interface = _following(plan, port, config.interfaces[port.name], before)
        router.config = replace(config, interfaces=config.interfaces | {port.name: interface})
    return router.config != config


def _following(
    plan: Plan, port: Port, interface: InterfaceConfig, before: Impairment
) -> InterfaceConfig:
    """A setting that is not what the link had before was given by hand, and stays."""
    old_cost, cost = (
        min(weight(each, plan.unicast.metric), _DEAREST) for each in (before, port.impairment)
    )
    if interface.reservable == before.rate:
        interface = replace(interface, reservable=port.impairment.rate)
    if interface.capacity == before.rate:
        interface = replace(interface, capacity=port.impairment.rate)
    return replace(interface, cost=cost) if interface.cost == old_cost else interface
