"""What a candidate RP's tree would cost. A path is the hops from its start to its target."""

from collections.abc import Iterable, Sequence
from itertools import pairwise

from pimd.extensions.relocation.messages import Hop
from pimd.wire.address import Address

Path = Sequence[Hop]


def links(path: Path, by_route: bool) -> dict[Address, int]:
    """Each link's weight is by how much it raises the route's metric."""
    return {
        hop.link: max(1, hop.metric - following.metric) if by_route else 1
        for hop, following in pairwise(path)
    }


def paper(distances: Sequence[int], degree: int) -> float:
    """Equations 1 to 3."""
    least = max(distances, default=0) + len(distances) - len(set(distances))
    most = sum(distances) - max(0, len(distances) - degree)
    return max(0, least + most) / 2


def tree(to_sources: Iterable[Path], from_members: Sequence[Path], by_route: bool) -> float:
    """The links that would carry any source's packets.

    A router between a source and the RP hands that source's packets to the shared tree itself. So
    each member needs its way up only as far as the first such router, and the source's way from it.
    """
    used: dict[Address, int] = {}
    for source in to_sources:
        places = {hop.router: place for place, hop in enumerate(source)}
        nearest = len(source)  # to the RP, of the places where members branch off
        for member in from_members:
            meets = next((n for n, hop in enumerate(member) if hop.router in places), len(member))
            used |= links(member[: meets + 1], by_route)
            nearest = min(nearest, places[member[meets].router] if meets < len(member) else 0)
        used |= links(source[nearest:], by_route)
    return sum(used.values())
