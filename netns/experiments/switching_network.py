"""The networks of the experiments `switching` and `concerned` (Filali and Dabbous, section 6.1).

docs/switching.md cites the paper, and the section numbers below are the paper's.
"""

from collections.abc import Iterable
from functools import cached_property
from heapq import heappop, heappush
from itertools import pairwise
from random import Random
from typing import Any

import networkx as nx

from netns.topology import generators

# The numbers of receivers in a group.
SIZES = (2, 5, 10, 20, 45)
# The paper's RIP, OSPF and EUC are routes by hops, by random costs from 1 to 10, and by delay.
ROUTINGS = ("hops", "cost", "delay")
CENTRAL = 20  # The RP is one of this many central routers.

Link = dict[str, Any]  # as in a lab file, but `delay` is a number of seconds


class Network:
    """A graph with link costs, and the unicast routes that a lab would compute for it.

    The graph is grown as the topology generator BRITE does it.
    """

    def __init__(self, routers: int, model: str, links: int, rng: Random) -> None:
        """Generate a graph in which each new router gets `links` links to earlier ones."""
        self._topology = generators.brite(routers, links, model=model, seed=rng.getrandbits(32))
        self.routers = self._topology.routers
        self._numbers = {router: number for number, router in enumerate(self.routers)}
        self.links: dict[str, dict[str, Link]] = {router: {} for router in self.routers}
        for one, other, delay, _ in self._topology.edges:
            seconds = max(1e-6, round(delay or 0, 6))
            link = {"between": [one, other], "delay": seconds, "cost": rng.randint(1, 10)}
            self.links[one][other] = self.links[other][one] = link
        self._next_hops: dict[tuple[str, str], dict[str, str]] = {}

    @cached_property
    def central(self) -> list[str]:
        """The central routers, best first.

        Among the routers with the most links, they have the fewest hops to all others in total.
        """
        graph = self._topology.graph()
        hubs = sorted(self.routers, key=graph.degree, reverse=True)[: 2 * CENTRAL]
        hubs.sort(key=lambda hub: sum(nx.single_source_shortest_path_length(graph, hub).values()))
        return hubs[:CENTRAL]

    def path(self, start: str, end: str, routing: str) -> list[str]:
        """Return the routers on the unicast path, including both ends."""
        if (end, routing) not in self._next_hops:
            self._next_hops[end, routing] = self._shortest_paths_to(end, routing)
        next_hops, path = self._next_hops[end, routing], [start]
        while path[-1] != end:
            path.append(next_hops[path[-1]])
        return path

    def links_of(self, path: Iterable[str]) -> list[Link]:
        return [self.links[one][other] for one, other in pairwise(path)]

    def _shortest_paths_to(self, end: str, routing: str) -> dict[str, str]:
        """Return each router's next hop toward `end`, by Dijkstra's algorithm.

        As in a lab, the next hop that comes first in `routers` wins a tie.
        """
        next_hops: dict[str, str] = {}
        heap = [(0, 0, end, end)]
        while heap:
            distance, _, router, next_hop = heappop(heap)
            if router in next_hops:
                continue
            next_hops[router] = next_hop
            for neighbor, link in self.links[router].items():
                if neighbor not in next_hops:
                    weight = link["cost"] if routing == "cost" else 1
                    if routing == "delay":
                        weight = max(1, round(link["delay"] * 100_000))  # in units of 10 µs
                    heappush(heap, (distance + weight, self._numbers[router], neighbor, router))
        return next_hops


class Session:
    """A multicast session: one source, an RP and some receivers. Each is given by its router."""

    def __init__(
        self, network: Network, routing: str, rp: str, source: str, receivers: list[str]
    ) -> None:
        self.network, self.routing = network, routing
        self.rp, self.source, self.receivers = rp, source, receivers

    def path(self, start: str, end: str) -> list[str]:
        return self.network.path(start, end, self.routing)

    def data_path(self, receiver: str, requester: str | None = None) -> list[str]:
        """Return the path from a receiver to the source, after `requester` has switched, if given.

        It follows the shared tree up to the first router that has joined the source's tree.
        """
        on_source_tree = {
            *self.path(self.rp, self.source),
            *self.path(requester or self.rp, self.source),
        }
        shared = self.path(receiver, self.rp)
        first = next(n for n, router in enumerate(shared) if router in on_source_tree)
        return shared[:first] + self.path(shared[first], self.source)

    def switching_point(self, requester: str) -> str | None:
        """Return the first router at which the requester's two trees separate (section 3)."""
        paths = self.path(requester, self.rp), self.path(requester, self.source)
        hops = zip(*map(pairwise, paths), strict=False)
        return next((shared[0] for shared, shortest in hops if shared != shortest), None)

    def moved(self, requester: str) -> list[str]:
        """Return the receivers whose path changes when the requester switches."""
        return [r for r in self.receivers if self.data_path(r, requester) != self.data_path(r)]

    def subtree(self, requester: str) -> list[str]:
        """Return the receivers below the switching point, including the requester.

        If the trees do not separate, section 3 takes the source as the switching point.
        """
        point = self.switching_point(requester)
        return [r for r in self.receivers if point is None or point in self.path(r, self.rp)]
