"""The PIM routers on one link, and what follows from their Hellos (RFC 7761 4.3.2 to 4.3.4)."""

from __future__ import annotations

from collections.abc import Iterator
from math import inf
from typing import TYPE_CHECKING

from msgspec.structs import replace

from pimd.core.context import Context
from pimd.wire import pim
from pimd.wire.address import Address, format_address

if TYPE_CHECKING:
    from pimd.core.interfaces import Interface

MAX_OPTIONS = 32  # kept of a Hello's options, beyond those of RFC 7761
MAX_OPTION_BYTES = 8192  # in all of those
DEFAULT_HOLDTIME = 105
DEFAULT_PROPAGATION_DELAY = 0.5
DEFAULT_OVERRIDE_INTERVAL = 2.5


def lifetime(holdtime: int) -> float:
    """A holdtime from the wire, in seconds."""
    return inf if holdtime == pim.FOREVER else holdtime


class Neighbor:
    def __init__(self, context: Context, interface: Interface, address: Address) -> None:
        self.interface = interface
        self.address = address
        self.hello = pim.Hello()  # the last one heard
        self.addresses_refused = 0  # of that Hello, by limits.secondary_addresses
        self.since = context.now()
        self.liveness = context.timers.timer(lambda: interface.neighbors.remove(self, "timed out"))

    def offers(self, capability: int) -> bool:
        return bool(
            int.from_bytes(dict(self.hello.options).get(pim.CAPABILITIES, b"")) & capability
        )


class Neighbors:
    def __init__(self, context: Context, interface: Interface) -> None:
        self._context = context
        self._interface = interface
        self._by_primary: dict[Address, Neighbor] = {}
        self._by_secondary: dict[Address, Neighbor] = {}
        self.dr = interface.address
        self.propagation_delay = DEFAULT_PROPAGATION_DELAY  # Effective_Propagation_Delay(I)
        self.override_interval = DEFAULT_OVERRIDE_INTERVAL  # Effective_Override_Interval(I)
        self.suppression = True  # Suppression_Enabled(I)
        self._agree_on_delays()

    def __len__(self) -> int:
        return len(self._by_primary)

    def __iter__(self) -> Iterator[Neighbor]:
        return iter(list(self._by_primary.values()))

    def get(self, primary: Address) -> Neighbor | None:
        return self._by_primary.get(primary)

    def owner(self, address: Address) -> Neighbor | None:
        """NBR(I, A): the neighbour that has this address, as its primary or not."""
        return self._by_primary.get(address) or self._by_secondary.get(address)

    def heard(self, sender: Address, hello: pim.Hello) -> None:
        context, interface = self._context, self._interface
        neighbor = self._by_primary.get(sender)
        if hello.holdtime == 0:
            if neighbor:
                self.remove(neighbor, "said goodbye")
            return
        new = neighbor is None
        if neighbor is None:
            if len(self) >= context.config.limits.neighbors:
                context.drop("neighbor-limit", interface.name, sender, "raise limits.neighbors")
                return
            neighbor = self._by_primary[sender] = Neighbor(context, interface, sender)
        neighbor.liveness.start(lifetime(hello.holdtime or DEFAULT_HOLDTIME))
        hello = self._within_limits(neighbor, hello)
        if not new and hello == neighbor.hello:
            return
        restarted = not new and hello.generation_id != neighbor.hello.generation_id
        self._forget_secondaries(neighbor)
        neighbor.hello = hello
        self._learn_secondaries(neighbor)
        self.review()
        if new or restarted:
            neighbor.since = context.now()
            self._tell("neighbor-up" if new else "neighbor-restarted", neighbor)
            interface.hellos.greet()
            interface.listener.neighbor_up(neighbor, restarted)
        else:
            interface.listener.neighbor_changed(neighbor)

    def remove(self, neighbor: Neighbor, why: str) -> None:
        neighbor.liveness.stop()
        del self._by_primary[neighbor.address]
        self._forget_secondaries(neighbor)
        self._tell("neighbor-down", neighbor, why=why)
        self.review()
        self._interface.listener.neighbor_down(neighbor)

    def review(self) -> None:
        """Work out again all that depends on the neighbours and on our own settings."""
        self._agree_on_delays()
        interface = self._interface
        dr = self.elect()
        if dr != self.dr:
            self.dr = dr
            self._context.event("dr", "info", interface=interface.name, dr=format_address(dr))
            interface.listener.dr_changed(interface)

    def elect(self, without: Neighbor | None = None) -> Address:
        """RFC 7761 4.3.2: priorities count only if every router gives one."""
        priorities = {n.address: n.hello.dr_priority for n in self if n is not without}
        priorities[self._interface.address] = self._interface.config.dr_priority
        if None in priorities.values():
            return max(priorities)
        return max(priorities, key=lambda address: (priorities[address], address))

    def _within_limits(self, neighbor: Neighbor, hello: pim.Hello) -> pim.Hello:
        """The part of a Hello that is kept. One that came in fragments can hold 64 KB."""
        context, name = self._context, self._interface.name
        most = context.config.limits.secondary_addresses
        neighbor.addresses_refused = max(0, len(hello.addresses) - most)
        if neighbor.addresses_refused:
            why = "raise limits.secondary_addresses"
            context.drop("address-limit", name, neighbor.address, why)
            hello = replace(hello, addresses=hello.addresses[:most])
        options = hello.options[:MAX_OPTIONS]
        while sum(len(value) for _, value in options) > MAX_OPTION_BYTES:
            options = options[:-1]
        if options != hello.options:
            why = f"only the first {len(options)} unknown options of a Hello are kept"
            context.drop("option-limit", name, neighbor.address, why)
            hello = replace(hello, options=options)
        return hello

    def _agree_on_delays(self) -> None:
        """RFC 7761 4.3.3: the largest delays hold, if every router gives its own."""
        delays = [n.hello.lan_prune_delay for n in self if n.hello.lan_prune_delay]
        if len(delays) < len(self):
            self.propagation_delay = DEFAULT_PROPAGATION_DELAY
            self.override_interval = DEFAULT_OVERRIDE_INTERVAL
            self.suppression = True
            return
        own = self._context.config.timers
        self.propagation_delay = max(
            [own.propagation_delay, *(d.propagation_delay_ms / 1000 for d in delays)]
        )
        self.override_interval = max(
            [own.override_interval, *(d.override_interval_ms / 1000 for d in delays)]
        )
        self.suppression = not all(d.tracking for d in delays)

    def _learn_secondaries(self, neighbor: Neighbor) -> None:
        """RFC 7761 4.3.4: of two claims to one address, the later holds."""
        for address in neighbor.hello.addresses:
            if self._by_secondary.get(address, neighbor) is not neighbor:
                self._context.warn(
                    "address-conflict",
                    "two neighbours claim one secondary address",
                    interface=self._interface.name,
                    address=format_address(address),
                )
            self._by_secondary[address] = neighbor

    def _forget_secondaries(self, neighbor: Neighbor) -> None:
        for address in neighbor.hello.addresses:
            if self._by_secondary.get(address) is neighbor:
                del self._by_secondary[address]

    def _tell(self, event: str, neighbor: Neighbor, **fields: str) -> None:
        address = format_address(neighbor.address)
        self._context.event(
            event, "info", interface=self._interface.name, neighbor=address, **fields
        )
