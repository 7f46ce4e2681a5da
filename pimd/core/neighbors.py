"""The PIM neighbours on one link, the DR election and the LAN delays (RFC 7761 4.3.2 to 4.3.4)."""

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

# How many unknown Hello options are stored for a neighbour, and their total size. An option is
# unknown if RFC 7761 does not define it.
MAX_OPTIONS = 32
MAX_OPTION_BYTES = 8192
MAX_DR_PRIORITY = 0xFFFFFFFF
# The defaults of RFC 7761 4.11, in seconds.
DEFAULT_HOLDTIME = 105
DEFAULT_PROPAGATION_DELAY = 0.5
DEFAULT_OVERRIDE_INTERVAL = 2.5


def lifetime(holdtime: int) -> float:
    """Convert a message's holdtime to seconds. The largest value, 0xFFFF, means infinity."""
    return inf if holdtime == pim.FOREVER else holdtime


def dr_is_better(
    a: tuple[Address, int | None], b: tuple[Address, int | None], use_priority: bool
) -> bool:
    """dr_is_better(a,b,I) of RFC 7761 4.3.2, for two pairs of an address and a DR priority.

    The higher priority wins, and then the higher address. `use_priority` is false if any router on
    the link announces no priority.
    """
    (a_address, a_priority), (b_address, b_priority) = a, b
    if use_priority and a_priority != b_priority:
        return (a_priority or 0) > (b_priority or 0)
    return a_address > b_address


def _best_candidate(priorities: dict[Address, int | None]) -> Address:
    """The address that wins a DR election among these addresses and DR priorities."""
    use_priority = None not in priorities.values()
    best, *others = priorities.items()
    for candidate in others:
        if dr_is_better(candidate, best, use_priority):
            best = candidate
    return best[0]


class Neighbor:
    """A router that sends Hellos on the link. `liveness` is its Neighbor Liveness Timer."""

    def __init__(self, context: Context, interface: Interface, address: Address) -> None:
        self.interface = interface
        self.address = address
        self.hello = pim.Hello()  # the last one received
        self.addresses_refused = 0  # how many of its addresses exceed limits.secondary_addresses
        self.since = context.now()  # when it appeared or last restarted
        self.liveness = context.timers.timer(lambda: interface.neighbors.remove(self, "timed out"))

    def offers(self, capability: int) -> bool:
        """Whether the neighbour's Hello has this bit set in pimd's Capabilities option.

        `capability` is a bit mask. Each bit says that the neighbour runs one extension.
        """
        option = dict(self.hello.options).get(pim.CAPABILITIES, b"")
        return bool(int.from_bytes(option) & capability)


