"""The handling of received Registers at the RP, and of Register-Stops at the DR (RFC 7761 4.4)."""

from pimd.config.model import Timers
from pimd.core import boundaries
from pimd.core.interfaces import Interface
from pimd.core.io import Inject
from pimd.core.sm.flow import Flow
from pimd.core.sm.handover import Handover
from pimd.core.sm.register_sender import TEST_GROUPS
from pimd.core.sm.tib import Tib
from pimd.wire import igmp, ip, mld, pim
from pimd.wire.address import (
    ANY,
    IPV4,
    Address,
    format_address,
    is_link_local,
    is_routable_group,
    is_unicast,
    passes,
)


def is_allowed(
    tib: Tib, interface: Interface | None, outer: ip.Packet, message: pim.Register
) -> bool:
    """Whether a Register holds a valid packet, and passes the boundaries and the filters.

    `outer` is the IP packet that carries the Register. A refused Register is counted, and in some
    cases answered with a Register-Stop.
    """
    context = tib.context
    source, group = ip.addresses(message.packet)
    if not (is_unicast(source) and is_routable_group(group)):
        context.drop("bad-address", sender=outer.source, why="a Register of no multicast flow")
        return False
    if is_link_local(outer.source) or is_link_local(outer.destination):  # RFC 7761 4.9
        context.drop("bad-address", sender=outer.source, why="a Register with a link-local address")
        return False
    if not message.null and _is_control(message.packet):
        context.drop(
            "control-in-register",
            sender=outer.source,
            why=f"it holds {context.family.membership_protocol} or PIM",
        )
        return False

    incoming_boundary = interface if interface and not interface.admits(group) else None
    boundary_toward_sender = boundaries.crossed_toward(tib, outer.source, group)
    if boundary := incoming_boundary or boundary_toward_sender:
        why = f"a Register for {format_address(group)}"
        context.drop("boundary", boundary.name, outer.source, why)
        # Answer only a sender that is outside the boundary. Otherwise, a Register with a forged
        # source address could stop a DR inside the boundary.
        if boundary_toward_sender:
            context.unicast(pim.RegisterStop(group, source), outer.source, outer.destination)
        return False

    allowed = context.config.register
    if not (passes(outer.source, allowed.senders) and passes(source, allowed.sources)):
        context.drop("register-filter", sender=outer.source)
        context.unicast(pim.RegisterStop(group, source), outer.source, outer.destination)
        return False
    return True


def packet_arrives_on_rp_tunnel(
    tib: Tib, outer: ip.Packet, message: pim.Register, rp: Address = ANY
) -> None:
    """Handle a Register: packet_arrives_on_rp_tunnel(pkt) of RFC 7761 4.4.2.

    SwitchToSptDesired(S,G) is always true at the RP, because decapsulation is slow. So the RP
    always joins the source tree if the group has receivers.

    A Register is normally accepted only if it was sent to RP(G). To accept one that was sent to
    another address of this router, an extension passes RP(G) as `rp`.
    """
    context = tib.context
    source, group = ip.addresses(message.packet)

    def send_register_stop() -> None:
        context.unicast(pim.RegisterStop(group, source), outer.source, outer.destination)

    if tib.rp(group) != (rp or outer.destination):
        why = f"{format_address(outer.destination)} is not the RP of {format_address(group)} here"
        context.drop("not-rp", sender=outer.source, why=why)
        send_register_stop()
        return
    flow = tib.flow(source, group, tib.quotas.of_registers(outer.source))
    if flow is None:
        send_register_stop()
        return
    timers = context.config.timers
    stop = flow.spt_bit or not flow.inherited_olist()
    flow.keep_alive(rp_keepalive_period(timers) if stop else timers.keepalive_period)
    for extension in tib.hooks.register_received:
        stop = extension.register_received(flow, outer, message, stop)
    if stop:
        send_register_stop()
    if not message.null:
        _decapsulate(flow, message.packet, outer.tos)


def rp_keepalive_period(timers: Timers) -> float:
    """RP_Keepalive_Period (RFC 7761 4.11): how long the RP keeps a source after a Register-Stop."""
    between_null_registers = 3 * timers.register_suppression_time + timers.register_probe_time
    return max(timers.keepalive_period, between_null_registers)


def is_own_source(flow: Flow) -> bool:
    """Whether this router is both the RP and the DR of an active source, so no Register comes."""
    interface = flow.path.interface
    is_active = bool(flow.keepalive and flow.activity)
    if not (flow.star_g.i_am_rp and flow.directly_connected and interface and is_active):
        return False
    # The source may be a program on this machine, with an address outside the DR's subnet. The DR
    # does not register such a source, so this router acts as its DR (see `Flow.could_register`).
    return interface.i_am_dr or (
        flow.path.local and not interface.in_one_subnet(flow.source, interface.neighbors.dr)
    )


def receive_tunnelled(flow: Flow, packet: bytes) -> None:
    """At the RP, forward a packet of the flow that came in a tunnel other than a Register.

    The caller must have checked that the packet is valid.
    """
    if _is_control(packet):
        flow.tib.context.drop("control-in-register", why="a tunnelled packet holds IGMP or PIM")
    else:
        _decapsulate(flow, packet, ip.tos(packet))


def receive_register_stop(
    tib: Tib, interface: Interface | None, outer: ip.Packet, message: pim.RegisterStop
) -> None:
    """Handle a Register-Stop (RFC 7761 4.4.1). It is accepted only from the group's RP (6.2)."""
    if message.group == TEST_GROUPS[tib.context.family]:  # the answer to a DR's test of its address
        tib.register_addresses.receive_test_answer(outer.source, outer.destination)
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


def _is_control(packet: bytes) -> bool:
    """Whether a packet is PIM, IGMP or MLD, and so must not be forwarded. It must be valid IP."""
    head = ip.header(packet)
    if ip.family(packet) is IPV4:
        return head.protocol in (igmp.PROTOCOL, pim.PROTOCOL)
    if head.protocol == mld.PROTOCOL and not head.offset:
        return mld.is_mld(packet[head.size : head.length])
    return head.protocol == pim.PROTOCOL


def _decapsulate(flow: Flow, packet: bytes, tos: int) -> None:
    """Forward a Register's packet on the shared tree, unless a native copy has been forwarded."""
    if flow.directly_connected:
        return  # the RP is on the source's link, and has received the packet natively
    if not (flow.spt_bit or flow.handover) and flow.inherited_olist():
        flow.handover = Handover(flow)
    if flow.handover and flow.handover.is_new_register(packet):
        inner, oifs = ip.forwarded(packet, tos), flow.inherited_olist_rpt()
        if inner is None:
            flow.tib.low_ttl(flow.source, flow.group)
        elif oifs:
            inject = Inject(inner, frozenset(oifs), local_only=_local_only(flow))
            flow.tib.context.outputs.append(inject)


def _local_only(flow: Flow) -> int:
    """Return the index of RPF_interface(S) if only our own sockets have joined there, or else 0.

    The packet is then delivered to those sockets, and need not be sent onto the link.
    """
    interface = flow.path.interface
    if interface is None or interface.index in flow.star_g.joins:
        return 0
    return interface.index if interface.members.only_local(flow.group) else 0
