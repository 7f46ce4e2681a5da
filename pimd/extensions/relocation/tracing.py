"""Handles the messages RP Census and RP Trace, which collect a group's members and paths.

From these, each possible RP calculates what the group's tree would cost if it were the RP. The
current RP compares those costs to decide whether the RP should move.

The RP sends an RP Census down the shared tree to find the routers that have members. Each of them
answers with an RP Report.

The possible RPs are called candidates. They are the RPs of the RP-Set among which the hash function
chooses for the group. A candidate uses RP Traces to record the RPF paths from itself to each
source, and from each member's router to itself.

The routers that forward these messages keep no state about the members or the paths.
"""

from msgspec.structs import replace

from pimd.core.interfaces import Peer
from pimd.extensions.interface_ids import interface_id, peer_id
from pimd.extensions.relocation.messages import (
    CAPABILITY,
    Hop,
    RpCensus,
    RpReport,
    RpTrace,
    TraceState,
)
from pimd.extensions.relocation.services import (
    RelocationServices,
    downstream_neighbors,
    neighbor_without_extension,
)
from pimd.wire.address import ANY, IPV4, IPV6, Address, is_unicast

MAX_HOPS = 64  # a longer trace is dropped, because it is probably in a routing loop
MAX_REMEMBERED = 1024  # request numbers that are remembered, so that no RP Census can loop


class Tracing:
    """One router's part in the censuses and traces of all groups."""

    def __init__(self, services: RelocationServices) -> None:
        self._services = services
        self._seen_numbers: dict[int, None] = {}  # used as a set, with the oldest number first

    def census(self, census: RpCensus, peer: Peer | None) -> None:
        """Report local members to the RP, and forward the census down the shared tree.

        `peer` is the neighbour that sent it, or None at the RP.
        """
        star_g = self._services.tib.groups.get(census.group)
        if star_g is None or star_g.rp != census.address or census.number in self._seen_numbers:
            return
        if peer and peer.interface is not star_g.path.interface:
            return
        self._seen_numbers[census.number] = None
        if len(self._seen_numbers) > MAX_REMEMBERED:
            del self._seen_numbers[next(iter(self._seen_numbers))]
        # The reported address must not be link-local, because a candidate RP will send an RP Trace
        # to it.
        address_of = self._services.router.interfaces.routable_address
        own_addresses = [
            address_of(i.index) for i in star_g.members if i.index in star_g.pim_include()
        ]
        # Report a neighbour that lacks the extension, because the census cannot pass it. If there
        # is none, report our lowest address on a link where we deliver the group to local members.
        reported = neighbor_without_extension(star_g) or min(own_addresses, default=None)
        if reported is not None:
            report = RpReport(
                census.group, census.number, reported, blocked=reported not in own_addresses
            )
            self._services.unicast(report, census.address)
        for neighbor in downstream_neighbors(star_g):
            if neighbor.offers(CAPABILITY):
                neighbor.send(census)

    def forward_trace(self, trace: RpTrace) -> None:
        """Add this router to a trace, and forward the trace toward its target.

        If the trace ends here or cannot go on, return it to the candidate RP that started it.
        """
        router = self._services.router
        path = router.rpf.path(trace.target)
        # A trace toward the candidate RP ends at that router. A trace toward a source ends at the
        # router on the source's link.
        arrived = path.local if trace.target == trace.candidate else path.connected
        peer = None if arrived else path.peer
        # Linux gives a connected IPv6 route the metric 256, which is not the cost of any link.
        metric = 0 if path.connected and router.family is IPV6 else path.metric
        hop = Hop(self._router_id(), _link(peer) if peer else ANY, metric)
        if len(trace.hops) >= MAX_HOPS:
            return
        trace = replace(trace, hops=(*trace.hops, hop))
        if peer and peer.offers(CAPABILITY) and peer.interface.admits(trace.group):
            peer.send(trace)
        else:
            state = TraceState.ARRIVED if arrived else TraceState.BLOCKED
            self._services.unicast(replace(trace, state=state), trace.candidate)

    def _router_id(self) -> Address:
        """The address that stands for this router in traces."""
        router = self._services.router
        interfaces, highest = router.interfaces, router.interfaces.highest_address
        if router.family is IPV4 or is_unicast(highest):
            return highest
        return max(map(interface_id, interfaces), default=ANY)


def _link(peer: Peer) -> Address:
    """Return an identifier of the link to a neighbour that is the same at both ends.

    It is the link's subnet address. If our address is a /32, it is the lower of the two addresses.
    In IPv6, it is the lowest prefix that is not link-local, or else the lowest interface ID.
    """
    interface = peer.interface
    if interface.family is IPV4:
        subnet = interface.link.addresses[0].subnet
        return subnet.address if subnet.length < IPV4.bits else min(peer.address, interface.address)
    subnets = (subnet for own, subnet in interface.link.addresses if is_unicast(own))
    prefixes = [subnet.address for subnet in subnets if subnet.length < IPV6.bits]
    neighbors = (peer_id(Peer(interface, each.address)) for each in interface.neighbors)
    return min(prefixes or (interface_id(interface), *neighbors))
