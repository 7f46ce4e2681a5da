"""Where a flow's two trees lead from this router, and which neighbours take part in switching."""

from collections.abc import Iterable

from pimd.core.interfaces import Peer
from pimd.core.router import Router
from pimd.core.sm.flow import Flow
from pimd.extensions.switching.messages import CAPABILITY
from pimd.wire.address import Address


def speaks(peer: Peer) -> bool:
    return peer.offers(CAPABILITY)


def feeder(flow: Flow) -> Peer | None:
    """The neighbour that the data comes from. An RP has it from the source's side."""
    return flow.rpf_prime() if flow.spt_bit or flow.star_g.i_am_rp else flow.rpf_prime_rpt()


def upstream(router: Router, source: Address, group: Address, spt: bool) -> Peer | None:
    """The next hop along the source's tree, or along the way that the data comes or would come."""
    flow, star_g = router.tib.find(source, group), router.tib.groups.get(group)
    if flow:
        return flow.rpf_prime() if spt else feeder(flow)
    if spt or star_g is None or star_g.i_am_rp:
        return router.rpf.path(source).peer
    return star_g.rpf_prime()


def parts(flow: Flow) -> bool:
    """Whether this is a switching point: the two trees come by different neighbours."""
    source_side, rp_side = flow.rpf_prime(), flow.star_g.rpf_prime()
    return source_side is not None and rp_side is not None and source_side != rp_side


def would_be_moved(flow: Flow) -> bool:
    """Whether a Join(S,G) that passes here would take receivers off the shared tree."""
    return not flow.spt_bit and parts(flow) and bool(flow.inherited_olist_rpt())


def below(flow: Flow, interfaces: Iterable[int] | None = None) -> list[Peer]:
    """The neighbours on the links that the data leaves by."""
    indexes = (flow.entry.oifs if flow.entry else ()) if interfaces is None else interfaces
    links = filter(None, map(flow.tib.interfaces.get, sorted(indexes)))
    peers = (Peer(link, neighbor.address) for link in links for neighbor in link.neighbors)
    return list(filter(speaks, peers))


def has_members(flow: Flow) -> bool:
    return bool(flow.star_g.pim_include(flow.source))
