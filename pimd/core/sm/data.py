"""The forwarding rules for data packets (RFC 7761 4.2).

The RFC applies its rules to each packet, but here the forwarding plane handles the packets.
`program` turns a flow's state into a forwarding entry that has the same effect as the rules.
Sometimes the next packet would change the state: it would set the SPT bit or start the Keepalive
Timer. The entry then has `punt` set, which makes the plane pass packets to `upcall`. Once the state
has changed, the entry is replaced by one without `punt`.
"""

from __future__ import annotations

from functools import lru_cache
from typing import TYPE_CHECKING

from pimd.core.interfaces import Interface
from pimd.core.io import Entry, Forward, Inject, Reason, Upcall
from pimd.core.sm import asserts, local_source
from pimd.core.sm.activity import Activity
from pimd.core.sm.flow import Flow
from pimd.core.sm.handover import Handover
from pimd.wire import ip
from pimd.wire.address import format_address, is_link_local, is_routable_group, is_unicast

if TYPE_CHECKING:
    from pimd.core.sm.tib import Tib

NO_INTERFACES: frozenset[int] = frozenset()

# Most flows have the same entry as many others, so equal entries share one object.
_cached_entry = lru_cache(maxsize=1024)(Entry)


def upcall(tib: Tib, report: Upcall) -> None:
    """Handle a data packet that the forwarding plane has reported."""
    if not (is_unicast(report.source) and is_routable_group(report.group)):
        if is_link_local(report.source) and is_routable_group(report.group):
            _warn_of_link_local_source(tib, report)
        return
    if report.reason is Reason.LOW_TTL:
        tib.low_ttl(report.source, report.group)
        return
    flow = tib.find(report.source, report.group)
    interface = tib.interfaces.get(report.interface)
    if interface is None:
        return
    for extension in tib.hooks.data_received:
        extension.data_received(report, interface)
    if flow is None and report.reason is Reason.MISS:
        flow = tib.flow(report.source, report.group, tib.quotas.of_data(interface))
    if flow is None:
        return
    # If the source is a program on this machine, the RPF interface is the one that it sends on.
    # `packet_sent` returns whether this packet has changed that interface.
    rpf_interface_moved = flow.path.local and local_source.packet_sent(flow, interface)
    if report.reason is Reason.MISS:
        _check_source_is_connected(flow, interface)
    if report.reason is Reason.PUNT and _waits_for_handover(flow) and not flow.handover:
        flow.handover = Handover(flow)
    if flow.activity is None:
        flow.activity = Activity(flow, _on_packets_counted)
        flow.mark_changed()
    was_spt = flow.spt_bit
    _on_data_arrival(flow, interface)
    match report.reason:
        case Reason.MISS:
            flow.entry = None  # the plane has no entry, so `program` must send one
            program(flow, interface)
        case Reason.PUNT if flow.register:
            flow.register.tunnel(report.packet)
        case Reason.PUNT if flow.handover and interface is flow.path.interface:
            # If this packet has already come in a Register, it was sent down the shared tree then.
            is_first_copy = flow.handover.is_new_native(report.packet)
            already_served = set() if is_first_copy else flow.inherited_olist_rpt()
            _inject(flow, report.packet, flow.inherited_olist() - already_served)
        case Reason.WRONG_INTERFACE if rpf_interface_moved and report.packet:
            # A local program now sends on another interface, and the plane has dropped this packet.
            _inject(flow, report.packet, flow.inherited_olist())
            if flow.register:
                flow.register.tunnel(report.packet)
        case Reason.WRONG_INTERFACE if flow.spt_bit and not was_spt and report.packet:
            # The plane has dropped the packet that set the SPT bit, so the core forwards it.
            _inject(flow, report.packet, flow.inherited_olist())


def program(flow: Flow, arrival: Interface | None = None) -> None:
    """Compute the flow's forwarding entry, and send it to the plane if it has changed.

    `arrival` is the interface on which a packet without an entry has arrived. If the flow has no
    RPF interface, the entry discards the packets that arrive there.
    """
    entry = _standard_entry(flow, arrival)
    for extension in flow.tib.hooks.entry_for:
        entry = extension.entry_for(flow, entry)
    if flow.activity:
        if entry is None:
            flow.activity.end()
        else:
            flow.activity.update_interval(
                discarding=not (entry.oifs or entry.punt or _needs_entry_without_data(flow))
            )
    if entry != flow.entry:
        flow.entry = entry
        flow.tib.context.outputs.append(Forward(flow.source, flow.group, entry))


