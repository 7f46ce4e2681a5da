"""Reverse path forwarding: finds the interface and the neighbour toward a source or an RP.

The unicast routing table serves as the Multicast Routing Information Base (MRIB) of RFC 7761 4.1.
All state that depends on one address shares one `Lookup`. Lookups are indexed by address and by
interface, so a change of a route or a neighbour updates only the state that it affects.
"""

from collections import defaultdict
from typing import NamedTuple, Protocol

from sortedcontainers import SortedDict

from pimd.core.interfaces import Interface, Interfaces, Peer
from pimd.core.io import NextHop, Rib, Route
from pimd.wire.address import Address, Prefix


class Path(NamedTuple):
    """The result of an RPF lookup. The preference and the metric are those of the unicast route."""

    interface: Interface | None = None  # RPF_interface; None if pimd does not run on that device
    # The RPF neighbour, NBR(interface, next hop). A `Peer` is an interface and the address of a PIM
    # neighbour on it. Unlike a `Neighbor`, it holds no state from Hellos.
    peer: Peer | None = None
    connected: bool = False  # the address is in a subnet of the interface
    local: bool = False  # the address belongs to this machine
    preference: int = 0
    metric: int = 0


NO_PATH = Path()


class Follower(Protocol):
    """State that depends on the path to an address, such as a `Flow` or a `Group`."""

    def path_changed(self) -> None: ...


class Lookup:
    """The path to one address. It is kept up to date while any `Follower` depends on it."""

    __slots__ = ("address", "equal_cost_paths", "followers", "interface_indexes", "path")

    def __init__(self, address: Address) -> None:
        self.address = address
        self.path = NO_PATH
        # One path for each next hop that is a PIM neighbour. It is empty unless the route has at
        # least two such next hops.
        self.equal_cost_paths: tuple[Path, ...] = ()
        self.interface_indexes: tuple[int, ...] = ()  # of all equal-cost next hops
        # The objects to notify when the path changes. The value says whether an object is also
        # notified when `equal_cost_paths` changes.
        self.followers: dict[Follower, bool] = {}


class _Resolved(NamedTuple):
    """The current values of a `Lookup`'s attributes."""

    path: Path = NO_PATH
    interface_indexes: tuple[int, ...] = ()
    equal_cost_paths: tuple[Path, ...] = ()


