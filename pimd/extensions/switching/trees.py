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
    return flow.rpf_peer() if flow.spt or flow.star.at_rp else flow.rpt_peer()


def upstream(router: Router, source: Address, group: Address, spt: bool) -> Peer | None:
    """The next hop along the source's tree, or along the way that the data comes or would come."""
    flow, star = router.tib.find(source, group), router.tib.groups.get(group)
    if flow:
        return flow.rpf_peer() if spt else feeder(flow)
    if spt or star is None or star.at_rp:
        return router.rpf.path(source).peer
    return star.rpf_peer()


def parts(flow: Flow) -> bool:
    """Whether this is a switching point: the two trees come by different neighbours."""
    source_side, rp_side = flow.rpf_peer(), flow.star.rpf_peer()
    return source_side is not None and rp_side is not None and source_side != rp_side


def would_be_moved(flow: Flow) -> bool:
    """Whether a Join(S,G) that passes here would take receivers off the shared tree."""
    return not flow.spt and parts(flow) and bool(flow.rpt_olist())


def below(flow: Flow, interfaces: Iterable[int] | None = None) -> list[Peer]:
    """The neighbours on the links that the data leaves by."""
    indexes = (flow.entry.oifs if flow.entry else ()) if interfaces is None else interfaces
    links = filter(None, map(flow.tib.interfaces.get, sorted(indexes)))
    peers = (Peer(link, neighbor.address) for link in links for neighbor in link.neighbors)
    return list(filter(speaks, peers))


def has_members(flow: Flow) -> bool:
    return bool(flow.star.includes(flow.source))
