"""Which senders of unicast PIM are believed on which interface (RFC 7761 6.2).

Anyone can write any source address, so the address has to fit the interface that the packet came
by. Where PIM routers may be, every remote address fits, because routes can be asymmetric. On a
passive interface an address fits only if the routes or the configuration show a router there.
docs/security.md has the same rules as a table.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

from pimd.core.interfaces import Interface
from pimd.wire import ip, pim
from pimd.wire.address import Address, Prefix, is_unicast

if TYPE_CHECKING:
    from pimd.core.router import Router

ADVICE = "if a router on this link has sent or forwarded it, add it to the interface's neighbors"


def refusal(
    router: Router, interface: Interface, sender: Address, message: pim.Message
) -> str | None:
    """The reason to drop a unicast message, or None if its sender is believed."""
    config = interface.config
    if config.neighbors is None and not config.passive:
        return None
    if interface.on_link(sender) or interface.neighbors.get(sender):
        if config.neighbors is not None:
            return None if _is_allowed(interface, sender) else "neighbor-filter"
        known = _is_named(router, sender, message)
        known = known or sender in _gateways(router, interface, _subject(message))
        return None if known else "not-a-router"
    if _has_routers(router, interface) or _gateways(router, interface, sender):
        return None
    return None if _gateways(router, interface, _subject(message)) else "wrong-interface"


def _is_allowed(interface: Interface, sender: Address) -> bool:
    """A neighbour may also send from the other addresses that its Hello lists."""
    return interface.may_be_neighbor(sender) or interface.neighbors.owner(sender) is not None


def _is_named(router: Router, sender: Address, message: pim.Message) -> bool:
    """Whether this very address is known as an RP, a peer, or an entry of the message's filter."""
    config = router.context.config
    if sender in router.interfaces.other_routers:
        return True
    if isinstance(message, pim.Register) and Prefix.of(sender) in (config.register.senders or ()):
        return True
    if isinstance(message, pim.CandidateRp) and config.candidate_bsr:
        return Prefix.of(sender) in (config.candidate_bsr.candidate_rps or ())
    return router.tib.rp_set.has_rp(sender)


def _has_routers(router: Router, interface: Interface) -> bool:
    config = interface.config
    if config.passive:
        return bool(config.neighbors) or router.interfaces.has_other_routers(interface)
    return len(interface.neighbors) > 0 or (bool(config.neighbors) and not config.require_hello)


def _subject(message: pim.Message) -> Address | None:
    """The source of a Register, or the RP of an advertisement. It lies where the sender does."""
    if isinstance(message, pim.Register):
        return ip.addresses(message.packet)[0]
    return message.address if isinstance(message, pim.CandidateRp) else None


def _gateways(
    router: Router, interface: Interface, address: Address | None
) -> list[Address | None]:
    """The next hops on this interface toward a remote address. A tunnel's next hop is None."""
    if address is None or not is_unicast(address):
        return []
    if interface.on_link(address) or router.interfaces.owns(address):
        return []
    route = router.rpf.route(address)
    hops = route.next_hops if route else ()
    return [hop.gateway for hop in hops if hop.interface == interface.index]
