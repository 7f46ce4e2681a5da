"""The interfaces that the router runs on.

An `Interface` exists while its device is configured, up and has an address. Its neighbours, its
Hellos and its IGMP live and die with it.
"""

from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple, Protocol

from pimd.config.model import InterfaceConfig
from pimd.core.context import Context
from pimd.core.extension import Outgoing
from pimd.core.hello import Hellos
from pimd.core.io import Attach, Detach, Link, LinkAddress
from pimd.core.members import Members
from pimd.core.membership import Membership
from pimd.core.neighbors import Neighbor, Neighbors
from pimd.wire import pim
from pimd.wire.address import ALL_PIM_ROUTERS, Address, format_address, passes


class Listener(Protocol):
    """The rest of the router, as its interfaces see it."""

    def interface_changed(self, interface: "Interface") -> None:
        """It has started, or has new addresses or settings."""

    def interface_stopped(self, interface: "Interface") -> None: ...
    def neighbor_up(self, neighbor: Neighbor, restarted: bool) -> None: ...
    def neighbor_changed(self, neighbor: Neighbor) -> None: ...
    def neighbor_down(self, neighbor: Neighbor) -> None: ...
    def dr_changed(self, interface: "Interface") -> None: ...
    def members_changed(self, interface: "Interface", group: Address, now: Membership) -> None: ...
    def hello_options(self, interface: "Interface") -> tuple[tuple[int, bytes], ...]: ...


class Interface:
    def __init__(
        self, context: Context, listener: Listener, link: Link, config: InterfaceConfig
    ) -> None:
        self._context = context
        self.listener = listener
        self.link = link
        self.config = config
        self.index = link.index
        self.name = link.name
        self.address = link.addresses[0].address
        self.running = True
        self.neighbors = Neighbors(context, self)
        self.hellos = Hellos(context, self)
        self.members = Members(context, self)

    @property
    def mtu(self) -> int:
        return self.link.mtu

    @property
    def i_am_dr(self) -> bool:
        return self.neighbors.dr == self.address

    def on_link(self, address: Address) -> bool:
        """Whether the address is in a subnet of this interface, its `subnets` included."""
        return any(own.subnet.covers(address) for own in self.link.addresses) or any(
            subnet.covers(address) for subnet in self.config.subnets
        )

    def in_one_subnet(self, one: Address, other: Address) -> bool:
        return any(
            own.subnet.covers(one) and own.subnet.covers(other) for own in self.link.addresses
        )

    def same_link(self, other: "Interface | None") -> bool:
        """Whether both are on one link, as a macvlan and its parent are."""
        return other is self or (other is not None and link_id(self.link) == link_id(other.link))

    def best_address(self, link: Link) -> Address:
        """The primary address for PIM: the first one in whose subnet the most neighbours are.

        A neighbour's rp_filter drops our messages if it has no route to their source.
        """
        return max(link.addresses, key=lambda own: sum(_reaches(n, own) for n in self.neighbors))[0]

    def check_subnet(self, neighbor: Neighbor) -> None:
        """Warn of a neighbour that shares a subnet with us, but not that of our primary address."""
        shared = [own.address for own in self.link.addresses if _reaches(neighbor, own)]
        if shared and self.address not in shared:
            self._context.warn(
                "neighbor-in-other-subnet",
                "the link has PIM routers in several subnets, and this one drops our messages if "
                "its rp_filter finds no route to our address; give it such a route",
                interface=self.name,
                neighbor=format_address(neighbor.address),
                address=format_address(self.address),
            )

    def admits(self, group: Address) -> bool:
        """False for a group whose boundary this interface is."""
        boundary = self.config.boundary
        return not boundary or not any(prefix.covers(group) for prefix in boundary)

    def may_be_neighbor(self, address: Address) -> bool:
        return passes(address, self.config.neighbors)

    def prune_pending_time(self) -> float:
        """RFC 7761 4.5.1: J/P_Override_Interval(I), if anyone is there to override a Prune."""
        neighbors = self.neighbors
        return neighbors.propagation_delay + neighbors.override_interval if self.shared else 0.0

    def override_delay(self) -> float:
        """t_override. With one neighbour there is no implosion of Joins to spread out."""
        limit = self.neighbors.override_interval
        return self._context.rng.uniform(0, limit) if self.shared else 0.0

    @property
    def shared(self) -> bool:
        return len(self.neighbors) > 1

    def send(self, message: pim.Message, destination: Address = ALL_PIM_ROUTERS) -> None:
        """Send a message to the routers on this link, after the Hello that they need first."""
        if self.running and not self.config.passive:
            self.hellos.introduce()
            self.transmit(message, destination)

    def transmit(self, message: pim.Message, destination: Address = ALL_PIM_ROUTERS) -> None:
        self._context.send_pim(Outgoing(message, destination, self.address, self))

    def start(self) -> None:
        if not self.config.passive:
            self.hellos.start()
        self.members.reconfigure()

    def change(self, link: Link, config: InterfaceConfig) -> None:
        """Take new addresses or settings, and keep all state that is still allowed."""
        address = self.best_address(link)
        anew = address != self.address or config.passive != self.config.passive
        if anew:
            self.hellos.stop(goodbye=True)
        self.link, self.config, self.address = link, config, address
        if anew and not config.passive:
            self.hellos.start()
            self.hellos.introduce()
        self.hellos.refresh()
        for neighbor in self.neighbors:
            if config.passive or not self.may_be_neighbor(neighbor.address):
                self.neighbors.remove(neighbor, "no longer allowed")
        self.neighbors.review()
        self.members.reconfigure()

    def stop(self, goodbye: bool) -> None:
        self.hellos.stop(goodbye)
        self.running = False
        self.members.stop()
        for neighbor in self.neighbors:
            self.neighbors.remove(neighbor, "interface down")


