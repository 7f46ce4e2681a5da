"""Limits on the routes that one sender or one interface can create.

These limits prevent a single sender from using all of `limits.routes` (RFC 7761 6.4). A share is
the part of that total which one sender or interface may use. A route counts against the sender that
caused it, and against that sender's interface, for as long as the route exists.

A sender is a neighbour, or a DR that sends Registers. A host can forge its address, so all the
members on an interface count as one sender, and all the data packets on it count as another.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

from pimd.config.model import Config
from pimd.core.context import Context
from pimd.wire.address import Address, format_address

if TYPE_CHECKING:
    from pimd.core.interfaces import Interface

REGISTERS = ""  # in place of an interface's name: all Registers together have one such share
MEMBERS, DATA = -1, -2  # in place of a sender's address


class InterfaceShare:
    """The number of routes that all the senders on one interface have caused."""

    __slots__ = ("name", "senders", "used")

    def __init__(self, name: str) -> None:
        self.name = name
        self.used = 0
        self.senders: dict[Address, Share] = {}  # those that have routes


class Share:
    """The number of routes that one sender has caused, and the limits that apply to it."""

    __slots__ = ("config", "interface", "most", "most_on_interface", "sender", "used")

    def __init__(self, interface: InterfaceShare, sender: Address) -> None:
        self.interface = interface
        self.sender = sender
        self.config: Config | None = None  # that the two limits were read from
        self.used = self.most = self.most_on_interface = 0

    def has_room(self) -> bool:
        """Whether both the sender and its interface may cause another route."""
        return self.used < self.most and self.interface.used < self.most_on_interface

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
        interface = self._interfaces.get(name)
        if interface is None:
            interface = self._interfaces[name] = InterfaceShare(name)
        share = interface.senders.get(sender) or Share(interface, sender)
        if share.config is not (config := self._context.config):
            share.config = config
            share.most_on_interface = self._max_routes(name) or config.limits.routes_per_interface
            share.most = config.limits.routes_per_sender
        return share

    def _max_routes(self, name: str) -> int | None:
        config = self._context.config.interfaces.get(name)
        return config.max_routes if config else None

    def cause(self, share: Share) -> tuple[str, str]:
        """The drop reason for a full share, and an explanation in words."""
        name, used = share.interface.name, share.interface.used
        if used >= share.most_on_interface:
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