class Neighbors:
    """The neighbours on one interface, and the values that their Hellos determine.

    These attributes hold the current values of the macros of RFC 7761 4.3.2 and 4.3.3:

    - `dr` is DR(I), the address of the Designated Router.
    - `effective_propagation_delay` is Effective_Propagation_Delay(I), and
      `effective_override_interval` is Effective_Override_Interval(I). Each is the largest value on
      the link if lan_delay_enabled(I), and otherwise the default.
    - `suppression_enabled` is Suppression_Enabled(I). It is false only if lan_delay_enabled(I) and
      every neighbour sets the T bit, which offers to disable Join suppression.

    On a link with several subnets, we also send Hellos from `Interface.extra_addresses`. Their DR
    priority is `extra_dr_priority`, which repeats the result of the election for the primary
    address: it is the configured priority plus 1 if we have won, and 0 if we have lost. So a router
    that receives only the Hellos of an extra address still elects the same DR.
    """

    def __init__(self, context: Context, interface: Interface) -> None:
        self._context = context
        self._interface = interface
        self._by_primary: dict[Address, Neighbor] = {}
        self._by_secondary: dict[Address, Neighbor] = {}
        self.dr = interface.address
        self.extra_dr_priority = 0
        self.effective_propagation_delay = DEFAULT_PROPAGATION_DELAY
        self.effective_override_interval = DEFAULT_OVERRIDE_INTERVAL
        self.suppression_enabled = True
        self._update_lan_delays()

    def __len__(self) -> int:
        return len(self._by_primary)

    def __iter__(self) -> Iterator[Neighbor]:
        return iter(list(self._by_primary.values()))

    def get(self, primary: Address) -> Neighbor | None:
        """The neighbour that sends Hellos from this address."""
        return self._by_primary.get(primary)

    def owner(self, address: Address) -> Neighbor | None:
        """The neighbour that has this address, as its primary or as a secondary address."""
        return self._by_primary.get(address) or self._by_secondary.get(address)

    def nbr(self, address: Address) -> Neighbor | None:
        """NBR(I,A) of RFC 7761 4.1.5: the neighbour to send Joins to when A is the next hop.

        This is the neighbour that has the address. If that router sends Hellos from several
        addresses, the result is the `Neighbor` of its primary address, provided that we receive
        the Hellos from the primary address.
        """
        neighbor = self.owner(address)
        return self._by_secondary[address] if self.is_extra_address(address) else neighbor

    def is_extra_address(self, address: Address) -> bool:
        """Whether this is a second address from which a known neighbour sends Hellos.

        That is the case if the Hello from the primary address lists this address, and both Hellos
        have the same Generation ID. `Interface.choose_extra_addresses` is the sending side.
        """
        sender, owner = self._by_primary.get(address), self._by_secondary.get(address)
        # The Hello from an extra address has no Address List.
        if sender is None or owner is None or sender.hello.addresses:
            return False
        return sender.hello.generation_id == owner.hello.generation_id

    def routers(self) -> list[Neighbor]:
        """The neighbours, with each router counted once: its extra addresses are left out."""
        return [neighbor for neighbor in self if not self.is_extra_address(neighbor.address)]

    def lan_delay_enabled(self) -> bool:
        """lan_delay_enabled(I) of RFC 7761 4.3.3: whether all neighbours send LAN Prune Delay."""
        return all(neighbor.hello.lan_prune_delay for neighbor in self)

    def receive_hello(self, sender: Address, hello: pim.Hello) -> None:
        """Handle a received Hello: create, refresh or remove the neighbour."""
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
        self.rerun_dr_election()
        if new or restarted:
            neighbor.since = context.now()
            self._emit_event("neighbor-up" if new else "neighbor-restarted", neighbor)
            interface.hellos.trigger()
            interface.listener.neighbor_up(neighbor, restarted)
        else:
            interface.listener.neighbor_changed(neighbor)

    def remove(self, neighbor: Neighbor, why: str) -> None:
        """Delete a neighbour. `why` goes into the `neighbor-down` event."""
        neighbor.liveness.stop()
        del self._by_primary[neighbor.address]
        self._forget_secondaries(neighbor)
        self._emit_event("neighbor-down", neighbor, why=why)
        self.rerun_dr_election()
        self._interface.hellos.refresh_extra()
        self._interface.listener.neighbor_down(neighbor)

    def rerun_dr_election(self) -> None:
        """Elect the DR again. Also recompute the LAN's delays and our extra addresses."""
        self._update_lan_delays()
        interface = self._interface
        interface.choose_extra_addresses()
        dr = self.elect()
        self.extra_dr_priority = 0
        if dr == interface.address:
            self.extra_dr_priority = min(interface.config.dr_priority + 1, MAX_DR_PRIORITY)
        elif interface.extra_addresses:
            # The other routers also count our extra addresses, which announce priority 0.
            candidates = {n.address: n.hello.dr_priority for n in self}
            dr = _best_candidate(candidates | dict.fromkeys(interface.extra_addresses, 0))
        if dr != self.dr:
            self.dr = dr
            self._context.event("dr", "info", interface=interface.name, dr=format_address(dr))
            interface.listener.dr_changed(interface)

    def elect(self, without: Neighbor | None = None) -> Address:
        """Return the DR's address (RFC 7761 4.3.2), as if the neighbour `without` were absent."""
        priorities = {n.address: n.hello.dr_priority for n in self if n is not without}
        priorities[self._interface.address] = self._interface.config.dr_priority
        return _best_candidate(priorities)

    def _within_limits(self, neighbor: Neighbor, hello: pim.Hello) -> pim.Hello:
        """Return the Hello without the addresses and options that exceed the limits.

        With IP fragmentation, a Hello could otherwise take 64 KB of memory for each neighbour.
        """
        context, name = self._context, self._interface.name
        limit = context.config.limits.secondary_addresses
        neighbor.addresses_refused = max(0, len(hello.addresses) - limit)
        if neighbor.addresses_refused:
            why = "raise limits.secondary_addresses"
            context.drop("address-limit", name, neighbor.address, why)
            hello = replace(hello, addresses=hello.addresses[:limit])
        options = hello.options[:MAX_OPTIONS]
        while sum(len(value) for _, value in options) > MAX_OPTION_BYTES:
            options = options[:-1]
        if options != hello.options:
            why = f"only the first {len(options)} unknown options of a Hello are kept"
            context.drop("option-limit", name, neighbor.address, why)
            hello = replace(hello, options=options)
        return hello

    def _update_lan_delays(self) -> None:
        """Compute the three values of RFC 7761 4.3.3 that the class's docstring describes."""
        delays = [n.hello.lan_prune_delay for n in self if n.hello.lan_prune_delay]
        if not self.lan_delay_enabled():
            self.effective_propagation_delay = DEFAULT_PROPAGATION_DELAY
            self.effective_override_interval = DEFAULT_OVERRIDE_INTERVAL
            self.suppression_enabled = True
            return
        own = self._context.config.timers
        self.effective_propagation_delay = max(
            [own.propagation_delay, *(d.propagation_delay_ms / 1000 for d in delays)]
        )
        self.effective_override_interval = max(
            [own.override_interval, *(d.override_interval_ms / 1000 for d in delays)]
        )
        self.suppression_enabled = not all(d.tracking for d in delays)

    def _learn_secondaries(self, neighbor: Neighbor) -> None:
        """Record secondary addresses. If two neighbours list one, the later Hello wins (4.3.4)."""
        for address in neighbor.hello.addresses:
            if self._by_secondary.get(address, neighbor) is not neighbor:
                self._context.warn(
                    "address-conflict",
                    "two neighbours list the same secondary address",
                    interface=self._interface.name,
                    address=format_address(address),
                )
            self._by_secondary[address] = neighbor

    def _forget_secondaries(self, neighbor: Neighbor) -> None:
        for address in neighbor.hello.addresses:
            if self._by_secondary.get(address) is neighbor:
                del self._by_secondary[address]

    def _emit_event(self, event: str, neighbor: Neighbor, **fields: str) -> None:
        address = format_address(neighbor.address)
        self._context.event(
            event, "info", interface=self._interface.name, neighbor=address, **fields
        )
