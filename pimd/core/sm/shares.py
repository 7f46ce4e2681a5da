"""Limits on the routes that one sender or one interface can create.

A sender here is whoever causes state, and need not be the source S. It is a neighbour, or a DR that
sends Registers. A host can forge its address, so all the members on an interface count as one
sender, and all the data packets on it count as another.

The limits prevent a single sender from using all of `limits.routes` (RFC 7761 6.4). A route is one
(*,G) or (S,G) state. A share is a quota: the number of routes that one sender or interface may
cause, with a count of those in use. It has nothing to do with the shared tree. While a route
exists, it counts against the sender that caused it and against that sender's interface.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

from pimd.config.model import Config
from pimd.core.context import Context
from pimd.wire.address import Address, format_address

if TYPE_CHECKING:
    from pimd.core.interfaces import Interface

# Registers can arrive on any interface, so together they count as one interface with this name.
REGISTERS = ""
# The sender "addresses" that stand for all the members, and all the data packets, of an interface.
MEMBERS, DATA = -1, -2


class InterfaceShare:
    """The number of routes that all the senders on one interface have caused."""

    __slots__ = ("name", "senders", "used")

    def __init__(self, name: str) -> None:
        self.name = name
        self.used = 0
        self.senders: dict[Address, Share] = {}  # only the senders that have routes


class Share:
    """One sender's quota of routes: its limits, and how many routes it has caused."""

    __slots__ = ("config", "interface", "interface_limit", "sender", "sender_limit", "used")

    def __init__(self, interface: InterfaceShare, sender: Address) -> None:
        self.interface = interface
        self.sender = sender
        self.config: Config | None = None  # the configuration that the limits were read from
        self.used = self.sender_limit = self.interface_limit = 0

    def has_room(self) -> bool:
        """Whether both the sender and its interface may cause another route."""
        return self.used < self.sender_limit and self.interface.used < self.interface_limit

    def take(self) -> None:
        """Count a new route."""
        if not self.used:
            self.interface.senders[self.sender] = self
        self.used += 1
        self.interface.used += 1

    def release(self) -> None:
        """Stop counting a deleted route."""
        self.used -= 1
        self.interface.used -= 1
        if not self.used:
            self.interface.senders.pop(self.sender, None)


class Shares:
    """All the shares of a router.

    Callers look a share up each time that they need it, because the lookup applies the current
    configuration.
    """

    def __init__(self, context: Context) -> None:
        self._context = context
        self._interfaces: dict[str, InterfaceShare] = {}

    def of_neighbor(self, interface: Interface, address: Address) -> Share:
        return self._share(interface.name, address)

    def of_members(self, interface: Interface) -> Share:
        return self._share(interface.name, MEMBERS)

    def of_data(self, interface: Interface) -> Share:
        return self._share(interface.name, DATA)

    def of_registers(self, dr: Address) -> Share:
        return self._share(REGISTERS, dr)

    def refuse(self, share: Share, group: Address) -> None:
        """Count and log a route that was refused because a share is full."""
        reason, why = self.cause(share)
        why = f"{format_address(group)}: {why}"
        # MEMBERS and DATA are negative and are not addresses, so 0 is passed for them.
        self._context.drop(reason, share.interface.name, max(share.sender, 0), why)

    def full(self) -> Iterator[str]:
        """Describe each full share in words, for `explain`."""
        shares = [
            self._share(name, sender)
            for name, interface in self._interfaces.items()
            for sender in interface.senders
        ]
        yield from dict.fromkeys(self.cause(s)[1] for s in shares if not s.has_room())

    def _share(self, name: str, sender: Address) -> Share:
        """Find or create a sender's share, and update its limits after a reload."""
        interface = self._interfaces.get(name)
        if interface is None:
            interface = self._interfaces[name] = InterfaceShare(name)
        share = interface.senders.get(sender) or Share(interface, sender)
        if share.config is not (config := self._context.config):
            share.config = config
            # `routes_per_interface` and `routes_per_sender` are the settings `interface_routes` and
            # `sender_routes`, or defaults that are derived from `limits.routes`.
            share.interface_limit = self._max_routes(name) or config.limits.routes_per_interface
            share.sender_limit = config.limits.routes_per_sender
        return share

    def _max_routes(self, name: str) -> int | None:
        config = self._context.config.interfaces.get(name)
        return config.max_routes if config else None

    def cause(self, share: Share) -> tuple[str, str]:
        """The drop reason for a full share, and an explanation in words."""
        name, used = share.interface.name, share.interface.used
        if used >= share.interface_limit:
            who = f"{name} has" if name else "Registers have"
            key = "its max_routes" if self._max_routes(name) else "limits.interface_routes"
            return "interface-route-limit", f"{who} caused {used} routes; raise {key}"
        if share.sender == MEMBERS:
            who = f"the members on {name} have"
        elif share.sender == DATA:
            who = f"data packets on {name} have"
        elif name:
            who = f"{format_address(share.sender)} on {name} has"
        else:
            who = f"the Registers of {format_address(share.sender)} have"
        return "sender-route-limit", f"{who} caused {share.used} routes; raise limits.sender_routes"
