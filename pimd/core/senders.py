"""Checks the source address of a unicast PIM message against its incoming interface (RFC 7761 6.2).

A source address can be forged, so it must be plausible for the interface on which the packet
arrived. On an interface that may have PIM routers, every remote address is plausible, because
routes can be asymmetric. On a passive interface, an address is plausible only if the routes or the
configuration show that a router is there. docs/security.md has the same rules as a table.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

from pimd.core.interfaces import Interface
from pimd.wire import ip, pim
from pimd.wire.address import Address, Prefix, is_unicast

if TYPE_CHECKING:
    from pimd.core.router import Router

# This is added to the warning about a dropped message. "neighbors" is a setting of the interface.
ADVICE = "if a router on this link has sent or forwarded it, add it to the interface's neighbors"


def drop_reason(
    router: Router, interface: Interface, sender: Address, message: pim.Message
) -> str | None:
    """Return the reason to drop a unicast message, or None if its sender is accepted."""
    config = interface.config
    if config.neighbors is None and not config.passive:
        return None  # any router may be on this link
    if interface.on_link(sender) or interface.neighbors.get(sender):
        # The sender is on the link. No router has forwarded the message, so the sender must be one.
        if config.neighbors is not None:
            return None if _is_allowed(interface, sender) else "neighbor-filter"
        is_router = _is_known_router(router, sender, message)
        is_router = is_router or sender in _gateways(router, interface, _source_or_rp(message))
        return None if is_router else "not-a-router"
    # The sender is remote, so a router on the link must have forwarded the message.
    if _has_routers(router, interface) or _gateways(router, interface, sender):
        return None
    return None if _gateways(router, interface, _source_or_rp(message)) else "wrong-interface"


def _is_allowed(interface: Interface, sender: Address) -> bool:
    """Whether the setting `neighbors` allows the sender, or a neighbour's Hello lists it."""
    return interface.may_be_neighbor(sender) or interface.neighbors.owner(sender) is not None


def _is_known_router(router: Router, sender: Address, message: pim.Message) -> bool:
    """Whether the sender is known to be a router.

    That is the case for an RP, and for a router that an extension knows without Hellos. It is
    also the case if the setting that filters this message type (`register.senders` or
    `candidate_bsr.candidate_rps`) lists the sender as a single address (a /32 in IPv4).
    """
    config = router.context.config
    if sender in router.interfaces.other_routers:
        return True
    if isinstance(message, pim.Register) and Prefix.of(sender) in (config.register.senders or ()):
        return True
    if isinstance(message, pim.RegisterStop) and router.tib.rp_set.lookup(message.group) == sender:
        return True  # an embedded RP is not in the RP-Set
    if isinstance(message, pim.CandidateRp) and config.candidate_bsr:
        return Prefix.of(sender) in (config.candidate_bsr.candidate_rps or ())
    return router.tib.rp_set.has_rp(sender)


def _has_routers(router: Router, interface: Interface) -> bool:
    """Whether the link has a router, according to its neighbours or the configuration."""
    config = interface.config
    if config.passive:
        return bool(config.neighbors) or router.interfaces.has_other_routers(interface)
    return len(interface.neighbors) > 0 or (bool(config.neighbors) and not config.require_hello)


def _source_or_rp(message: pim.Message) -> Address | None:
    """Return the multicast source of a Register, or the RP of a Candidate-RP-Advertisement.

    The message's sender is the source's DR or the RP itself, so it is close to that address. If the
    route to that address leaves by the incoming interface, the sender is plausible there too.
    """
    if isinstance(message, pim.Register):
        return ip.addresses(message.packet)[0]
    return message.address if isinstance(message, pim.CandidateRp) else None


def _gateways(
    router: Router, interface: Interface, address: Address | None
) -> list[Address | None]:
    """Return the next hops on this interface toward an address, or [] if it is not remote.

    A route without a gateway, as through a tunnel, has the next hop None.
    """
    if address is None or not is_unicast(address):
        return []
    if interface.on_link(address) or router.interfaces.owns(address):
        return []
    route = router.rpf.route(address)
    hops = route.next_hops if route else ()
    return [hop.gateway for hop in hops if hop.interface == interface.index]
