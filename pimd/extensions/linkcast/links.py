"""The virtual links to this router's neighbours, and their numbers (Bag-Mohammadi et al., 3.3).

A virtual link is one pair of neighbouring routers, so a LAN has one for each pair of its routers.

In a tree code, a link has the ID that its upstream router has given it. In a packet's header, it is
identified by the station numbers of its two ends, which are unique on their LAN. A router's station
number is the last byte of its address, so it survives a restart. If a router with a higher address
has the same number, this router chooses another at random.
"""

from itertools import chain

from pimd.core.interfaces import Interface, Peer
from pimd.core.neighbors import Neighbor
from pimd.core.router import Router
from pimd.extensions.linkcast.encapsulation import MAX_LINKS
from pimd.extensions.linkcast.messages import CAPABILITY, STATION, Hop
from pimd.extensions.linkcast.requests import VirtualLink, VirtualLinks
from pimd.wire.address import ANY, Address, last_byte


def station_of(neighbor: Neighbor) -> int | None:
    """The station number in a neighbour's Hello, or None if it does not run Linkcast."""
    value = dict(neighbor.hello.options).get(STATION, b"")
    return value[3] if neighbor.offers(CAPABILITY) and len(value) == 4 else None


class Links:
    """The table of virtual links. `ids` maps neighbours to link IDs, and `peers` is the reverse."""

    def __init__(self, router: Router) -> None:
        self._context, self._interfaces = router.context, router.interfaces
        self._router_id = ANY
        self.ids: dict[Peer, int] = {}
        self.peers: dict[int, Peer] = {}
        # For each ID that was ever used: the interface and the neighbour that had it last.
        self._last_user: dict[int, tuple[int, Address]] = {}
        self._stations: dict[Interface, int] = {}  # our station numbers that were chosen at random
        self._table: dict[Peer, VirtualLink] = {}
        self._installed: tuple[VirtualLink, ...] | None = None
        self.timer = self._context.timers.timer(self._install)
        self.timer.start(0)

    @property
    def router_id(self) -> Address:
        """Our ID in Joins. We choose our highest address, and keep it while that address exists.

        The ID must not change when a higher address is added. Otherwise the source's router would
        see two routers, and send each packet to both. The ID is ANY if we have only link-local
        addresses.
        """
        if not self._interfaces.owns(self._router_id):
            self._router_id = self._interfaces.highest_address
        return self._router_id

    def can_add_hop(self) -> bool:
        """Whether we have a router ID, which our hop in a message needs. If not, log a warning."""
        if not self.router_id:
            why = "Linkcast needs a global or unique local IPv6 address on some device; using SSM"
            self._context.warn("linkcast-unusable", why)
        return bool(self.router_id)

    def hop(self, sender: Peer | None, to: Peer) -> Hop:
        """Our hop in a message from `sender` to `to`. `sender` is None if the message is ours."""
        link, incoming = to.interface, self.ids[sender] if sender else 0
        address = self._interfaces.routable_address(link.index)
        return Hop(self.router_id, address, incoming, self.ids[to], min(link.mtu, 0xFFFF))

    def on(self, interface: Interface | None) -> list[Peer]:
        """The neighbours to which this interface has virtual links."""
        return [peer for peer in self.ids if peer.interface is interface]

    def station(self, interface: Interface) -> int:
        return self._stations.get(interface, last_byte(interface.address))

    def update(self, interface: Interface) -> None:
        """Resolve a conflict of station numbers on the interface, and update its links."""
        advertised = {n.address: station_of(n) for n in interface.neighbors}
        taken = {address: station for address, station in advertised.items() if station is not None}
        own_station = self.station(interface)
        if any(
            station == own_station and address > interface.address
            for address, station in taken.items()
        ):
            free = sorted(set(range(256)).difference(taken.values()))
            self._stations[interface] = own_station = self._context.rng.choice(
                free or [own_station]
            )
            interface.hellos.refresh()
        if not interface.running:
            self._stations.pop(interface, None)
        stations = [own_station, *taken.values()]
        # A link is usable only while the station numbers of both its ends are unique.
        usable = {
            address: station
            for address, station in taken.items()
            if stations.count(station) == 1 and stations.count(own_station) == 1
        }
        for peer in [p for p in self.on(interface) if p.address not in usable]:
            del self.peers[self.ids.pop(peer)], self._table[peer]
        for address, station in usable.items():
            if link := self._link_id(Peer(interface, address)):
                self._table[self.peers[link]] = VirtualLink(
                    link, interface.index, own_station, station, interface.mtu
                )
        self._install()  # The plane must know a link before a Join announces it.

    def _link_id(self, peer: Peer) -> int | None:
        """The neighbour's link ID, or None if none is free.

        If possible, a new neighbour gets the ID that it had earlier, or else one that was never
        used. The reason is that tree codes may still contain a lost neighbour's ID, and that ID
        must not lead to another router.
        """
        if peer not in self.ids:
            user = peer.interface.index, peer.address
            all_ids = range(1, MAX_LINKS + 1)
            earlier = (n for n, last_user in self._last_user.items() if last_user == user)
            never_used = (n for n in all_ids if n not in self._last_user)
            choices = chain(earlier, never_used, all_ids)
            link = next((n for n in choices if n not in self.peers), None)
            if link is None:
                self._context.drop("link-limit", peer.interface.name, peer.address, "for Linkcast")
                return None
            self.ids[peer], self.peers[link] = link, peer
            self._last_user[link] = user
        return self.ids[peer]

    def _install(self) -> None:
        """Send the table to the forwarding plane, if it has changed."""
        if (table := tuple(sorted(self._table.values()))) != self._installed:
            self._installed = table
            self._context.outputs.append(VirtualLinks(table))
