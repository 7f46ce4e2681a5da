"""Chooses each tree's next hop among those of equal cost, by rendezvous hashing.

One hash is computed for each next hop, from the group, the neighbour's interface ID and, in the SSM
range, the source. The next hop with the highest hash wins. The method's name is unrelated to PIM's
rendezvous point.
"""

from collections.abc import Iterator, Sequence
from hashlib import blake2b
from typing import Any

from pimd.core.extension import Extension
from pimd.core.interfaces import Peer
from pimd.core.neighbors import Neighbor
from pimd.core.rpf import Path
from pimd.core.sm.flow import Flow
from pimd.core.sm.group import Group
from pimd.core.sm.tree import Tree
from pimd.extensions.interface_ids import peer_id
from pimd.wire.address import ANY, IPV4, IPV6, Address, format_address


class Ecmp(Extension):
    """The extension. It keeps no state."""

    families = IPV4, IPV6
    topics = ("ecmp",)

    def equal_cost_path_for(self, tree: Tree, paths: Sequence[Path], path: Path) -> Path:
        # Outside the SSM range, the source is left out of the hash. A source's tree then takes the
        # same next hop as the shared tree if it can. Two next hops on one LAN would need an Assert.
        source = tree.source if isinstance(tree, Flow) and tree.star_g.ssm else ANY
        pack = self.router.family.pack
        key = pack(source) + pack(tree.group)

        def weight(peer: Peer) -> tuple[bytes, str]:
            digest = blake2b(key + pack(peer_id(peer)), digest_size=8).digest()
            return digest, peer.interface.name  # unnumbered links can have the same address

        weights = {each: weight(each.peer) for each in _within_boundary(tree, paths) if each.peer}
        return max(weights, key=weights.__getitem__, default=path)

    def neighbor_changed(self, neighbor: Neighbor, fresh: bool) -> None:
        """In IPv6, choose the next hops again, because a Hello can change the neighbour's ID.

        That interface ID (see `interface_ids`) is an input of the hash.
        """
        if self.router.family is IPV4:
            return
        for lookup in self.router.rpf.lookups_through(neighbor.interface):
            for follower in list(lookup.followers) if lookup.equal_cost_paths else ():
                if isinstance(follower, Tree):
                    follower.path_changed()

    def show(self, topic: str) -> Iterator[dict[str, Any]]:
        groups = self.router.tib.groups
        for group in sorted(groups):
            for tree, peer, paths in self._choices(groups.get(group)):
                yield {
                    "source": format_address(tree.source) if tree.source else "*",
                    "group": format_address(group),
                    "iif": peer.interface.name,
                    "upstream": format_address(peer.address),
                    "next_hops": len(paths),
                }

    def explain(self, group: Address, source: Address | None) -> Iterator[str]:
        for tree, peer, paths in self._choices(self.router.tib.groups.get(group)):
            if source is None or tree.source in (ANY, source):
                root = format_address(tree.source) if tree.source else "the RP"
                yield (
                    f"The route to {root} has {len(paths)} next hops of equal cost, and the hash "
                    f"selects {format_address(peer.address)} on {peer.interface.name}."
                )

    def _choices(self, star_g: Group | None) -> list[tuple[Tree, Peer, Sequence[Path]]]:
        """Return a group's joined trees that have several usable next hops.

        Each item is the tree, the chosen neighbour, and all the usable paths.
        """
        if star_g is None:
            return []
        trees: list[Tree] = [star_g, *(flow for _, flow in sorted(star_g.flows.items()))]
        choices: list[tuple[Tree, Peer, Sequence[Path]]] = []
        for tree in trees:
            paths = _within_boundary(tree, tree.equal_cost_paths)
            if tree.upstream.joined and len(paths) > 1:
                peer = self.equal_cost_path_for(tree, paths, tree.path).peer
                choices += [(tree, peer, paths)] if peer else []
        return choices


def _within_boundary(tree: Tree, paths: Sequence[Path]) -> list[Path]:
    return [path for path in paths if path.interface and path.interface.admits(tree.group)]
