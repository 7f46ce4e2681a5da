"""Quotas: limits on the routes that one sender or one interface can create.

A route is one (*,G) or (S,G) state. The quotas prevent a single sender from using all of
`limits.routes` (RFC 7761 6.4).

A sender here is whoever causes state, and need not be the source S. It is a neighbour, or a DR that
sends Registers. A host can forge its address, so all the members on an interface count as one
sender, and all the data packets on it count as another.

While a route exists, it counts against the quota of the sender that caused it, and against the
quota of that sender's interface.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

from pimd.config.model import Config
from pimd.core.context import Context
from pimd.wire.address import ANY, Address, format_address

if TYPE_CHECKING:
    from pimd.core.interfaces import Interface

# Registers can arrive on any interface, so together they count as one interface with this name.
REGISTERS = ""
# In place of a sender's address, these stand for all members, or all data packets, on an interface.
MEMBERS, DATA = -1, -2


class InterfaceQuota:
    """Counts in `used` the routes that all the senders on one interface have caused."""

    __slots__ = ("name", "senders", "used")

    def __init__(self, name: str) -> None:
        self.name = name
        self.used = 0
        self.senders: dict[Address, Quota] = {}  # only the senders that have routes


class Quota:
    """One sender's quota of routes: its limits, and how many routes it has caused."""

    __slots__ = ("config", "interface", "interface_limit", "sender", "sender_limit", "used")

    def __init__(self, interface: InterfaceQuota, sender: Address) -> None:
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


class Quotas:
    """All the quotas of a router.

    Callers look a quota up each time that they need it, because the lookup applies the current
    configuration.
    """

    def __init__(self, context: Context) -> None:
        self._context = context
        self._interfaces: dict[str, InterfaceQuota] = {}

    def of_neighbor(self, interface: Interface, address: Address) -> Quota:
        return self._quota(interface.name, address)

    def of_members(self, interface: Interface) -> Quota:
        return self._quota(interface.name, MEMBERS)

    def of_data(self, interface: Interface) -> Quota:
        return self._quota(interface.name, DATA)

    def of_registers(self, dr: Address) -> Quota:
        return self._quota(REGISTERS, dr)

    def refuse(self, quota: Quota, group: Address) -> None:
        """Count and log a route that was refused because a quota is full."""
        reason, why = self.cause(quota)
        why = f"{format_address(group)}: {why}"
        sender = ANY if quota.sender in (MEMBERS, DATA) else quota.sender
        self._context.drop(reason, quota.interface.name, sender, why)

    def describe_exhausted(self) -> Iterator[str]:
        """Describe each full quota in words, for `pimd explain`."""
        quotas = [
            self._quota(name, sender)
            for name, interface in self._interfaces.items()
            for sender in interface.senders
        ]
        causes = (self.cause(quota) for quota in quotas if not quota.has_room())
        yield from dict.fromkeys(text for _, text in causes)  # each text only once

    def _quota(self, name: str, sender: Address) -> Quota:
        """Find or create a sender's quota, and update its limits after a reload."""
        interface = self._interfaces.get(name)
        if interface is None:
            interface = self._interfaces[name] = InterfaceQuota(name)
        quota = interface.senders.get(sender) or Quota(interface, sender)
        if quota.config is not (config := self._context.config):
            quota.config = config
            # `routes_per_interface` and `routes_per_sender` are the settings `interface_routes` and
            # `sender_routes`, or defaults that are derived from `limits.routes`.
            quota.interface_limit = self._max_routes(name) or config.limits.routes_per_interface
            quota.sender_limit = config.limits.routes_per_sender
        return quota

    def _max_routes(self, name: str) -> int | None:
        """The interface's own setting `max_routes`, which replaces `limits.interface_routes`."""
        config = self._context.config.interfaces.get(name)
        return config.max_routes if config else None

    def cause(self, quota: Quota) -> tuple[str, str]:
        """The drop reason for a full quota, and an explanation in words."""
        name, used = quota.interface.name, quota.interface.used
        if used >= quota.interface_limit:
            who = f"{name} has" if name else "Registers have"
            key = "its max_routes" if self._max_routes(name) else "limits.interface_routes"
            return "interface-route-limit", f"{who} caused {used} routes; raise {key}"
        if quota.sender == MEMBERS:
            who = f"the members on {name} have"
        elif quota.sender == DATA:
            who = f"data packets on {name} have"
        elif name:
            who = f"{format_address(quota.sender)} on {name} has"
        else:
            who = f"the Registers of {format_address(quota.sender)} have"
        return "sender-route-limit", f"{who} caused {quota.used} routes; raise limits.sender_routes"
