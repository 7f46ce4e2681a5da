"""Applies the firewall to the packets that a DR puts into Registers (RFC 7761 4.4.1).

A packet is registered only if netfilter's forward chain would allow forwarding it toward the RP.
"""

from typing import Protocol, runtime_checkable

from pimd.core.context import Context
from pimd.core.io import Rib, Send
from pimd.wire import ip, pim
from pimd.wire.address import IPV4, Address, format_address

# The header of a Register (RFC 7761 4.9.3).
_REGISTER = b"\x21"  # the first byte: version 2, type 1
_NULL_REGISTER_BIT = 0x40  # in byte 4
_HEADER_SIZE = 8


@runtime_checkable
class Firewalled(Protocol):
    """A forwarding plane whose packets pass through netfilter's forward chain."""

    def source_toward(self, packet: bytes, oif: int) -> Address | None:
        """Return a packet's source address after any NAT on `oif`, or None if it is dropped."""


def is_forbidden(plane: object, send: Send, rib: Rib, context: Context) -> bool:
    """Return whether a message is a Register that the firewall forbids, and log the reason.

    If source NAT would change the packet, the Register is allowed, but a warning is logged. `send`
    is the message that the core wants to send, and `rib` looks up the unicast route to an address.
    """
    if send.protocol != pim.PROTOCOL or send.payload[:1] != _REGISTER:
        return False
    if send.payload[4] & _NULL_REGISTER_BIT or not isinstance(plane, Firewalled):
        return False
    route = rib(send.destination)
    if not (route and route.next_hops):
        return False
    packet = send.payload[_HEADER_SIZE:]
    source, group = ip.addresses(packet)
    source_after_nat = plane.source_toward(packet, route.next_hops[0].interface)
    if source_after_nat == source:
        return False
    flow = f"{format_address(group)} from {format_address(source)}"
    if source_after_nat is None:
        why = f"the firewall does not forward {flow} toward the RP, so it is not registered"
        context.drop("firewall", why=why)
        return True
    program = "iptables" if context.family is IPV4 else "ip6tables"
    why = (
        f"source NAT toward the RP turns {flow} into a flow from "
        f"{format_address(source_after_nat)}, so it goes there only in Registers, which is slow; "
        "exempt multicast from the NAT rule, as with "
        f"{program} -t nat -I POSTROUTING -d {context.family.multicast} -j ACCEPT"
    )
    context.warn("source-translated", "source-nat", why=why)
    return False
