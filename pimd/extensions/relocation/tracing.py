"""Handles RP Census and RP Trace, which find a group's members and the reverse paths.

The routers that forward these messages keep no state about the members or the paths.
"""

from msgspec.structs import replace

from pimd.core.interfaces import Peer
from pimd.extensions.relocation.common import (
    Common,
    downstream_neighbors,
    neighbor_without_extension,
)
from pimd.extensions.relocation.messages import (
    CAPABILITY,
    Hop,
    RpCensus,
    RpReport,
    RpTrace,
    TraceState,
)
from pimd.wire.address import ANY, BITS, Address

MAX_HOPS = 64
MAX_REMEMBERED = 1024  # request numbers that are remembered, so that no RP Census can loop


class Tracing:
    """One router's part in the censuses and traces of all groups."""

    def __init__(self, common: Common) -> None:
        self._common = common
        self._seen: dict[int, None] = {}

    def census(self, census: RpCensus, peer: Peer | None) -> None:
        """Report local members to the RP, and forward the census down the shared tree.

        `peer` is the neighbour that sent it, or None at the RP.
        """
        star_g = self._common.tib.groups.get(census.group)
        if star_g is None or star_g.rp != census.address or census.number in self._seen:
            return
        if peer and peer.interface is not star_g.path.interface:
            return
        self._seen[census.number] = None
        if len(self._seen) > MAX_REMEMBERED:
            del self._seen[next(iter(self._seen))]
        served = [link.address for link in star_g.members if link.index in star_g.pim_include()]
        if found := neighbor_without_extension(star_g) or min(served, default=None):
            report = RpReport(census.group, census.number, found, blocked=found not in served)
            self._common.unicast(report, census.address)
        for neighbor in downstream_neighbors(star_g):
            if neighbor.offers(CAPABILITY):
                neighbor.send(census)

    def forward_trace(self, trace: RpTrace) -> None:
        """Add this hop to a trace. Forward it, or return it to the candidate if it ends here."""
        router = self._common.router
        path = router.rpf.path(trace.target)
        arrived = path.local if trace.target == trace.candidate else path.connected
        peer = None if arrived else path.peer
        hop = Hop(router.interfaces.highest_address, _link(peer) if peer else ANY, path.metric)
        if len(trace.hops) >= MAX_HOPS:
            return
        trace = replace(trace, hops=(*trace.hops, hop))
        if peer and peer.offers(CAPABILITY) and peer.interface.admits(trace.group):
            peer.send(trace)
        else:
            state = TraceState.ARRIVED if arrived else TraceState.BLOCKED
            self._common.unicast(replace(trace, state=state), trace.candidate)


def _link(peer: Peer) -> Address:
    """An identifier of the link to a neighbour that is the same at both ends."""
    subnet = peer.interface.link.addresses[0].subnet
    return subnet.address if subnet.length < BITS else min(peer.address, peer.interface.address)
