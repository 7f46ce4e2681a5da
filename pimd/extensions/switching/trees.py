"""Finds a flow's upstream and downstream neighbours on the shared tree and on the source's tree."""

from collections.abc import Iterable

from pimd.core.interfaces import Peer
from pimd.core.router import Router
from pimd.core.sm.flow import Flow
from pimd.extensions.switching.messages import CAPABILITY
from pimd.wire.address import Address


def current_upstream(flow: Flow) -> Peer | None:
    """The neighbour from which the data arrives. At the RP, it is the one toward the source."""
    return flow.rpf_prime() if flow.spt_bit or flow.star_g.i_am_rp else flow.rpf_prime_rpt()


def other_upstream(flow: Flow) -> Peer | None:
    """The upstream neighbour on the tree that the data does not use."""
    return flow.star_g.rpf_prime() if flow.spt_bit else flow.rpf_prime()


def next_hop(router: Router, source: Address, group: Address, spt: bool) -> Peer | None:
    """The next hop on the source's tree if `spt`, or else on the tree that the data uses."""
    flow, star_g = router.tib.find(source, group), router.tib.groups.get(group)
    if flow:
        return flow.rpf_prime() if spt else current_upstream(flow)
    if spt or star_g is None or star_g.i_am_rp:
        return router.rpf.path(source).peer
    return star_g.rpf_prime()


def is_switching_point(flow: Flow) -> bool:
    """Whether the two trees have different upstream neighbours at this router.

    This is the definition of Filali and Dabbous, section 3.
    """
    source_side, rp_side = flow.rpf_prime(), flow.star_g.rpf_prime()
    return source_side is not None and rp_side is not None and source_side != rp_side


def join_moves_receivers(flow: Flow) -> bool:
    """Whether a Join(S,G) that passes here would take receivers off the shared tree."""
    return not flow.spt_bit and is_switching_point(flow) and bool(flow.inherited_olist_rpt())


def downstream_peers(flow: Flow, interfaces: Iterable[int] | None = None) -> list[Peer]:
    """The neighbours that run this extension, on the given or else the outgoing interfaces."""
    indexes = (flow.entry.oifs if flow.entry else ()) if interfaces is None else interfaces
    links = filter(None, map(flow.tib.interfaces.get, sorted(indexes)))
    peers = (Peer(link, neighbor.address) for link in links for neighbor in link.neighbors)
    return [peer for peer in peers if peer.offers(CAPABILITY)]


def has_members(flow: Flow) -> bool:
    """Whether this router forwards the flow to directly connected members."""
    return bool(flow.star_g.pim_include(flow.source))
