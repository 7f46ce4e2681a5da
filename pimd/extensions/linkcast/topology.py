"""The tree that a source's router learns from Joins, and the encoding of that tree.

See Bag-Mohammadi et al., sections 3.1, 3.2 and 3.4. Each router has one parent: its upstream router
in the last Join that passed through it. A Join renews the record of every router on its path, from
the receiver's router up to the source's. So a parent's record is never older than its child's. The
records therefore form a tree without loops, even if old and new paths disagree.
"""

from collections import defaultdict
from collections.abc import Collection, Sequence
from typing import NamedTuple

from pimd.extensions.linkcast import encapsulation
from pimd.extensions.linkcast.encapsulation import Branch, Coding, Header
from pimd.extensions.linkcast.messages import MAX_HOPS, Hop
from pimd.wire.address import ANY, Address, family_of

_MAX_BYTES_PER_HOP = 3  # in a tree code: 2 for a link with an ID of 63 or more, 1 for DBM's pointer


class Edge(NamedTuple):
    """The link from a router's parent to that router."""

    parent: Address  # ANY for the source's router
    link: int  # the ID that the parent has given to the link
    address: Address  # the child's address on the link
    mtu: int


class Codes(NamedTuple):
    """The Linkcast headers that together reach a group's members."""

    headers: tuple[tuple[int, Header], ...]  # each with the ID of its first link
    room: int  # the bytes of the largest packet that fits its path's MTU with any of these headers


def needed_mtu(hops: Sequence[Hop]) -> int:
    """The MTU that a path needs to carry a packet with a Linkcast header, in any coding.

    The packet is taken to be as large as the minimum MTU of its address family.
    """
    code_size = _MAX_BYTES_PER_HOP * len(hops) + 1  # 1 byte is for the origin
    return family_of(hops[0].router).min_mtu + encapsulation.HEADER_SIZE + code_size


class SourceTopology:
    """The paths from one source's router to its receivers' routers, for all groups."""

    def __init__(self) -> None:
        self.edges: dict[Address, Edge] = {}  # by the router at the link's downstream end

    def learn(self, hops: Sequence[Hop], link: int) -> bool:
        """Add the path of a Join received on our link `link`. Return whether that path is new."""
        # Each hop's parent is the next hop, and the last hop's parent is this router.
        parents = [*((hop.router, hop.incoming) for hop in hops[1:]), (ANY, link)]
        edges = {
            hop.router: Edge(parent, parent_link, hop.address, hop.mtu)
            for hop, (parent, parent_link) in zip(hops, parents, strict=True)
        }
        new = any(self.edges.get(router) != edge for router, edge in edges.items())
        self.edges |= edges
        return new

    def path(self, member: Address) -> list[Address]:
        """The routers from the neighbour of the source's router down to `member`."""
        path = []
        while member != ANY:
            path.append(member)
            member = self.edges[member].parent
        return path[::-1]

    def prune_to(self, members: Collection[Address]) -> None:
        """Forget every router that is not on the path to one of these members."""
        self.edges = {router: self.edges[router] for each in members for router in self.path(each)}

    def codes(
        self, members: Collection[Address], codings: Sequence[Coding], origin: int | None = None
    ) -> Codes:
        """Encode the tree to these members, with separate headers for each of our links.

        The paper calls this source branching (section 3.4). Each header uses the one of `codings`
        that gives the shortest code. If `origin` is given, it is appended (see `Header.origin`).
        """
        paths = sorted(path for path in map(self.path, members) if len(path) <= MAX_HOPS)
        branches: defaultdict[Address, list[list[Address]]] = defaultdict(list)
        for path in paths:
            branches[path[0]].append(path)
        parts = [part for each in branches.values() for part in self._split(each, codings, origin)]
        headers = tuple((link, header) for link, header, _ in parts)
        return Codes(headers, min((room for _, _, room in parts), default=0))

    def _split(
        self, paths: list[list[Address]], codings: Sequence[Coding], origin: int | None
    ) -> list[tuple[int, Header, int]]:
        """Encode one branch, and halve it until each part fits in a header.

        The paths are sorted, so the two halves share few links. Each result has the first link, the
        header, and the room that is left for the packet.
        """
        branch = self._branch(paths, 0)
        fitting = filter(None, (encapsulation.encode(coding, branch, origin) for coding in codings))
        header = min(fitting, key=lambda each: len(each.code), default=None)
        mtu = min(self.edges[router].mtu for path in paths for router in path)
        min_mtu = family_of(paths[0][0]).min_mtu  # a header must leave this much for the packet
        if header and (room := mtu - encapsulation.HEADER_SIZE - len(header.code)) >= min_mtu:
            return [(branch.link, header, room)]
        if len(paths) == 1:
            return []
        half = len(paths) // 2
        first, second = paths[:half], paths[half:]
        return self._split(first, codings, origin) + self._split(second, codings, origin)

    def _branch(self, paths: list[list[Address]], depth: int) -> Branch:
        """The subtree that these paths form, from the router that they share at `depth`."""
        by_next_router: defaultdict[Address, list[list[Address]]] = defaultdict(list)
        for path in paths:
            if len(path) > depth + 1:
                by_next_router[path[depth + 1]].append(path)
        # After a restart, a router may have given an old link's ID to a new one. A code must not
        # name an ID twice, so only one child is kept for each ID.
        children = {self.edges[router].link: each for router, each in by_next_router.items()}
        subtrees = tuple(self._branch(each, depth + 1) for each in children.values())
        shortest = paths[0]  # If a path ends at this router, sorting has put it first.
        is_member = len(shortest) == depth + 1
        return Branch(self.edges[shortest[depth]].link, is_member, subtrees)
