"""The interfaces that the router runs on.

An `Interface` exists while its device is configured, is up and has an address. It owns its
neighbours, its Hello timers and its IGMP state, which are deleted with it.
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
from pimd.wire.address import (
    ANY,
    IPV4,
    Address,
    format_address,
    is_link_local,
    is_unicast,
    passes,
    scope_of,
)


class Listener(Protocol):
    """The callbacks by which interfaces report changes to the rest of the router."""

    def interface_changed(self, interface: "Interface") -> None:
        """The interface has started, or has new addresses or settings."""

    def interface_stopped(self, interface: "Interface") -> None: ...
    def neighbor_up(self, neighbor: Neighbor, restarted: bool) -> None: ...
    def neighbor_changed(self, neighbor: Neighbor) -> None: ...
    def neighbor_down(self, neighbor: Neighbor) -> None: ...
    def dr_changed(self, interface: "Interface") -> None: ...
    def members_changed(
        self, interface: "Interface", group: Address, membership: Membership
    ) -> None: ...
    def hello_options(self, interface: "Interface") -> tuple[tuple[int, bytes], ...]: ...


class Interface:
    """One network device with PIM and IGMP on it.

    `address` is the primary address, which is the first address of the device. In IPv6 it is
    link-local. `extra_addresses` are further addresses from which this router sends PIM messages.
    There are none unless the link has IPv4 routers in several subnets.
    """

    def __init__(
        self, context: Context, listener: Listener, link: Link, config: InterfaceConfig
    ) -> None:
        self._context = context
        self.family = context.family
        self.listener = listener
        self.link = link
        self.config = config
        self.index = link.index
        self.name = link.name
        self.address = link.addresses[0].address
        self.extra_addresses: tuple[Address, ...] = ()
        self.running = True
        self.neighbors = Neighbors(context, self)
        self.hellos = Hellos(context, self)
        self.members = Members(context, self)

    @property
    def mtu(self) -> int:
        return self.link.mtu

    @property
    def i_am_dr(self) -> bool:
        """I_am_DR(I) of RFC 7761 4.3.2: whether DR(I) is this router."""
        return self.neighbors.dr == self.address or self.neighbors.dr in self.extra_addresses

    def has_address(self, address: Address) -> bool:
        return any(own.address == address for own in self.link.addresses)

    def on_link(self, address: Address) -> bool:
        """Whether the address is in a connected subnet or the setting `subnets`, or link-local."""
        return (
            any(own.subnet.covers(address) for own in self.link.addresses)
            or any(subnet.covers(address) for subnet in self.config.subnets)
            or is_link_local(address)
        )

    def in_one_subnet(self, one: Address, other: Address) -> bool:
        """Whether one subnet of this interface contains both addresses."""
        return any(
            own.subnet.covers(one) and own.subnet.covers(other) for own in self.link.addresses
        )

    def same_link(self, other: "Interface | None") -> bool:
        """Whether this interface and `other` are on one link, as a macvlan and its parent are."""
        return other is self or (other is not None and link_id(self.link) == link_id(other.link))

    def choose_extra_addresses(self) -> None:
        """Choose our source address for each neighbour outside the primary address's subnet.

        Such a neighbour's rp_filter may drop everything from the primary address. This router
        therefore also sends its PIM messages from its own address in that neighbour's subnet.
        In IPv6, every neighbour accepts the link-local address, and no other may be used.
        """
        if len(self.link.addresses) == 1 or self.family is not IPV4:
            self.extra_addresses = ()
            return
        needed = {self._address_in_subnet_of(n) for n in self.neighbors.routers()}
        self.extra_addresses = tuple(sorted(needed - {self.address}))

    def address_for(self, destination: Address) -> Address:
        """Return our source address for messages to `destination`, a router on this link."""
        if not self.extra_addresses:
            return self.address
        if destination in self.extra_addresses:
            return destination  # a PruneEcho is addressed to ourselves
        neighbor = self.neighbors.nbr(destination)
        return self._address_in_subnet_of(neighbor) if neighbor else self.address

    def _address_in_subnet_of(self, neighbor: Neighbor) -> Address:
        """Return our first address in a subnet of the neighbour, or else our primary address."""
        in_subnet = (own.address for own in self.link.addresses if _is_in_subnet(neighbor, own))
        return next(in_subnet, self.address)

    @property
    def is_boundary(self) -> bool:
        """Whether any group is kept from crossing this interface."""
        return bool(self.config.boundary or self.config.boundary_scope)

    def admits(self, group: Address) -> bool:
        """Return False if this interface is a boundary for the group, and otherwise True."""
        boundary, scope = self.config.boundary, self.config.boundary_scope
        if scope and self.family is not IPV4 and scope_of(group) <= scope:
            return False
        return not boundary or not any(prefix.covers(group) for prefix in boundary)

    def may_be_neighbor(self, address: Address) -> bool:
        """Whether the interface's `neighbors` filter allows this address."""
        return passes(address, self.config.neighbors)

    def jp_override_interval(self) -> float:
        """How long other routers may take to override a Prune (RFC 7761 4.11).

        J/P_Override_Interval(I) = Effective_Propagation_Delay(I) + Effective_Override_Interval(I)
        """
        neighbors = self.neighbors
        return neighbors.effective_propagation_delay + neighbors.effective_override_interval

    def prune_pending_time(self) -> float:
        """The Prune-Pending Timer's value (RFC 7761 4.5.1). It is 0 if no router could override."""
        return self.jp_override_interval() if self.is_lan else 0.0

    def override_delay(self) -> float:
        """t_override: a random delay that keeps a LAN's routers from all sending a Join at once.

        It is 0 if there is only one neighbour.
        """
        limit = self.neighbors.effective_override_interval
        return self._context.rng.uniform(0, limit) if self.is_lan else 0.0

    @property
    def is_lan(self) -> bool:
        """Whether the link has more than one PIM neighbour, so that the rules for a LAN apply."""
        return len(self.neighbors) > 1

    def send(self, message: pim.Message, destination: Address = ANY) -> None:
        """Send a PIM message on this link, after any Hello that is due. ANY means all PIM routers.

        A message for one router leaves from our address in that router's subnet. A message for all
        routers leaves from the primary address and from each extra address.
        """
        if not self.running or self.config.passive:
            return
        self.hellos.send_if_due()
        if isinstance(message, pim.JoinPrune):
            self.transmit(message, self.address_for(message.upstream), destination)
        elif destination not in (ANY, self.family.all_pim_routers):
            self.transmit(message, self.address_for(destination), destination)
        else:
            for source in self.address, *self.extra_addresses:
                self.transmit(message, source)

    def transmit(self, message: pim.Message, source: Address, destination: Address = ANY) -> None:
        """Send a PIM message from `source`. Unlike `send`, skip the checks and any due Hello."""
        destination = destination or self.family.all_pim_routers
        self._context.send_pim(Outgoing(message, destination, source, self))

    def start(self) -> None:
        """Start Hellos, unless the interface is passive, and start IGMP and the static joins."""
        if not self.config.passive:
            self.hellos.start()
        self.members.reconfigure()

    def change(self, link: Link, config: InterfaceConfig) -> None:
        """Apply new addresses or settings, and keep the neighbours and members that they allow."""
        address = link.addresses[0].address
        restart = address != self.address or config.passive != self.config.passive
        if restart:
            self.hellos.stop(goodbye=True)
        self.link, self.config, self.address = link, config, address
        self.choose_extra_addresses()
        if restart and not config.passive:
            self.hellos.start()
            self.hellos.send_if_due()
        for neighbor in self.neighbors:
            if config.passive or not self.may_be_neighbor(neighbor.address):
                self.neighbors.remove(neighbor, "no longer allowed")
        self.neighbors.rerun_dr_election()
        self.hellos.refresh()
        self.members.reconfigure()

    def stop(self, goodbye: bool) -> None:
        """Delete the members and neighbours. With `goodbye`, send a Hello with a holdtime of 0."""
        self.hellos.stop(goodbye)
        self.running = False
        self.members.stop()
        for neighbor in self.neighbors:
            self.neighbors.remove(neighbor, "interface down")