class Rpf:
    """The RPF lookups of a router. `route` gives the unicast route to an address."""

    def __init__(self, interfaces: Interfaces, rib: Rib) -> None:
        self._interfaces = interfaces
        self.route = rib
        self._lookups: SortedDict[Address, Lookup] = SortedDict()
        self._by_interface: defaultdict[int, dict[Lookup, None]] = defaultdict(dict)

    def path(self, address: Address) -> Path:
        """The current path to an address, for a caller that need not be notified of changes."""
        lookup = self._lookups.get(address)
        return lookup.path if lookup else self._resolve(address).path

    def follow(self, address: Address, follower: Follower, *, all_paths: bool = False) -> Lookup:
        """Look up an address, and call the follower's `path_changed` after each later change.

        With `all_paths`, a change of the other equal-cost paths counts too.
        """
        lookup = self._lookups.get(address)
        if lookup is None:
            lookup = self._lookups[address] = Lookup(address)
            self._refresh(lookup)
        lookup.followers[follower] = all_paths
        return lookup

    def unfollow(self, lookup: Lookup, follower: Follower) -> None:
        """Undo `follow`. The lookup is deleted with its last follower."""
        del lookup.followers[follower]
        if not lookup.followers:
            del self._lookups[lookup.address]
            self._update_index(lookup, ())

    def lookups_through(self, interface: Interface) -> list[Lookup]:
        """The lookups that have a next hop on this interface."""
        return list(self._by_interface.get(interface.index, ()))

    def routes_changed(self, prefix: Prefix) -> None:
        """Repeat the lookups of all addresses in the prefix."""
        addresses = self._lookups.irange(prefix.address, prefix.last)
        self._refresh_all([self._lookups[address] for address in addresses])

    def interface_changed(self, interface: Interface) -> None:
        """Repeat the lookups that a change of the interface or of its neighbours can affect."""
        self._refresh_all(self.lookups_through(interface))
        for subnet in interface.config.subnets:
            self.routes_changed(subnet)

    def outgoing_interfaces(self, address: Address) -> list[Interface]:
        """All our interfaces by which a unicast packet to this address may leave."""
        interface_indexes = (self._lookups.get(address) or self._resolve(address)).interface_indexes
        return [
            interface for interface in map(self._interfaces.get, interface_indexes) if interface
        ]

    def source_toward(self, destination: Address) -> Address:
        """Our source address for a routed packet: an address of the device that it leaves by."""
        route = self.route(destination)
        index = route.next_hops[0].interface if route and route.next_hops else 0
        return self._interfaces.routable_address(index)

    def _refresh_all(self, lookups: list[Lookup]) -> None:
        for lookup in lookups:
            if lookup.followers:  # an earlier refresh may have removed its last follower
                self._refresh(lookup)

    def _refresh(self, lookup: Lookup) -> None:
        path, interface_indexes, equal_cost_paths = self._resolve(lookup.address)
        if interface_indexes != lookup.interface_indexes:
            self._update_index(lookup, interface_indexes)
        best_changed = path != lookup.path
        if best_changed or equal_cost_paths != lookup.equal_cost_paths:
            lookup.path, lookup.equal_cost_paths = path, equal_cost_paths
            for follower, all_paths in list(lookup.followers.items()):
                if best_changed or all_paths:
                    follower.path_changed()

    def _update_index(self, lookup: Lookup, interface_indexes: tuple[int, ...]) -> None:
        """Record the interfaces of the lookup's next hops, for `lookups_through`."""
        for index in lookup.interface_indexes:
            del self._by_interface[index][lookup]
        for index in interface_indexes:
            self._by_interface[index][lookup] = None
        lookup.interface_indexes = interface_indexes

    def _resolve(self, address: Address) -> _Resolved:
        """Compute the paths to an address, and the interface indexes of all its next hops."""
        if self._interfaces.owns(address):
            return self._resolve_local(address)
        route = self._with_subnets(address, self.route(address))
        if route is None or not route.next_hops:
            return _Resolved()
        paths = [self._path_by_next_hop(hop, route, address) for hop in route.next_hops]
        # Among equal-cost next hops: prefer a PIM neighbour, then the highest address.
        best = max(paths, key=lambda p: (p.peer.address if p.peer else -1, bool(p.interface)))
        indexes = tuple(dict.fromkeys(hop.interface for hop in route.next_hops))
        usable = tuple(dict.fromkeys(path for path in paths if path.peer and not path.connected))
        return _Resolved(best, indexes, usable if len(usable) > 1 and not best.connected else ())

    def _with_subnets(self, address: Address, route: Route | None) -> Route | None:
        """Return the longest match among `route` and the prefixes in the setting `subnets`.

        That setting lists extra prefixes that count as directly connected to an interface.
        """
        for interface in self._interfaces:
            for subnet in interface.config.subnets:
                if subnet.covers(address) and not (route and route.prefix_length >= subnet.length):
                    route = Route((NextHop(interface.index, None),), prefix_length=subnet.length)
        return route

    def _resolve_local(self, address: Address) -> _Resolved:
        """Return the path to an address of this machine.

        The address counts as directly connected if the router runs on the device that has it.
        """
        index = next(
            link.index
            for link in self._interfaces.links.values()
            if any(own.address == address for own in link.addresses)
        )
        interface = self._interfaces.get(index)
        return _Resolved(Path(interface, connected=interface is not None, local=True), (index,))

    def _path_by_next_hop(self, hop: NextHop, route: Route, address: Address) -> Path:
        """Return the path to `address` through one next hop of its route."""
        interface = self._interfaces.get(hop.interface)
        if interface is None:
            return NO_PATH
        connected = (hop.gateway is None and interface.on_link(address)) or any(
            subnet.covers(address) for subnet in interface.config.subnets
        )
        target = address if hop.gateway is None else hop.gateway
        neighbor = interface.neighbors.nbr(target)
        if not (neighbor or interface.on_link(target)) and len(interface.neighbors) == 1:
            # On a point-to-point or unnumbered link, the only neighbour must be the next hop.
            (neighbor,) = interface.neighbors
        peer = None
        if neighbor:
            peer = Peer(interface, neighbor.address)
        elif not interface.config.require_hello:
            peer = Peer(interface, target)
        return Path(interface, peer, connected, False, route.preference, route.metric)
