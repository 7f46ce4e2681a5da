"""Computes from the link state which routers and links a neighbour's Join would pass."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from heapq import heappop, heappush
from typing import NamedTuple, TypeAlias

from pimd.extensions.advert import Advert
from pimd.wire.address import Address

MAX_SOURCES = 1024  # the most sources whose results are cached

# A link is the set of the IDs of its interfaces, and a router is its router ID.
Link: TypeAlias = frozenset[Address]


class Upstream(NamedTuple):
    """What lies between a router and a source.

    The router may choose any of its shortest paths, so this has the routers and links of them all.
    """

    distance: int
    routers: frozenset[Address]  # with the router itself, but without those on the source's link
    links: frozenset[Link]


class Graph:
    """The links of a domain whose two ends list each other as neighbours."""

    def __init__(self, adverts: Iterable[Advert]) -> None:
        self.adverts = {advert.address: advert for advert in adverts}  # by interface ID
        # For each router, the interfaces of other routers that can send to it.
        self.inbound: defaultdict[Address, list[Advert]] = defaultdict(list)
        listed = {address: dict(each.neighbors) for address, each in self.adverts.items()}
        for address, advert in self.adverts.items():
            for neighbor in listed[address]:
                if address in listed.get(neighbor, ()):
                    self.inbound[self.adverts[neighbor].router].append(advert)
        self._by_source: dict[Address, ShortestPaths] = {}
        self._by_first_hops: dict[frozenset[Address], ShortestPaths] = {}

    def toward(self, source: Address) -> "ShortestPaths":
        """The shortest paths to the routers that have the longest prefix of this source."""
        if source not in self._by_source:
            if len(self._by_source) >= MAX_SOURCES:
                self._by_source.clear()
                self._by_first_hops.clear()
            matches = [
                (subnet.length, advert.router)
                for advert in self.adverts.values()
                for subnet in advert.subnets
                if subnet.length and subnet.covers(source)
            ]
            longest = max((length for length, _ in matches), default=0)
            first_hops = frozenset(router for length, router in matches if length == longest)
            if first_hops not in self._by_first_hops:
                self._by_first_hops[first_hops] = ShortestPaths(self, first_hops)
            self._by_source[source] = self._by_first_hops[first_hops]
        return self._by_source[source]


class ShortestPaths:
    """The shortest paths from every router to the nearest of `first_hops` (Dijkstra)."""

    def __init__(self, graph: Graph, first_hops: frozenset[Address]) -> None:
        self._distances = dict.fromkeys(first_hops, 0)
        # For each router, the interface and the next router of each of its shortest paths.
        self._next_hops: dict[Address, list[tuple[Advert, Address]]] = {}
        self._upstreams: dict[Address, Upstream] = {}
        queue = sorted((0, router) for router in first_hops)
        while queue:
            distance, router = heappop(queue)
            if distance > self._distances[router]:
                continue
            for sender in graph.inbound.get(router, ()):
                total, known = distance + max(1, sender.cost), self._distances.get(sender.router)
                if known is None or total < known:
                    self._distances[sender.router] = total
                    self._next_hops[sender.router] = [(sender, router)]
                    heappush(queue, (total, sender.router))
                elif total == known:
                    self._next_hops[sender.router].append((sender, router))

    def upstream(self, router: Address) -> Upstream | None:
        """What lies between this router and the source, or None if it has no path."""
        if router in self._distances and router not in self._upstreams:
            hops = list(self._hops_from(router))
            self._upstreams[router] = Upstream(
                self._distances[router],
                frozenset(sender.router for sender in hops),
                frozenset(map(link_of, hops)),
            )
        return self._upstreams.get(router)

    def _hops_from(self, router: Address) -> Iterator[Advert]:
        """Yield the sending interface of each hop of each shortest path from a router."""
        found, waiting = {router}, [router]
        while waiting:
            for sender, next_router in self._next_hops.get(waiting.pop(), ()):
                yield sender
                if next_router not in found:
                    found.add(next_router)
                    waiting.append(next_router)


def link_of(advert: Advert) -> Link:
    return frozenset([advert.address, *(address for address, _ in advert.neighbors)])
