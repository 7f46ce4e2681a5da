"""Chooses a flow's secondary upstream neighbour (RFC 7431 section 3).

A protected flow is joined through two neighbours. The primary is the usual upstream neighbour, and
the secondary delivers a second copy. In this module, `merges` says whether the forwarding plane
accepts the flow from both at once.

A Join to the secondary looks like any other Join, so routers in a ring could keep each other's
state alive. Section 3.2 prevents that only for a ring of two routers. So in pimd, a router without
members joins only a neighbour that is closer to the source. Every Join that another Join causes
then goes closer to the source, so such Joins cannot form a ring.
"""

from enum import Enum
from typing import Literal, NamedTuple

from pimd.core.interfaces import Peer
from pimd.core.sm.flow import Flow
from pimd.extensions.interface_ids import interface_id, peer_id
from pimd.extensions.protect.shortest_paths import Graph, Link, Upstream, link_of
from pimd.wire.address import Address

# The failure that a secondary protects against: of any part of the primary path ("path"), of the
# primary neighbour ("node"), or only of our link to that neighbour ("link").
Against = Literal["path", "node", "link"]
_BEST_FIRST: tuple[Against, ...] = "path", "node", "link"


class Obstacle(Enum):
    """Why a flow has no secondary neighbour. `report` has a sentence for each."""

    # These concern the flow.
    NOT_JOINED = "not-joined"
    CONNECTED = "source-connected"
    NO_PRIMARY = "no-upstream"
    SHARED_TREE = "shared-tree"
    RESERVED = "reserved"
    LIMIT = "limit"
    MOVING = "moving"
    # These concern a neighbour. If neighbours are refused for different reasons, the reason that
    # comes last in this list is shown.
    NO_NEIGHBOR = "no-second-neighbor"
    LOOP = "no-loop-free-neighbor"
    SAME_LINK = "same-link"
    NO_LINK_STATE = "no-link-state"
    COSTS_DIFFER = "costs-differ"
    NOT_CLOSER = "not-closer"
    BOUNDARY = "boundary"
    LAN = "lan"
    OUTGOING = "outgoing-interface"


class Alternate(NamedTuple):
    """A neighbour that can be the secondary."""

    peer: Peer
    found_by: Literal["equal-cost", "link-state"]
    against: Against = "link"
    shared: int = 0  # how many routers and links the two paths are known to have in common
    cost: int = 0


class _Branch(NamedTuple):
    """What the link state says of the path through one neighbour."""

    own_router: Address
    own_distance: int
    router: Address  # the neighbour
    link: Link
    cost: int  # of the whole path
    upstream: Upstream


def choose(
    flow: Flow, primary: Peer, current: Peer | None, graph: Graph | None, merges: bool
) -> Alternate | Obstacle:
    """Return the best secondary, or the reason why there is none.

    `current` is the present secondary. It is kept unless another neighbour protects against more
    failures, or has a path that shares fewer routers and links with the primary's path.
    """
    first = _branch(flow, primary, graph)
    alternates: list[Alternate] = []
    obstacles = {Obstacle.NO_NEIGHBOR}
    for interface in flow.tib.interfaces:
        for neighbor in interface.neighbors.routers():
            peer = Peer(interface, neighbor.address)
            if interface.same_link(primary.interface):
                continue
            found = _evaluate(flow, peer, first, _branch(flow, peer, graph))
            if isinstance(found, Obstacle):
                obstacles.add(found)
            elif obstacle := why_unusable(flow, peer, merges):
                obstacles.add(obstacle)
            else:
                alternates.append(found)
    if not alternates:
        return max(obstacles, key=list(Obstacle).index)
    return min(
        alternates,
        key=lambda each: (
            _BEST_FIRST.index(each.against),
            each.shared,
            each.peer != current,
            each.cost,
            -each.peer.address,
        ),
    )


def is_alive(peer: Peer) -> bool:
    return peer.interface.running and peer.interface.neighbors.get(peer.address) is not None


def why_unusable(flow: Flow, peer: Peer, merges: bool) -> Obstacle | None:
    """Why a secondary Join to this neighbour could do harm, wherever its path leads, or None."""
    interface = peer.interface
    if not is_alive(peer):
        return Obstacle.NO_NEIGHBOR
    if not interface.admits(flow.group):
        return Obstacle.BOUNDARY
    if len(interface.neighbors.routers()) > 1:
        return Obstacle.LAN  # each Join to an Assert loser would make it forward again
    olist = flow.inherited_olist()
    if interface.index not in olist:
        return None
    if len(olist) == 1 or interface in flow.star_g.members:
        return Obstacle.OUTGOING  # RFC 7431 3.2, or hosts on that link would get both copies
    # The two routers are each other's secondary. That causes an Assert unless the planes of both
    # routers merge the two copies. If it would, the router with the lower address does not use the
    # other as its secondary.
    would_assert = not merges or interface.index in flow.asserts
    return Obstacle.OUTGOING if would_assert and interface.address < peer.address else None


def _evaluate(
    flow: Flow, peer: Peer, first: _Branch | None, second: _Branch | None
) -> Alternate | Obstacle:
    """Judge `peer` as a secondary. `first` is the primary's path, and `second` is `peer`'s."""
    equal_cost = any(path.peer == peer for path in flow.equal_cost_paths)
    if not (first and second):
        return Alternate(peer, "equal-cost") if equal_cost else Obstacle.NO_LINK_STATE
    if first.cost != first.own_distance:  # by the link state, the unicast route is not shortest
        return Alternate(peer, "equal-cost") if equal_cost else Obstacle.COSTS_DIFFER
    ours, theirs = first.upstream, second.upstream
    if second.own_router in theirs.routers:  # the loop-free condition of RFC 5286
        return Alternate(peer, "equal-cost") if equal_cost else Obstacle.LOOP
    if first.link in theirs.links:
        return Obstacle.SAME_LINK
    if not (equal_cost or theirs.distance < second.own_distance or has_members(flow)):
        return Obstacle.NOT_CLOSER
    shared = len(ours.routers & theirs.routers) + len(ours.links & theirs.links)
    against: Against = "link" if first.router in theirs.routers else "node" if shared else "path"
    found_by: Literal["equal-cost", "link-state"] = "equal-cost" if equal_cost else "link-state"
    return Alternate(peer, found_by, against, shared, second.cost)


def _branch(flow: Flow, peer: Peer, graph: Graph | None) -> _Branch | None:
    if graph is None:
        return None
    own, theirs = graph.adverts.get(interface_id(peer.interface)), graph.adverts.get(peer_id(peer))
    if not (own and theirs):
        return None
    paths = graph.toward(flow.source)
    from_here, upstream = paths.upstream(own.router), paths.upstream(theirs.router)
    if not (from_here and upstream):
        return None
    cost = own.cost + upstream.distance
    return _Branch(own.router, from_here.distance, theirs.router, link_of(own), cost, upstream)


def has_members(flow: Flow) -> bool:
    """Whether this router forwards the flow to hosts."""
    return bool(flow.pim_include() or flow.star_g.pim_include(flow.source))
