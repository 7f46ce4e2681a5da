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
    """The table of virtual links. `ids` maps each neighbour to its link ID, and `peers` back."""

    def __init__(self, router: Router) -> None:
        self._context, self._interfaces = router.context, router.interfaces
        self._router_id = ANY
        self.ids: dict[Peer, int] = {}
        self.peers: dict[int, Peer] = {}
        self._last_user: dict[int, tuple[int, Address]] = {}  # each ID's interface and neighbour
        self._stations: dict[Interface, int] = {}
        self._table: dict[Peer, VirtualLink] = {}
        self._programmed: tuple[VirtualLink, ...] | None = None
        self.timer = self._context.timers.timer(self._program)
        self.timer.start(0)

    @property
    def router_id(self) -> Address:
        """Our ID in Joins: the highest address at first use, for as long as the machine has it.

        The ID must not change when a higher address is added. The source's router would see two
        members, and send each packet to both.
        """
        if not self._interfaces.owns(self._router_id):
            self._router_id = self._interfaces.highest_address
        return self._router_id

    def hop(self, sender: Peer | None, to: Peer) -> Hop:
        """Our hop in a message that goes from one neighbour, or from ourselves, to another."""
        link, incoming = to.interface, self.ids[sender] if sender else 0
        return Hop(self.router_id, link.address, incoming, self.ids[to], min(link.mtu, 0xFFFF))

    def on(self, interface: Interface | None) -> list[Peer]:
        """The neighbours to which this interface has virtual links."""
        return [peer for peer in self.ids if peer.interface is interface]

    def station(self, interface: Interface) -> int:
        return self._stations.get(interface, last_byte(interface.address))

    def update(self, interface: Interface) -> None:
        """Resolve a conflict of station numbers on the interface, and update its links."""
        advertised = {n.address: station_of(n) for n in interface.neighbors}
        taken = {address: station for address, station in advertised.items() if station is not None}
        own = self.station(interface)
        if any(
            station == own and address > interface.address for address, station in taken.items()
        ):
            free = sorted(set(range(256)).difference(taken.values()))
            self._stations[interface] = own = self._context.rng.choice(free or [own])
            interface.hellos.refresh()
        if not interface.running:
            self._stations.pop(interface, None)
        stations = [own, *taken.values()]
        usable = {a: s for a, s in taken.items() if stations.count(s) == stations.count(own) == 1}
        for peer in [p for p in self.on(interface) if p.address not in usable]:
            del self.peers[self.ids.pop(peer)], self._table[peer]
        for address, station in usable.items():
            if link := self._link_id(Peer(interface, address)):
                self._table[self.peers[link]] = VirtualLink(
                    link, interface.index, own, station, interface.mtu
                )
        self._program()  # The plane must know a link before a Join announces it.

    def _link_id(self, peer: Peer) -> int | None:
        """The neighbour's link ID, or None if none is free.

        A new neighbour gets its own earlier ID, or else one that was never used, if possible. Tree
        codes may still contain a lost neighbour's ID, and must not lead to another router.
        """
        if peer not in self.ids:
            user, last = (peer.interface.index, peer.address), self._last_user
            every = range(1, MAX_LINKS + 1)
            own, unused = (n for n in last if last[n] == user), (n for n in every if n not in last)
            link = next((n for n in chain(own, unused, every) if n not in self.peers), None)
            if link is None:
                self._context.drop("link-limit", peer.interface.name, peer.address, "for Linkcast")
                return None
            self.ids[peer], self.peers[link] = link, peer
            last[link] = user
        return self.ids[peer]

    def _program(self) -> None:
        """Send the table to the forwarding plane, if it has changed."""
        if (table := tuple(sorted(self._table.values()))) != self._programmed:
            self._programmed = table
            self._context.outputs.append(VirtualLinks(table))
