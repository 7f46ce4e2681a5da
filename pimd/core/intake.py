"""Receives PIM, IGMP and MLD packets: decodes them, checks them, and passes them to their handlers.

A packet that fails a check is dropped, and counted under a named reason (RFC 7761 4.9, 6.2).
"""

from __future__ import annotations

from typing import TYPE_CHECKING

from pimd.core import senders
from pimd.core.extension import Sender
from pimd.core.interfaces import Interface, Peer
from pimd.core.sm import messages, rendezvous
from pimd.wire import ip, membership, pim
from pimd.wire.address import IPV4, Address, family_of, is_link_local, is_unicast
from pimd.wire.errors import DecodeError

if TYPE_CHECKING:
    from pimd.core.router import Router


def receive(router: Router, index: int, raw: bytes) -> None:
    """Process one IP packet that arrived on the interface with this index."""
    context, interface = router.context, router.interfaces.get(index)
    try:
        packet = ip.decode(raw)
    except DecodeError as error:
        context.drop(error.reason, router.interfaces.name(index), why=str(error))
        return
    if family_of(packet.destination) is not router.family:
        why = f"not an {router.family.title} packet"
        context.drop("bad-version", router.interfaces.name(index), why=why)
        return
    if membership.is_membership_message(packet):
        if interface and interface.members.igmp:
            interface.members.igmp.receive(packet)
        return
    if packet.protocol != pim.PROTOCOL:
        context.drop("bad-protocol", router.interfaces.name(index), packet.source)
        return
    try:
        message = pim.decode(packet.payload, packet.source, packet.destination)
    except DecodeError as error:
        context.drop(error.reason, router.interfaces.name(index), packet.source, str(error))
        return
    if reason := _drop_reason(router, interface, packet, message):
        context.drop(reason, router.interfaces.name(index), packet.source, message.name)
    elif (  # a unicast message has one more check, against forged source addresses
        interface
        and packet.destination != router.family.all_pim_routers
        and (reason := senders.drop_reason(router, interface, packet.source, message))
    ):
        name = f"PIM type {message.type}" if isinstance(message, pim.Unknown) else message.name
        context.drop(reason, interface.name, packet.source, f"{name}: {senders.ADVICE}")
    else:
        _deliver(router, interface, packet, message)


def _drop_reason(
    router: Router, interface: Interface | None, packet: ip.Packet, message: pim.Message
) -> str | None:
    """Check a PIM message's addresses and interface. Return the reason to drop it, or None."""
    if not (is_unicast(packet.source) or (interface and is_link_local(packet.source))):
        return "bad-address"
    if packet.destination != router.family.all_pim_routers:
        link_local = isinstance(message, pim.Hello | pim.JoinPrune | pim.Assert)
        addressed_to_us = _is_own_address(router, interface, packet.destination)
        return None if addressed_to_us and not link_local else "wrong-destination"
    if isinstance(message, pim.Register | pim.RegisterStop):
        return "wrong-destination"
    if interface is None or interface.config.passive:
        return "pim-off"
    if _is_own_address(router, interface, packet.source):
        return "own-address"
    if router.family is not IPV4 and not is_link_local(packet.source):  # RFC 7761 4.9
        return "not-link-local"
    if not interface.may_be_neighbor(packet.source):
        return "neighbor-filter"
    if isinstance(message, pim.Hello) or not interface.config.require_hello:
        return None
    return None if interface.neighbors.get(packet.source) else "not-a-neighbor"


def _is_own_address(router: Router, interface: Interface | None, address: Address) -> bool:
    """Whether an address in a packet from this interface belongs to this machine."""
    if interface and is_link_local(address):
        return any(
            each.same_link(interface) and each.has_address(address) for each in router.interfaces
        )
    return router.interfaces.owns(address)


def _deliver(
    router: Router, interface: Interface | None, packet: ip.Packet, message: pim.Message
) -> None:
    """Pass a checked message through the extensions' filters, and then to its handler."""
    context, tib = router.context, router.tib
    if not isinstance(message, pim.Unknown):
        context.received[message.name] += 1
    if isinstance(message, pim.Register) and not rendezvous.is_allowed(
        tib, interface, packet, message
    ):
        return
    for extension in router.hooks.filter_incoming:
        filtered = extension.filter_incoming(interface, packet, message)
        if filtered is None:
            return
        message = filtered
    match message:
        case pim.JoinPrune() if interface:
            messages.receive_join_prune(tib, interface, packet.source, message)
        case pim.Hello() if interface:
            interface.neighbors.receive_hello(packet.source, message)
        case pim.Assert() if interface:
            messages.receive_assert(tib, interface, packet.source, message)
        case pim.Register():
            rendezvous.packet_arrives_on_rp_tunnel(tib, packet, message)
        case pim.RegisterStop():
            rendezvous.receive_register_stop(tib, interface, packet, message)
        case pim.Unknown():
            _deliver_to_extension(router, interface, packet.source, message)
        case _:  # a Bootstrap message or a Candidate-RP-Advertisement
            router.bsr.receive(interface, packet, message)


def _deliver_to_extension(
    router: Router, interface: Interface | None, sender: Address, unknown: pim.Unknown
) -> None:
    """Decode a message of a type that the core does not know, and pass it to its extension."""
    context, name = router.context, interface.name if interface else ""
    extension, kind = router.hooks.by_message_code.get((unknown.type, unknown.flags), (None, None))
    if not (extension and kind and kind.matches(unknown)):
        context.drop("unknown-type", name, sender, f"PIM type {unknown.type}")
        return
    try:
        message = kind.decode(unknown)
    except DecodeError as error:
        context.drop(error.reason, name, sender, str(error))
        return
    # The group whose boundaries the core must check, if there is one.
    group = None if extension.checks_boundaries else getattr(message, "group", None)
    peer = Peer(interface, sender) if interface else None
    runs_extension = peer is not None and peer.offers(extension.capability)
    if interface and group and not interface.admits(group):
        context.drop("boundary", name, sender, message.name)
    elif runs_extension or extension.accepts_remote_senders:
        context.received[message.name] += 1
        extension.receive_message(message, Sender(sender, peer if runs_extension else None))
    else:
        context.drop("extension-not-offered", name, sender, message.name)
