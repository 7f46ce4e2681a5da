"""Section 3.3: a virtual link to each neighbour, and the numbers that name it.

In a code, a link has the ID that its sender has given it. On the wire it is named by the stations
of its two ends, which are unique on their link. A station is the last byte of the address, and so
the same after a restart, unless a router with a higher address has that one.
"""

from pimd.core.context import Context
from pimd.core.interfaces import Interface, Peer
from pimd.core.neighbors import Neighbor
from pimd.extensions.linkcast.encapsulation import MAX_LINKS
from pimd.extensions.linkcast.messages import CAPABILITY, STATION
from pimd.extensions.linkcast.requests import VirtualLink, VirtualLinks
from pimd.wire.address import last_byte


def station_of(neighbor: Neighbor) -> int | None:
    value = dict(neighbor.hello.options).get(STATION, b"")
    return value[3] if neighbor.offers(CAPABILITY) and len(value) == 4 else None


class Links:
    def __init__(self, context: Context) -> None:
        self._context = context
        self.ids: dict[Peer, int] = {}
        self.peers: dict[int, Peer] = {}
        self._stations: dict[Interface, int] = {}
        self._table: dict[Peer, VirtualLink] = {}
        self._told: tuple[VirtualLink, ...] | None = None
        self.timer = context.timers.timer(self._tell)
        self.timer.start(0)

    def station(self, interface: Interface) -> int:
        return self._stations.get(interface, last_byte(interface.address))

    def review(self, interface: Interface) -> None:
        claims = {n.address: station_of(n) for n in interface.neighbors}
        taken = {address: station for address, station in claims.items() if station is not None}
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
        for peer in [p for p in self.ids if p.interface is interface and p.address not in usable]:
            del self.peers[self.ids.pop(peer)], self._table[peer]
        for address, station in usable.items():
            if link := self._number(Peer(interface, address)):
                self._table[self.peers[link]] = VirtualLink(
                    link, interface.index, own, station, interface.mtu
                )
        self.timer.at_most(0)

    def _number(self, peer: Peer) -> int | None:
        if peer not in self.ids:
            link = next((n for n in range(1, MAX_LINKS + 1) if n not in self.peers), None)
            if link is None:
                self._context.drop("link-limit", peer.interface.name, peer.address, "for Linkcast")
                return None
            self.ids[peer], self.peers[link] = link, peer
        return self.ids[peer]

    def _tell(self) -> None:
        if (table := tuple(sorted(self._table.values()))) != self._told:
            self._told = table
            self._context.outputs.append(VirtualLinks(table))