class Peer(NamedTuple):
    """A router on one of our links, identified by the interface and its address.

    Unlike a `Neighbor`, it is a plain value, and the router need not have sent a Hello.
    """

    interface: Interface
    address: Address

    def send(self, message: pim.Message) -> None:
        """Send a message to this peer's unicast address. Most extension messages go this way."""
        self.interface.send(message, self.address)

    def offers(self, capability: int) -> bool:
        """Whether this peer is a PIM neighbour that runs the extension with this capability bit.

        A router lists its extensions in Capabilities, a Hello option that pimd defines. If
        `capability` is 0, every PIM neighbour qualifies.
        """
        neighbor = self.interface.neighbors.get(self.address)
        return neighbor is not None and (not capability or neighbor.offers(capability))


class Interfaces:
    """All devices of the machine, and the `Interface` of each one that the router runs on.

    Iteration gives the running interfaces. `links` has every device, configured or not.
    """

    def __init__(self, context: Context, listener: Listener) -> None:
        self._context = context
        self._listener = listener
        self.links: dict[int, Link] = {}
        # The routers that an extension knows of although they send us no Hellos, such as the border
        # routers of other domains. Each address maps to the name of our interface toward that
        # router, or to None if the router is not on one of our links. Unicast PIM from them is
        # accepted even on a passive interface.
        self.other_routers: dict[Address, str | None] = {}
        # The addresses that other routers have too, such as a shared RP address. These addresses
        # cannot identify this router.
        self.shared_addresses: set[Address] = set()
        self.has_child_devices = False  # true once a macvlan or ipvlan device has been seen
        self._running: dict[int, Interface] = {}
        self._addresses: Counter[Address] = Counter()  # how many devices have each address

    def __iter__(self) -> Iterator[Interface]:
        return iter(list(self._running.values()))

    def get(self, index: int) -> Interface | None:
        return self._running.get(index)

    def name(self, index: int) -> str:
        link = self.links.get(index)
        return link.name if link else f"if{index}"

    @property
    def highest_address(self) -> Address:
        """The machine's highest address that is not shared. It identifies the machine to others."""
        return max(self._addresses.keys() - self.shared_addresses, default=0)

    @property
    def addresses(self) -> frozenset[Address]:
        """The addresses of all this machine's devices."""
        return frozenset(self._addresses)

    def routable_address(self, index: int) -> Address:
        """Return a device's first address that is not link-local.

        If it has none, return the machine's highest routable address, or else ANY.
        """
        link = self.links.get(index)
        own = (each.address for each in link.addresses) if link else ()
        first = next((a for a in own if not is_link_local(a)), None)
        if first:
            return first
        return max(filter(is_unicast, self._addresses.keys() - self.shared_addresses), default=ANY)

    def has_other_routers(self, interface: Interface) -> bool:
        """Whether an extension knows of a router on this link that sends no Hellos."""
        return interface.name in self.other_routers.values()

    def owns(self, address: Address) -> bool:
        """Whether any device of this machine has the address.

        This is false for a link-local address, which a router on another link may have too.
        """
        return self._addresses[address] > 0

    def update(self, index: int, link: Link | None) -> set[Address]:
        """Record a device's new state. `link` is None if the device is gone.

        Return the addresses that the device has gained or lost.
        """
        before = _addresses(self.links.get(index))
        after = _addresses(link)
        self._addresses -= Counter(before)
        self._addresses += Counter(after)
        if link:
            self.links[index] = link
        else:
            self.links.pop(index, None)
        if link and link.parent:
            self.has_child_devices = True
        self._reconcile(index)
        return before ^ after

    def reconfigure(self) -> None:
        for index in self.links:
            self._reconcile(index)

    def neighbor_changed(self, neighbor: Neighbor) -> None:
        """Send the Hellos that a new or changed neighbour in another subnet needs."""
        neighbor.interface.hellos.refresh_extra()

    def stop(self) -> None:
        for interface in self:
            self._stop(interface, goodbye=True)

    def _reconcile(self, index: int) -> None:
        """Start, update or stop a device's interface, to match the device and the configuration."""
        link, interface = self.links.get(index), self._running.get(index)
        config = self._context.config.interfaces.get(link.name) if link else None
        if interface and link and link.name != interface.name:
            self._stop(interface, goodbye=link.up)
            interface = None
        if not (link and config and link.up and self._has_primary_address(link)):
            if interface:
                self._stop(interface, goodbye=bool(link and link.up))
            return
        if interface:
            interface.change(link, config)
        else:
            interface = self._start(link, config)
        self._listener.interface_changed(interface)

    def _has_primary_address(self, link: Link) -> bool:
        """Whether a device has an address for Hellos and Queries. IPv6 needs a link-local one."""
        if not link.addresses:
            return False
        return self._context.family is IPV4 or is_link_local(link.addresses[0].address)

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
    """Return a number that is the same for a macvlan or ipvlan device and for its parent."""
    return link.parent or link.index


def _is_in_subnet(neighbor: Neighbor, own: LinkAddress) -> bool:
    """Whether any address of the neighbour is in the subnet of this address of ours."""
    return any(map(own.subnet.covers, (neighbor.address, *neighbor.hello.addresses)))


def _addresses(link: Link | None) -> set[Address]:
    """Return a device's addresses, apart from the link-local ones."""
    return {a for a, _ in link.addresses if not is_link_local(a)} if link else set()
