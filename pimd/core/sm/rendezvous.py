"""Both ends' handling of the Register tunnel's messages (RFC 7761 4.4)."""

from pimd.core import boundaries
from pimd.core.interfaces import Interface
from pimd.core.io import Inject
from pimd.core.sm.flow import Flow
from pimd.core.sm.handover import Handover
from pimd.core.sm.tib import Tib
from pimd.wire import igmp, ip, pim
from pimd.wire.address import ANY, format_address, is_routable_group, is_unicast, passes


def is_allowed(
    tib: Tib, interface: Interface | None, outer: ip.Packet, message: pim.Register
) -> bool:
    """Whether a Register passes the checks of its packet, the boundaries and the filters."""
    context = tib.context
    source, group = ip.addresses(message.packet)
    if not (is_unicast(source) and is_routable_group(group)):
        context.drop("bad-address", sender=outer.source, why="a Register of no multicast flow")
        return False
    if not message.null and ip.header(message.packet).protocol in (igmp.PROTOCOL, pim.PROTOCOL):
        context.drop("control-in-register", sender=outer.source, why="it holds IGMP or PIM")
        return False

    beyond = boundaries.toward(tib, outer.source, group)
    if edge := interface if interface and not interface.admits(group) else beyond:
        why = f"a Register for {format_address(group)}"
        context.drop("boundary", edge.name, outer.source, why)
        if beyond:  # otherwise an outsider could have a DR inside the boundary stopped
            context.unicast(pim.RegisterStop(group, source), outer.source, outer.destination)
        return False

    allowed = context.config.register
    if not (passes(outer.source, allowed.senders) and passes(source, allowed.sources)):
        context.drop("register-filter", sender=outer.source)
        context.unicast(pim.RegisterStop(group, source), outer.source, outer.destination)
        return False
    return True


def packet_arrives_on_rp_tunnel(tib: Tib, outer: ip.Packet, message: pim.Register) -> None:
    """RFC 7761 4.4.2. SwitchToSptDesired always holds at an RP, because decapsulation is slow."""
    context = tib.context
    source, group = ip.addresses(message.packet)

    def stop() -> None:
        context.unicast(pim.RegisterStop(group, source), outer.source, outer.destination)

    if tib.rp(group) != outer.destination:
        why = f"{format_address(outer.destination)} is not the RP of {format_address(group)} here"
        context.drop("not-rp", sender=outer.source, why=why)
        stop()
        return
    flow = tib.flow(source, group, tib.shares.of_registers(outer.source))
    if flow is None:
        stop()
        return
    timers = context.config.timers
    keepalive = timers.keepalive_period
    if flow.spt_bit or not flow.inherited_olist():
        stop()
        keepalive = max(
            keepalive, 3 * timers.register_suppression_time + timers.register_probe_time
        )
    flow.keep_alive(keepalive)
    if not message.null:
        _decapsulate(flow, message.packet, outer.tos)


def receive_register_stop(
    tib: Tib, interface: Interface | None, outer: ip.Packet, message: pim.RegisterStop
) -> None:
    """RFC 7761 4.4.1, and 6.2: only the RP may stop us."""
    star_g = tib.groups.get(message.group)
    if star_g is None:
        return
    if outer.source != star_g.rp:
        tib.context.drop("not-from-rp", sender=outer.source, why="a Register-Stop")
        return
    if interface and not interface.admits(message.group):
        tib.context.drop("boundary", interface.name, outer.source, "a Register-Stop")
        return
    flows = star_g.flows.values() if message.source == ANY else [star_g.flows.get(message.source)]
    for flow in flows:
        if flow and flow.register:
            flow.register.receive_stop(outer.destination)


def _decapsulate(flow: Flow, packet: bytes, tos: int) -> None:
    if flow.path.connected:
        return  # the packet has reached us by itself
    if not (flow.spt_bit or flow.handover) and flow.inherited_olist():
        flow.handover = Handover(flow)
    if flow.handover and flow.handover.is_new_register(packet):
        inner, oifs = ip.forwarded(packet, tos), flow.inherited_olist_rpt()
        if inner is None:
            flow.tib.low_ttl(flow.source, flow.group)
        elif oifs:
            flow.tib.context.outputs.append(Inject(inner, frozenset(oifs)))
