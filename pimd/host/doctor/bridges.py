"""Checks IGMP snooping on the bridges that the router is attached to.

The router's interface is either the bridge device, or a veth whose peer is a port. Only bridges in
this namespace are checked.
"""

from collections.abc import Iterator

from pimd.host.doctor.machine import Device, Machine
from pimd.host.doctor.model import Finding, Served, Setup

_MCAST_ROUTER, _MCAST_SNOOPING, _MCAST_QUERIER, _QUERIER_STATE = 22, 23, 25, 47  # IFLA_BR_*
_OTHER_QUERIER_TIMER = 3  # BRIDGE_QUERIER_IP_OTHER_TIMER
_PORT_MCAST_ROUTER, _PORT_MCAST_FLOOD = 25, 27  # IFLA_BRPORT_*
_NEVER, _LEARNT = 0, 1  # values of mcast_router: how a port becomes a multicast router port


def check(setup: Setup, machine: Machine) -> Iterator[Finding]:
    for served, device in machine.served(setup):
        port = machine.devices.get(device.peer)
        bridge = machine.devices.get(port.master) if port else device
        if bridge and bridge.kind == "bridge":
            yield from _bridge(served, bridge, port)


def _bridge(served: Served, bridge: Device, port: Device | None) -> Iterator[Finding]:
    names = (served.name,)
    if port and not port.port_settings.number(_PORT_MCAST_FLOOD, 1):
        yield Finding(
            "bridge-router-port",
            f"The bridge {bridge.name} floods no multicast to {port.name}, so {served.name} "
            "misses PIM messages.",
            "Turn flooding on",
            (port.command("type bridge_slave mcast_flood on"),),
            names,
        )
    if not bridge.settings.number(_MCAST_SNOOPING):
        return
    own_querier = bridge.settings.number(_MCAST_QUERIER)
    heard = _OTHER_QUERIER_TIMER in bridge.settings.nested(_QUERIER_STATE)
    if not (served.igmp or own_querier or heard):
        yield Finding(
            "bridge-no-querier",
            f"The bridge {bridge.name} snoops IGMP but knows no querier, so its memberships "
            "expire, and groups may be flooded or lost.",
            f"Set igmp = true on {served.name}, or let the bridge query",
            (bridge.command("type bridge mcast_querier 1"),),
            names,
            certain=False,
        )
        return
    if port:
        mode = port.port_settings.number(_PORT_MCAST_ROUTER, _LEARNT)
        command = port.command("type bridge_slave mcast_router 2")
    else:
        mode = bridge.settings.number(_MCAST_ROUTER, _LEARNT)
        command = bridge.command("type bridge mcast_router 2")
    # A bridge learns where routers are from their Hellos and Queries.
    silent = served.passive and (served.other_querier or not served.igmp)
    if mode == _NEVER or (mode == _LEARNT and silent):
        yield Finding(
            "bridge-router-port",
            f"The bridge {bridge.name} snoops IGMP and does not take {served.name} for a multicast "
            "router, so Reports and senders' packets may not reach it.",
            "Mark it as a router",
            (command,),
            names,
            certain=False,
        )
