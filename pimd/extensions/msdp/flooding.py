"""Decides from which peer an SA is accepted, and to which peers it goes (RFC 3618 7 and 10)."""

from collections.abc import Sequence

from pimd.core import boundaries
from pimd.core.sm.tib import Tib
from pimd.extensions.msdp import codec
from pimd.extensions.msdp.codec import SourceActive, SourceGroup
from pimd.extensions.msdp.peer import Peer
from pimd.extensions.msdp.settings import permits
from pimd.wire.address import Address, format_address, is_routable_group, is_unicast


class Flooding:
    """The peers by address, and the rules for passing SAs between them."""

    def __init__(self, tib: Tib) -> None:
        self._tib = tib
        self.peers: dict[Address, Peer] = {}

    def rpf_peer(self, rp: Address) -> Peer | None:
        """Return the established peer from which the SAs of this RP are accepted (10.1.3).

        The MRIB is the kernel's routing table. It has next hops but no AS paths. So rules (ii) and
        (iii) both mean that the peer is the next hop, and rule (iv) never matches.
        """
        established = {a: peer for a, peer in self.peers.items() if peer.is_established}
        if rp in established:  # rule (i)
            return established[rp]
        route = self._tib.rpf.route(rp)
        gateways = {hop.gateway for hop in route.next_hops} if route else set()
        if next_hops := [address for address in established if address in gateways]:
            return established[max(next_hops)]
        static = [  # rule (v): the longest prefix, and then the highest address
            (prefix.length, address)
            for address, peer in established.items()
            for prefix in peer.settings.rpf_for
            if prefix.covers(rp)
        ]
        return established[max(static)[1]] if static else None

    def passes_peer_rpf(self, peer: Peer, message: SourceActive) -> bool:
        """Whether the SA came from the RPF peer or from a mesh group. If not, count a drop."""
        if peer.settings.mesh_group is not None:  # 10.2 (i)
            return True
        expected = self.rpf_peer(message.rp)
        if expected is None:
            why = f"no peer is the RPF peer for the RP {format_address(message.rp)}; set rpf_for"
            self._tib.context.drop("msdp-no-rpf-peer", sender=peer.address, why=why)
        elif (
            expected is not peer
        ):  # this is normal where peerings form a cycle, so it is not logged
            self._tib.context.dropped["msdp-peer-rpf"] += 1
        return expected is peer

    def accepts(self, peer: Peer, entry: SourceGroup) -> bool:
        """Whether an entry from this peer is valid and passes our policy. If not, count a drop."""
        context, (source, group) = self._tib.context, entry
        if not (is_unicast(source) and is_routable_group(group)):
            reason, why = "bad-address", "is no multicast flow"
        elif context.config.is_ssm(group):
            reason, why = "msdp-ssm", "is in the SSM range"
        elif boundaries.crossed_toward(self._tib, peer.address, group):
            reason, why = "boundary", "has crossed a boundary"
        elif not permits(peer.settings.sa_in, source, group):
            reason, why = "msdp-filter", "is denied by sa_in"
        else:
            return True
        flow = f"({format_address(source)}, {format_address(group)})"
        context.drop(reason, sender=peer.address, why=f"the SA for {flow} {why}")
        return False

    def flood(
        self,
        rp: Address,
        entries: Sequence[SourceGroup],
        sender: Peer | None = None,
        packet: bytes = b"",
    ) -> None:
        """Send SAs to every peer that may get them. `sender` is None for our own SAs."""
        for peer in self.peers.values():
            if peer.is_established:
                self.send(peer, rp, entries, sender, packet)

    def send(
        self,
        peer: Peer,
        rp: Address,
        entries: Sequence[SourceGroup],
        sender: Peer | None = None,
        packet: bytes = b"",
    ) -> None:
        """Send a peer those SAs that it may get. With a data packet, there is only one entry."""
        mesh_group = peer.settings.mesh_group
        in_same_mesh = (
            sender and mesh_group is not None and sender.settings.mesh_group == mesh_group
        )
        if peer is sender or in_same_mesh:
            return
        allowed = [
            entry
            for entry in entries
            if permits(peer.settings.sa_out, *entry)
            and not boundaries.crossed_toward(self._tib, peer.address, entry.group)
        ]
        if len(packet) > codec.MAX_PACKET_SIZE:
            self._tib.context.drop("msdp-too-big", why="the SA is sent without its data packet")
            packet = b""
        for message in codec.pack(rp, allowed):
            peer.send(message._replace(packet=packet))
