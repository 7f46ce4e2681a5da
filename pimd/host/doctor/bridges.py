"""Checks IGMP and MLD snooping on the bridges that the router is attached to.

The router's interface is either the bridge device, or a veth whose peer is a port of the bridge.
Only bridges in the router's own network namespace are checked.
"""

from collections.abc import Iterator

from pimd.host.doctor.machine import Device, Machine
from pimd.host.doctor.model import ConfiguredInterface, Finding, Setup
from pimd.wire.address import IPV4, IPV6, Family

# The netlink attributes of a bridge and of its ports.
_MCAST_ROUTER, _MCAST_SNOOPING, _MCAST_QUERIER, _QUERIER_STATE = 22, 23, 25, 47  # IFLA_BR_*
_OTHER_QUERIER_TIMER = {IPV4: 3, IPV6: 7}  # BRIDGE_QUERIER_IP_OTHER_TIMER and its IPV6 form
_PORT_MCAST_ROUTER, _PORT_MCAST_FLOOD = 25, 27  # IFLA_BRPORT_*
# Values of mcast_router, which says whether a multicast router is behind a port: never (0), or once
# the bridge has seen one there (1), or always (2). A port with a router gets all multicast.
_NEVER, _LEARNT = 0, 1


def check(setup: Setup, machine: Machine) -> Iterator[Finding]:
    for interface, device in machine.configured(setup):
        port = machine.devices.get(device.peer)
        bridge = machine.devices.get(port.master) if port else device
        if bridge and bridge.kind == "bridge":
            yield from _check_bridge(interface, bridge, port, machine.family)


def _check_bridge(
    interface: ConfiguredInterface, bridge: Device, port: Device | None, family: Family
) -> Iterator[Finding]:
    """Check one bridge. `port` is None if the router's interface is the bridge device itself."""
    names, protocol = (interface.name,), family.membership_protocol
    if port and not port.port_settings.number(_PORT_MCAST_FLOOD, default=1):
        yield Finding(
            "bridge-router-port",
            f"The bridge {bridge.name} floods no multicast to {port.name}, so {interface.name} "
            "misses PIM messages.",
            "Turn flooding on",
            (port.command("type bridge_slave mcast_flood on"),),
            names,
        )
    if not bridge.settings.number(_MCAST_SNOOPING):
        return
    bridge_is_querier = bridge.settings.number(_MCAST_QUERIER)
    other_querier = _OTHER_QUERIER_TIMER[family] in bridge.settings.nested(_QUERIER_STATE)
    if not (interface.igmp or bridge_is_querier or other_querier):
        yield Finding(
            "bridge-no-querier",
            f"The bridge {bridge.name} snoops {protocol} but knows no querier, so its memberships "
            "expire, and groups may be flooded or lost.",
            f"Set {protocol.lower()} = true on {interface.name}, or let the bridge query",
            (bridge.command("type bridge mcast_querier 1"),),
            names,
            certain=False,
        )
        return
    if port:
        mode = port.port_settings.number(_PORT_MCAST_ROUTER, default=_LEARNT)
        command = port.command("type bridge_slave mcast_router 2")
    else:
        mode = bridge.settings.number(_MCAST_ROUTER, default=_LEARNT)
        command = bridge.command("type bridge mcast_router 2")
    # A bridge learns where routers are from their Queries, and only in IPv4 also from their Hellos.
    sends_queries = interface.igmp and not interface.other_querier
    is_learnt = sends_queries or (family is IPV4 and not interface.passive)
    if mode == _NEVER or (mode == _LEARNT and not is_learnt):
        yield Finding(
            "bridge-router-port",
            f"The bridge {bridge.name} snoops {protocol} and does not take {interface.name} for a "
            "multicast router, so Reports and senders' packets may not reach it.",
            "Mark it as a router",
            (command,),
            names,
            certain=False,
        )