def _check_source_is_connected(flow: Flow, interface: Interface) -> None:
    """Log a warning about a source that no router will register.

    This is the case if the source is outside the link's subnets and the link has no other router.
    Without `require_hello`, the link may have a router that sends no Hellos, so nothing is logged.
    """
    if flow.path.connected or flow.star_g.ssm or interface.neighbors:
        return
    if interface.config.require_hello and not flow.tib.interfaces.has_other_routers(interface):
        flow.tib.context.refused_flows.add(flow.source, flow.group, interface=interface.name)
        flow.tib.context.warn(
            "source-not-connected",
            "is not in a subnet of the interface, so it is not registered; "
            "if it is a host on that link, add it to the interface's subnets",
            source=format_address(flow.source),
            group=format_address(flow.group),
            interface=interface.name,
        )


def _warn_of_link_local_source(tib: Tib, report: Upcall) -> None:
    """Log a warning about a source whose packets must stay on its link (RFC 4291 2.5.6)."""
    interface = tib.interfaces.name(report.interface)
    tib.context.refused_flows.add(report.source, report.group, interface=interface)
    tib.context.warn(
        "link-local-source",
        "is link-local, so its packets are not forwarded; send from a global address",
        source=format_address(report.source),
        group=format_address(report.group),
        interface=interface,
    )


def _standard_entry(flow: Flow, arrival: Interface | None) -> Entry | None:
    """The entry that RFC 7761 requires, before extensions change it. None means no entry."""
    if not (flow.activity or _needs_entry_without_data(flow)):
        return None
    source_iif, rp_iif = flow.path.interface, flow.star_g.path.interface
    if source_iif and _waits_for_handover(flow):
        return _cached_entry(source_iif.index, NO_INTERFACES, punt=True)  # the core forwards
    if source_iif and _takes_source_tree(flow):
        iif, oifs = source_iif, flow.inherited_olist()
    elif rp_iif:
        iif, oifs = rp_iif, flow.inherited_olist_rpt()
    else:
        # Neither tree has an RPF interface. An entry that discards prevents further upcalls.
        previous_iif = flow.entry and flow.tib.interfaces.get(flow.entry.iif)
        discard_on = source_iif or arrival or previous_iif
        return _cached_entry(discard_on.index, NO_INTERFACES, punt=False) if discard_on else None
    oifs.discard(iif.index)
    punt = (
        flow.registering
        or (not flow.spt_bit and _packet_sets_spt_bit(flow, iif))
        or (not flow.keepalive and _packet_starts_keepalive(flow, iif))
    )
    return _cached_entry(iif.index, frozenset(oifs), punt=punt)


def _needs_entry_without_data(flow: Flow) -> bool:
    """Whether the flow has an entry even while no data arrives."""
    return flow.upstream.joined or (flow.path.connected and flow.keepalive is not None)


def _waits_for_handover(flow: Flow) -> bool:
    """Whether this router is the RP, and must compare native packets with those in Registers.

    See handover.py.
    """
    if not (flow.star_g.i_am_rp and flow.upstream.joined) or flow.path.connected:
        return False
    return flow.handover.native_is_behind if flow.handover else not flow.spt_bit


def _takes_source_tree(flow: Flow) -> bool:
    """Whether the entry accepts packets from the source tree, and not from the shared tree.

    An entry has only one incoming interface, so it cannot accept both.
    """
    if flow.spt_bit or flow.path.connected:
        return True
    interface, rp_iif = flow.path.interface, flow.star_g.path.interface
    if interface is None or not _packet_sets_spt_bit(flow, interface):
        return False
    # Before the SPT bit is set, accept the source tree only if that loses no shared-tree packet.
    return rp_iif is None or rp_iif is interface or flow.inherited_olist_rpt() <= {rp_iif.index}


def _on_data_arrival(flow: Flow, interface: Interface) -> None:
    """Apply the rules "On receipt of data from S to G" (4.2), except for the forwarding itself."""
    tib = flow.tib
    if _packet_starts_keepalive(flow, interface):
        flow.keep_alive(tib.context.config.timers.keepalive_period)
    tib.review()
    update_spt_bit(flow, interface)
    # A packet that arrives on an outgoing interface starts an Assert.
    tree = flow if flow.spt_bit else flow.star_g
    if interface is not tree.path.interface and not interface.config.passive:
        olist = flow.inherited_olist() if flow.spt_bit else flow.inherited_olist_rpt()
        if interface.index in olist and tree.could_assert(interface):
            asserts.AssertMachine.of(tree, interface).on(
                asserts.Event.DATA_ARRIVES, source=flow.source
            )


