"""Copies link rates and costs into the router settings that QoS and coordinated switching need."""

from msgspec.structs import replace

from netns.topology.plan import Impairment, Node, Plan, Port
from netns.topology.routing import weight
from pimd.config.model import Config, InterfaceConfig
from pimd.extensions.linkstate.settings import LinkSettings, runs_alone
from pimd.extensions.qos.settings import QosSettings
from pimd.extensions.switching.settings import InterfaceCapacity, SwitchingSettings

_MAX_COST = 65535  # the largest value of an interface's `cost` setting


def qos_routers_of(host: Node) -> list[Node]:
    """Return the routers on the host's link that have QoS enabled.

    Of these, only the router that forwards to the host makes a reservation.
    """
    nodes = (port.node for port in host.ports[0].peers)
    return [node for node in nodes if node.kind == "pimd" and QosSettings.of(node.config).enabled]


def needs_link_settings(config: Config) -> bool:
    """Return whether the settings enable a feature that needs the links' rates and costs."""
    is_coordinated = SwitchingSettings.of(config).policy == "coordinated"
    return QosSettings.of(config).enabled or is_coordinated or runs_alone(config)


def with_link_settings(plan: Plan, router: Node, config: Config) -> Config:
    """Add `qos.domain` and each link's rate and cost, where the lab file does not set them."""
    if not (needs_link_settings(config) and router.kind == "pimd"):
        return config
    interfaces = {
        port.name: _with_port_values(plan, port, config.interfaces[port.name], Impairment())
        for port in router.ports
    }
    qos = replace(
        QosSettings.of(config), domain=QosSettings.of(config).domain or router.domain or 0
    )
    return replace(config, interfaces=interfaces, qos=qos)


def update_link_settings(plan: Plan, port: Port, before: Impairment) -> bool:
    """Update a router's settings after a port's impairment has changed from `before`.

    Return True if a setting changed.
    """
    router, config = port.node, port.node.config
    if router.kind == "pimd" and needs_link_settings(config):
        interface = _with_port_values(plan, port, config.interfaces[port.name], before)
        router.config = replace(config, interfaces=config.interfaces | {port.name: interface})
    return router.config != config


def _with_port_values(
    plan: Plan, port: Port, interface: InterfaceConfig, before: Impairment
) -> InterfaceConfig:
    """Return an interface's settings with the port's current rate and cost.

    `before` is the port's previous impairment. A setting that differs from the rate or cost in
    `before` must have been chosen by the user, so it is not changed.
    """
    old_cost, cost = (
        min(weight(each, plan.unicast.metric), _MAX_COST) for each in (before, port.impairment)
    )
    if LinkSettings.of(interface).reservable == before.rate:
        interface = replace(interface, reservable=port.impairment.rate)
    if InterfaceCapacity.of(interface).capacity == before.rate:
        interface = replace(interface, capacity=port.impairment.rate)
    return (
        replace(interface, cost=cost) if LinkSettings.of(interface).cost == old_cost else interface
    )
