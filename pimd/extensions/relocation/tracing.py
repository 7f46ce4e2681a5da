"""Finding the group's members and the reverse paths, at routers that keep no state for either."""

from msgspec.structs import replace

from pimd.core.interfaces import Peer
from pimd.extensions.relocation.domain import Domain, below, speaks, stranger
from pimd.extensions.relocation.messages import Hop, RpCensus, RpReport, RpTrace, TraceState
from pimd.wire.address import ANY, BITS, Address

MOST_HOPS = 64
MOST_CENSUSES = 1024  # that are remembered, so that none can circle


class Tracing:
    def __init__(self, domain: Domain) -> None:
        self._domain = domain
        self._seen: dict[int, None] = {}

    def census(self, census: RpCensus, peer: Peer | None) -> None:
        """`peer` is None at the RP."""
        star_g = self._domain.tib.groups.get(census.group)
        if star_g is None or star_g.rp != census.address or census.number in self._seen:
            return
        if peer and peer.interface is not star_g.path.interface:
            return
        self._seen[census.number] = None
        if len(self._seen) > MOST_CENSUSES:
            del self._seen[next(iter(self._seen))]
        served = [link.address for link in star_g.members if link.index in star_g.pim_include()]
        if found := stranger(star_g) or min(served, default=None):
            report = RpReport(census.group, census.number, found, blocked=found not in served)
            self._domain.unicast(report, census.address)
        for neighbor in filter(speaks, below(star_g)):
            neighbor.send(census)

    def walk(self, trace: RpTrace) -> None:
        router = self._domain.router
        path = router.rpf.path(trace.target)
        arrived = path.local if trace.target == trace.candidate else path.connected
        peer = None if arrived else path.peer
        hop = Hop(router.interfaces.highest_address, _link(peer) if peer else ANY, path.metric)
        if len(trace.hops) >= MOST_HOPS:
            return
        trace = replace(trace, hops=(*trace.hops, hop))
        if peer and speaks(peer) and peer.interface.admits(trace.group):
            peer.send(trace)
        else:
            state = TraceState.ARRIVED if arrived else TraceState.BLOCKED
            self._domain.unicast(replace(trace, state=state), trace.candidate)


def _link(peer: Peer) -> Address:
    """A name that both ends agree on."""
    subnet = peer.interface.link.addresses[0].subnet
    return subnet.address if subnet.length < BITS else min(peer.address, peer.interface.address)
