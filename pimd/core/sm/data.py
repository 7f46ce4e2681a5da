"""RFC 7761 4.2: the rules for data packets, which the core does not see one by one.

`program` turns a flow's state into the entry that makes the plane do what the rules would. Where
the next packet would change the state (set the SPT bit, start the Keepalive Timer), the entry
punts, so that the core hears of that packet and then takes the punt away.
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
from pimd.wire.address import format_address, is_routable_group, is_unicast

if TYPE_CHECKING:
    from pimd.core.sm.tib import Tib

NOWHERE: frozenset[int] = frozenset()

_entry = lru_cache(maxsize=1024)(Entry)  # most flows share their entry with many others


def upcall(tib: Tib, call: Upcall) -> None:
    if not (is_unicast(call.source) and is_routable_group(call.group)):
        return
    if call.reason is Reason.LOW_TTL:
        tib.low_ttl(call.source, call.group)
        return
    flow = tib.find(call.source, call.group)
    interface = tib.interfaces.get(call.interface)
    if interface is None:
        return
    for extension in tib.hooks.data_received:
        extension.data_received(call, interface)
    if flow is None and call.reason is Reason.MISS:
        flow = tib.flow(call.source, call.group, tib.shares.of_data(interface))
    if flow is None:
        return
    moved = flow.path.local and local_source.packet_sent(flow, interface)
    if call.reason is Reason.MISS:
        _check_source_is_connected(flow, interface)
    if call.reason is Reason.PUNT and _held(flow) and not flow.handover:
        flow.handover = Handover(flow)
    if flow.activity is None:
        flow.activity = Activity(flow, _counted)
        flow.mark_changed()
    was_spt = flow.spt_bit
    _arrived(flow, interface)
    match call.reason:
        case Reason.MISS:
            flow.entry = None
            program(flow, interface)
        case Reason.PUNT if flow.register:
            flow.register.tunnel(call.packet)
        case Reason.PUNT if flow.handover and interface is flow.path.interface:
            fresh = flow.handover.is_new_native(call.packet)
            _inject(
                flow,
                call.packet,
                flow.inherited_olist() - (set() if fresh else flow.inherited_olist_rpt()),
            )
        case Reason.WRONG_INTERFACE if moved and call.packet:
            _inject(flow, call.packet, flow.inherited_olist())
            if flow.register:
                flow.register.tunnel(call.packet)
        case Reason.WRONG_INTERFACE if flow.spt_bit and not was_spt and call.packet:
            _inject(
                flow, call.packet, flow.inherited_olist()
            )  # the packet that set the bit is forwarded


def program(flow: Flow, arrival: Interface | None = None) -> None:
    """Bring the plane's entry in line with the flow's state."""
    entry = _plain_entry(flow, arrival)
    for extension in flow.tib.hooks.entry_for:
        entry = extension.entry_for(flow, entry)
    if flow.activity:
        if entry is None:
            flow.activity.end()
        else:
            flow.activity.review(discarding=not (entry.oifs or entry.punt or _needed(flow)))
    if entry != flow.entry:
        flow.entry = entry
        flow.tib.context.outputs.append(Forward(flow.source, flow.group, entry))


def _check_source_is_connected(flow: Flow, interface: Interface) -> None:
    """Warn of a source that no router will register: it is outside the subnets of a stub link."""
    if flow.path.connected or flow.star_g.ssm or interface.neighbors:
        return
    if interface.config.require_hello and not flow.tib.interfaces.has_other_routers(interface):
        flow.tib.context.warn(
            "source-not-connected",
            "is not in a subnet of the interface, so it is not registered; "
            "if it is a host on that link, add it to the interface's subnets",
            source=format_address(flow.source),
            group=format_address(flow.group),
            interface=interface.name,
        )


def _plain_entry(flow: Flow, arrival: Interface | None) -> Entry | None:
    if not (flow.activity or _needed(flow)):
        return None
    source_side, rp_side = flow.path.interface, flow.star_g.path.interface
    if source_side and _held(flow):
        return _entry(source_side.index, NOWHERE, True)
    if source_side and _takes_source_tree(flow):
        iif, oifs = source_side, flow.inherited_olist()
    elif rp_side:
        iif, oifs = rp_side, flow.inherited_olist_rpt()
    else:
        last = flow.entry and flow.tib.interfaces.get(flow.entry.iif)
        sink = source_side or arrival or last
        return _entry(sink.index, NOWHERE, False) if sink else None
    oifs.discard(iif.index)
    punt = (
        flow.registering
        or (not flow.spt_bit and _sets_spt(flow, iif))
        or (not flow.keepalive and _keeps_alive(flow, iif))
    )
    return _entry(iif.index, frozenset(oifs), punt)


def _needed(flow: Flow) -> bool:
    """Whether the flow has an entry even while no data arrives."""
    return flow.upstream.joined or (flow.path.connected and flow.keepalive is not None)


def _held(flow: Flow) -> bool:
    """At the RP, native packets wait for the `Handover` from Registers."""
    if not (flow.star_g.i_am_rp and flow.upstream.joined) or flow.path.connected:
        return False
    return flow.handover.holding if flow.handover else not flow.spt_bit


def _takes_source_tree(flow: Flow) -> bool:
    """An entry has one incoming interface: the source's, unless the shared tree is in use."""
    if flow.spt_bit or flow.path.connected:
        return True
    interface, rp_side = flow.path.interface, flow.star_g.path.interface
    return (
        interface is not None
        and _sets_spt(flow, interface)
        and (
            rp_side is None
            or rp_side is interface
            or not flow.inherited_olist_rpt() - {rp_side.index}
        )
    )


