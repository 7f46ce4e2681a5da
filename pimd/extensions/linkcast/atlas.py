"""Sections 3.1, 3.2 and 3.4: what the source's router knows of the ways down, and their codes.

Each router has one parent: the one that the latest Join through it came by. A Join renews every
parent from its receiver up to the source, so going up from anywhere leads only to equally new
records or newer ones. The result is a tree, however old and new paths disagree.
"""

from collections import defaultdict
from collections.abc import Collection, Sequence
from typing import NamedTuple

from pimd.extensions.linkcast import encapsulation
from pimd.extensions.linkcast.encapsulation import Branch, Coding, Header
from pimd.extensions.linkcast.messages import MAX_HOPS, Hop
from pimd.wire.address import ANY, Address

SMALLEST_PIECE = 68  # what a header must leave of the MTU


class Edge(NamedTuple):
    parent: Address  # ANY for the source's router
    link: int  # the parent's ID for it
    address: Address  # the child's on it
    mtu: int


class Codes(NamedTuple):
    headers: tuple[tuple[int, Header], ...]  # each with the link that it leaves by
    room: int  # for the packet, under each of them


class Atlas:
    def __init__(self) -> None:
        self.edges: dict[Address, Edge] = {}  # by the router at the lower end

    def learn(self, hops: Sequence[Hop], link: int) -> bool:
        """From a Join that has come by this link of ours. Says whether anything was new."""
        above = [*((hop.router, hop.incoming) for hop in hops[1:]), (ANY, link)]
        edges = {h.router: Edge(*up, h.address, h.mtu) for h, up in zip(hops, above, strict=True)}
        new = not edges.items() <= self.edges.items()
        self.edges |= edges
        return new

    def way(self, member: Address) -> list[Address]:
        """The routers from the source's neighbour down to it."""
        way = []
        while member != ANY:
            way.append(member)
            member = self.edges[member].parent
        return way[::-1]

    def keep(self, members: Collection[Address]) -> None:
        self.edges = {router: self.edges[router] for each in members for router in self.way(each)}

    def codes(self, members: Collection[Address], codings: Sequence[Coding]) -> Codes:
        ways = sorted(way for way in map(self.way, members) if len(way) <= MAX_HOPS)
        branches: defaultdict[Address, list[list[Address]]] = defaultdict(list)
        for way in ways:
            branches[way[0]].append(way)
        parts = [part for each in branches.values() for part in self._split(each, codings)]
        return Codes(tuple(p[:2] for p in parts), min((room for _, _, room in parts), default=0))

    def _split(
        self, ways: list[list[Address]], codings: Sequence[Coding]
    ) -> list[tuple[int, Header, int]]:
        """Halves of a branch that is too large. The ways are in order, so those share little."""
        branch = self._branch(ways, 0)
        fitting = filter(None, (encapsulation.encode(coding, branch) for coding in codings))
        header = min(fitting, key=lambda each: len(each.code), default=None)
        mtu = min(self.edges[router].mtu for way in ways for router in way)
        if (
            header
            and (room := mtu - encapsulation.HEADER_SIZE - len(header.code)) >= SMALLEST_PIECE
        ):
            return [(branch.link, header, room)]
        if len(ways) == 1:
            return []
        half = len(ways) // 2
        return self._split(ways[:half], codings) + self._split(ways[half:], codings)

    def _branch(self, ways: list[list[Address]], depth: int) -> Branch:
        onward: defaultdict[Address, list[list[Address]]] = defaultdict(list)
        for way in ways:
            if len(way) > depth + 1:
                onward[way[depth + 1]].append(way)
        # After a restart, a router may have given an old link's ID to a new one.
        children = {self.edges[router].link: each for router, each in onward.items()}
        below = tuple(self._branch(each, depth + 1) for each in children.values())
        return Branch(self.edges[ways[0][depth]].link, len(ways[0]) == depth + 1, below)
