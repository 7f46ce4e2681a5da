"""The cost functions for a candidate RP's tree (section 3 of the paper cited in `__init__.py`).

A path is the list of hops that an RP Trace message has recorded from its start to its target.
"""

from collections.abc import Iterable, Sequence
from itertools import pairwise

from pimd.extensions.relocation.messages import Hop
from pimd.wire.address import Address

Path = Sequence[Hop]


def links(path: Path, by_route: bool) -> dict[Address, int]:
    """Return the cost of each link of a path, by the link's subnet address.

    Each link costs 1. With `by_route`, it instead costs the amount that it adds to the route
    metric, but at least 1.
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
    repeated_distances = len(distances) - len(set(distances))
    tc_min = max(distances, default=0) + repeated_distances
    tc_max = sum(distances) - max(0, len(distances) - degree)
    return max(0, tc_min + tc_max) / 2


def tree(to_sources: Iterable[Path], from_members: Sequence[Path], by_route: bool) -> float:
    """Return the total cost of the links that would carry the packets of any source.

    `to_sources` are the paths from the candidate RP to the sources. `from_members` are the paths
    from the members' routers to the candidate RP. `by_route` is as in `links`.

    A router between a source and the RP forwards that source's packets down the shared tree itself.
    The first such router on a member's path is that member's junction. The member's path counts
    only from the member up to the junction. The source's path counts only from the source to the
    junction that is nearest to the RP.
    """
    link_costs: dict[Address, int] = {}
    for source_path in to_sources:
        hops_from_rp = {hop.router: position for position, hop in enumerate(source_path)}
        nearest_junction = len(source_path)  # in hops from the RP
        for member_path in from_members:
            common = (n for n, hop in enumerate(member_path) if hop.router in hops_from_rp)
            junction = next(common, None)
            if junction is None:  # both paths count in full
                link_costs |= links(member_path, by_route)
                nearest_junction = 0
            else:
                link_costs |= links(member_path[: junction + 1], by_route)
                nearest_junction = min(nearest_junction, hops_from_rp[member_path[junction].router])
        link_costs |= links(source_path[nearest_junction:], by_route)
    return sum(link_costs.values())