def _arrived(flow: Flow, interface: Interface) -> None:
    """On receipt of data from S to G on this interface: all but the forwarding itself."""
    tib = flow.tib
    if _keeps_alive(flow, interface):
        flow.keep_alive(tib.context.config.timers.keepalive_period)
    tib.review()
    if not flow.spt_bit and _sets_spt(flow, interface):
        flow.set_spt_bit(True)
    tree = flow if flow.spt_bit else flow.star_g
    if interface is not tree.path.interface and not interface.config.passive:
        olist = flow.inherited_olist() if flow.spt_bit else flow.inherited_olist_rpt()
        if interface.index in olist and tree.could_assert(interface):
            asserts.AssertMachine.of(tree, interface).on(asserts.Event.DATA, source=flow.source)


def _counted(flow: Flow) -> None:
    """The plane has accepted packets since the last sample."""
    interface = flow.entry and flow.tib.interfaces.get(flow.entry.iif)
    if interface and _keeps_alive(flow, interface):
        flow.keep_alive(flow.tib.context.config.timers.keepalive_period)


def _keeps_alive(flow: Flow, interface: Interface) -> bool:
    """Whether a packet on this interface starts the Keepalive Timer, which SSM does without."""
    if flow.star_g.ssm:
        return False
    if interface is flow.path.interface and (
        flow.path.connected or (flow.upstream.joined and flow.inherited_olist())
    ):
        return True
    return interface is flow.star_g.path.interface and not flow.spt_bit and _switches_to_spt(flow)


def _switches_to_spt(flow: Flow) -> bool:
    """RFC 7761 4.2.1: CheckSwitchToSpt.

    Beyond the RFC: once another router has won the source from our shared-tree neighbour, only a
    Join(S,G) keeps it coming, so the policy has no say.
    """
    if (
        flow.asserts
        and flow.rpf_prime_rpt() != flow.star_g.rpf_prime()
        and flow.inherited_olist_rpt()
    ):
        return True
    if not (flow.star_g.pim_include(flow.source) or flow.pim_include()):
        return False
    spt = flow.tib.context.config.spt
    wanted = spt.policy == "immediate" or (
        spt.policy == "threshold" and flow.activity is not None and flow.activity.rate > spt.rate
    )
    for extension in flow.tib.hooks.switch_to_spt_desired:
        wanted = extension.switch_to_spt_desired(flow, wanted)
    return wanted


def _sets_spt(flow: Flow, interface: Interface) -> bool:
    """RFC 7761 4.2.2: whether a packet on this interface sets the SPT bit."""
    if interface is not flow.path.interface or not flow.upstream.joined:
        return False
    peer = flow.rpf_prime()
    return (
        flow.path.connected
        or interface is not flow.star_g.path.interface
        or not flow.inherited_olist_rpt()
        or (peer is not None and peer == flow.star_g.rpf_prime())
        or flow.assert_winner(interface) is not None
        # Beyond the RFC, which awaits an Assert that never comes if only one neighbour forwards.
        or bool(flow.immediate_olist() - flow.inherited_olist_rpt() - {interface.index})
    )


def _inject(flow: Flow, packet: bytes, oifs: set[int]) -> None:
    iif = flow.path.interface.index if flow.path.interface else 0
    oifs.discard(iif)
    if oifs and (forwarded := ip.forwarded(packet)):
        flow.tib.context.outputs.append(Inject(forwarded, frozenset(oifs), iif))
