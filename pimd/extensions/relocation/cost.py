"""The cost functions for a candidate RP's tree (section 3 of the paper).

A path is the list of hops that an RP Trace has recorded from its start to its target.
"""

from collections.abc import Iterable, Sequence
from itertools import pairwise

from pimd.extensions.relocation.messages import Hop
from pimd.wire.address import Address

Path = Sequence[Hop]


def links(path: Path, by_route: bool) -> dict[Address, int]:
    """Return the cost of each link of a path.

    A link costs 1. With `by_route`, it costs the amount that it adds to the route metric.
    """
    return {
        hop.link: max(1, hop.metric - following.metric) if by_route else 1
        for hop, following in pairwise(path)
    }


def paper(distances: Sequence[int], degree: int) -> float:
    """Return the paper's estimate TC(C_i) of the tree cost at a candidate (equations 1 to 3).

    `distances` are those from the candidate to the sources' routers, and `degree` is the
    candidate's number of neighbours. The estimate is the mean of a lower bound, TC_min, and an
    upper bound, TC_max.
    """
    tc_min = max(distances, default=0) + len(distances) - len(set(distances))
    tc_max = sum(distances) - max(0, len(distances) - degree)
    return max(0, tc_min + tc_max) / 2


def tree(to_sources: Iterable[Path], from_members: Sequence[Path], by_route: bool) -> float:
    """Return the total cost of the links that would carry the packets of any source.

    `to_sources` are the paths from the candidate RP to the sources. `from_members` are the paths
    from the members' routers to the candidate RP.

    A router between a source and the RP forwards that source's packets down the shared tree itself.
    So a member's path counts only up to the first such router, and the source's path counts only
    from that router to the source.
    """
    used: dict[Address, int] = {}
    for source in to_sources:
        positions = {hop.router: position for position, hop in enumerate(source)}
        # The position on the source's path of the first hop, seen from the RP, that a member joins.
        nearest = len(source)
        for member in from_members:
            junction = next(
                (n for n, hop in enumerate(member) if hop.router in positions), len(member)
            )
            used |= links(member[: junction + 1], by_route)
            nearest = min(
                nearest, positions[member[junction].router] if junction < len(member) else 0
            )
        used |= links(source[nearest:], by_route)
    return sum(used.values())
