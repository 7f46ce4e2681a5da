"""The cost functions for a candidate RP's tree (section 3).

A path is the list of hops that an RP Trace has recorded from its start to its target.
"""

from collections.abc import Iterable, Sequence
from itertools import pairwise

from pimd.extensions.relocation.messages import Hop
from pimd.wire.address import Address

Path = Sequence[Hop]


def links(path: Path, by_route: bool) -> dict[Address, int]:
    """The cost of each link of a path: 1, or with `by_route` what it adds to the route metric."""
    return {
        hop.link: max(1, hop.metric - following.metric) if by_route else 1
        for hop, following in pairwise(path)
    }


def paper(distances: Sequence[int], degree: int) -> float:
    """TC(C_i), the mean of TC_min and TC_max (equations 1 to 3)."""
    tc_min = max(distances, default=0) + len(distances) - len(set(distances))
    tc_max = sum(distances) - max(0, len(distances) - degree)
    return max(0, tc_min + tc_max) / 2


def tree(to_sources: Iterable[Path], from_members: Sequence[Path], by_route: bool) -> float:
    """The total cost of the links that would carry the packets of any source.

    A router between a source and the RP forwards that source's packets down the shared tree itself.
    So a member's path counts only up to the first such router, and the source's path counts only
    from that router to the source.
    """
    used: dict[Address, int] = {}
    for source in to_sources:
        positions = {hop.router: position for position, hop in enumerate(source)}
        nearest = len(source)  # of the hops where members branch off, the one nearest to the RP
        for member in from_members:
            meets = next(
                (n for n, hop in enumerate(member) if hop.router in positions), len(member)
            )
            used |= links(member[: meets + 1], by_route)
            nearest = min(nearest, positions[member[meets].router] if meets < len(member) else 0)
        used |= links(source[nearest:], by_route)
    return sum(used.values())