def _on_packets_counted(flow: Flow) -> None:
    """Restart the Keepalive Timer for packets that the plane has accepted since the last sample."""
    interface = flow.entry and flow.tib.interfaces.get(flow.entry.iif)
    if interface and _packet_starts_keepalive(flow, interface):
        flow.keep_alive(flow.tib.context.config.timers.keepalive_period)


def _packet_starts_keepalive(flow: Flow, interface: Interface) -> bool:
    """Whether a packet on this interface starts the Keepalive Timer. SSM does not use the timer."""
    if flow.star_g.ssm:
        return False
    if interface is flow.path.interface and (
        flow.path.connected or (flow.upstream.joined and flow.inherited_olist())
    ):
        return True
    return (
        interface is flow.star_g.path.interface and not flow.spt_bit and check_switch_to_spt(flow)
    )


def check_switch_to_spt(flow: Flow) -> bool:
    """Whether a packet on the shared tree starts the switch to the source tree (RFC 7761 4.2.1).

        CheckSwitchToSpt(S,G):
            if pim_include(*,G) (-) pim_exclude(S,G) (+) pim_include(S,G) != NULL
               AND SwitchToSptDesired(S,G): set KeepaliveTimer(S,G) to Keepalive_Period

    The caller starts the timer. pimd adds one case to the RFC's rule. If our upstream neighbour on
    the shared tree has lost an (S,G) Assert, the winner keeps forwarding only while it receives a
    Join(S,G). This router then switches, regardless of `spt.policy`.
    """
    if (
        flow.asserts
        and flow.rpf_prime_rpt() != flow.star_g.rpf_prime()
        and flow.inherited_olist_rpt()
    ):
        return True
    if not (flow.star_g.pim_include(flow.source) or flow.pim_include()):
        return False
    return switch_to_spt_desired(flow)


def switch_to_spt_desired(flow: Flow) -> bool:
    """SwitchToSptDesired(S,G) of RFC 7761 4.2.1.

    The `spt` settings decide, and extensions may change the result.
    """
    spt = flow.tib.context.config.spt
    desired = spt.policy == "immediate" or (
        spt.policy == "threshold" and flow.activity is not None and flow.activity.rate > spt.rate
    )
    for extension in flow.tib.hooks.switch_to_spt_desired:
        desired = extension.switch_to_spt_desired(flow, desired)
    return desired


def update_spt_bit(flow: Flow, interface: Interface) -> None:
    """Set the SPT bit if a packet on this interface came by the source tree (RFC 7761 4.2.2).

    Update_SPTbit(S,G,iif):
        if iif == RPF_interface(S) AND JoinDesired(S,G)
           AND (DirectlyConnected(S)
                OR RPF_interface(S) != RPF_interface(RP(G))
                OR inherited_olist(S,G,rpt) == NULL
                OR (RPF'(S,G) == RPF'(*,G) AND RPF'(S,G) != NULL)
                OR I_Am_Assert_Loser(S,G,iif)): set SPTbit(S,G)
    """
    if not flow.spt_bit and _packet_sets_spt_bit(flow, interface):
        flow.set_spt_bit(True)


def _packet_sets_spt_bit(flow: Flow, interface: Interface) -> bool:
    """The condition of `update_spt_bit`."""
    if interface is not flow.path.interface or not flow.upstream.joined:
        return False
    peer = flow.rpf_prime()
    return (
        flow.directly_connected
        or interface is not flow.star_g.path.interface
        or not flow.inherited_olist_rpt()
        or (peer is not None and peer == flow.star_g.rpf_prime())
        or flow.i_am_assert_loser(interface)
        # pimd adds this case: an interface has joined (S,G), and the shared tree does not serve it.
        # The RFC waits for an Assert here, but none comes if only one neighbour forwards.
        or bool(flow.immediate_olist() - flow.inherited_olist_rpt() - {interface.index})
    )


def _inject(flow: Flow, packet: bytes, oifs: set[int]) -> None:
    """Forward a packet from the core, on these interfaces except the RPF interface."""
    iif = flow.path.interface.index if flow.path.interface else 0
    oifs.discard(iif)
    if oifs and (forwarded := ip.forwarded(packet)):
        flow.tib.context.outputs.append(Inject(forwarded, frozenset(oifs), iif))