class Peer(NamedTuple):
    """A router that Joins can be sent to."""

    interface: Interface
    address: Address

    def send(self, message: pim.Message) -> None:
        """Send a message to this router alone, as most messages of extensions are sent."""
        self.interface.send(message, self.address)

    def offers(self, capability: int) -> bool:
        """Whether it is a PIM neighbour whose Hello has this bit in its Capabilities option."""
        neighbor = self.interface.neighbors.get(self.address)
        return neighbor is not None and (not capability or neighbor.offers(capability))


class Interfaces:
    """Matches the machine's devices with the configuration. Iterates over what runs."""

    def __init__(self, context: Context, listener: Listener) -> None:
        self._context = context
        self._listener = listener
        self.links: dict[int, Link] = {}
        # Routers that send no Hellos, but that an extension knows: the name of each one's
        # interface, or None for a remote router. Their unicast PIM passes a passive interface.
        self.other_routers: dict[Address, str | None] = {}
        self.shared_links = False  # whether there has been a macvlan or ipvlan
        self._running: dict[int, Interface] = {}
        self._addresses: Counter[Address] = Counter()

    def __iter__(self) -> Iterator[Interface]:
        return iter(list(self._running.values()))

    def get(self, index: int) -> Interface | None:
        return self._running.get(index)

    def name(self, index: int) -> str:
        link = self.links.get(index)
        return link.name if link else f"if{index}"

    @property
    def highest_address(self) -> Address:
        """The machine's highest address, by which other routers can tell it apart."""
        return max(self._addresses, default=0)

    @property
    def addresses(self) -> frozenset[Address]:
        """The addresses of all this machine's devices."""
        return frozenset(self._addresses)

    def has_other_routers(self, interface: Interface) -> bool:
        return interface.name in self.other_routers.values()

    def owns(self, address: Address) -> bool:
        """Whether any device of this machine has the address."""
        return self._addresses[address] > 0

    def update(self, index: int, link: Link | None) -> set[Address]:
        """A device has changed or gone. Returns the addresses that it gained or lost."""
        before = _addresses(self.links.get(index))
        after = _addresses(link)
        self._addresses -= Counter(before)
        self._addresses += Counter(after)
        if link:
            self.links[index] = link
        else:
            self.links.pop(index, None)
        if link and link.parent:
            self.shared_links = True
        self._match(index)
        return before ^ after

    def reconfigure(self) -> None:
        for index in self.links:
            self._match(index)

    def neighbor_changed(self, neighbor: Neighbor) -> None:
        """A neighbour has come or has new addresses, so another primary address may be better."""
        interface = neighbor.interface
        if len(interface.link.addresses) > 1:
            if interface.best_address(interface.link) != interface.address:
                self._match(interface.index)
            interface.check_subnet(neighbor)

    def stop(self) -> None:
        for interface in self:
            self._stop(interface, goodbye=True)

    def _match(self, index: int) -> None:
        link, interface = self.links.get(index), self._running.get(index)
        config = self._context.config.interfaces.get(link.name) if link else None
        if interface and link and link.name != interface.name:
            self._stop(interface, goodbye=link.up)
            interface = None
        if not (link and config and link.up and link.addresses):
            if interface:
                self._stop(interface, goodbye=bool(link and link.up))
            return
        if interface:
            interface.change(link, config)
        else:
            interface = self._start(link, config)
        self._listener.interface_changed(interface)

    def _start(self, link: Link, config: InterfaceConfig) -> Interface:
        context = self._context
        context.outputs.append(Attach(link.index, link.name))
        interface = self._running[link.index] = Interface(context, self._listener, link, config)
        address = format_address(interface.address)
        context.event("interface-up", "info", interface=link.name, address=address)
        interface.start()
        return interface

    def _stop(self, interface: Interface, goodbye: bool) -> None:
        del self._running[interface.index]
        interface.stop(goodbye)
        self._listener.interface_stopped(interface)
        self._context.outputs.append(Detach(interface.index))
        self._context.event("interface-down", "info", interface=interface.name)


def link_id(link: Link) -> int:
    """A number that devices have in common if they are on one link."""
    return link.parent or link.index


def _reaches(neighbor: Neighbor, own: LinkAddress) -> bool:
    return any(map(own.subnet.covers, (neighbor.address, *neighbor.hello.addresses)))


def _addresses(link: Link | None) -> set[Address]:
    return {own.address for own in link.addresses} if link else set()
