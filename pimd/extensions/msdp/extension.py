"""The hooks of MSDP, which connect the peers, the SA cache and PIM-SM (RFC 3618 3)."""

from collections import defaultdict
from collections.abc import Iterator
from math import inf
from typing import Any

from msgspec.structs import replace

from pimd.core.extension import Extension
from pimd.core.interfaces import Interface
from pimd.core.io import Entry, Reason, Upcall
from pimd.core.router import Router
from pimd.core.sm import rendezvous
from pimd.core.sm.flow import Flow
from pimd.core.sm.group import Group
from pimd.extensions.msdp import report
from pimd.extensions.msdp.cache import CachedSa, SaCache
from pimd.extensions.msdp.codec import SourceActive, SourceGroup
from pimd.extensions.msdp.flooding import Flooding
from pimd.extensions.msdp.origin import Origin
from pimd.extensions.msdp.peer import KEEPALIVE, SOURCE_ACTIVE, Peer
from pimd.extensions.msdp.settings import PORT, MsdpSettings, permits
from pimd.extensions.tcp import Tcp, TcpAction
from pimd.wire import ip, pim
from pimd.wire.address import Address, is_unicast
from pimd.wire.errors import DecodeError


class Msdp(Extension):
    """An MSDP speaker."""

    topics = "msdp", "sa-cache"
    counters = SOURCE_ACTIVE, KEEPALIVE

    def start(self, router: Router) -> None:
        self._flooding = Flooding(router.tib)
        self._peers = self._flooding.peers
        self._cache = SaCache(router.context)
        self._origin = Origin(router.tib, self._flooding)
        self._wanted: set[Address] = set()  # the groups that have receivers, with us as their RP
        self._is_listening = False
        self.reconfigure()

    def reconfigure(self) -> None:
        """Apply the settings. A connection is kept unless one of its two addresses has changed."""
        context = self.router.context
        settings = MsdpSettings.of(context.config)
        ends = {(each.address, settings.local_address(each)) for each in settings.peers}
        for peer in list(self._peers.values()):
            if (peer.address, peer.local) not in ends:
                self._peers.pop(peer.address).disable("its configuration has changed")
        for each in settings.peers:
            if each.address in self._peers:
                self._peers[each.address].settings = each
            else:
                self._peers[each.address] = Peer(context, each, settings.local_address(each), self)
                self._peers[each.address].enable()
        self._update_listener()
        for sa in self._cache:
            is_configured = self._peers.get(sa.peer.address) is sa.peer
            is_allowed = permits(sa.peer.settings.sa_in, sa.source, sa.group)
            if not (is_configured and is_allowed) or context.config.is_ssm(sa.group):
                self._cache.remove(sa, "removed")

    def stop(self) -> None:
        while self._peers:
            self._peers.popitem()[1].disable("MSDP is stopping")
        self._update_listener()
        self._origin.close()
        for sa in self._cache:
            sa.timer.stop()

    def show(self, topic: str) -> Iterator[dict[str, Any]]:
        if topic == "msdp":
            return report.peer_rows(self.router, self._peers.values(), self._cache)
        return report.cache_rows(self._cache, self._origin)

    def explain(self, group: Address, source: Address | None) -> Iterator[str]:
        peers = self._peers.values()
        return report.explain(self.router, peers, self._cache, self._origin, group, source)

    # Connections

    def command(self, command: object) -> bool:
        if not isinstance(command, Tcp):
            return False
        if command.action is TcpAction.OPEN and command.number < 0:
            if command.port == PORT:
                self._accept(command)
            return command.port == PORT
        for peer in self._peers.values():
            if peer.connection == command.number:
                peer.on_tcp(command)
                return True
        return False

    def _accept(self, event: Tcp) -> None:
        context, peer = self.router.context, self._peers.get(event.address)
        if peer and peer.is_passive:
            peer.accept(event.number)
            return
        why = "it has the higher address, so it must listen" if peer else "it is not in msdp.peers"
        context.drop("not-a-peer", sender=event.address, why=f"an MSDP connection: {why}")
        context.outputs.append(Tcp(TcpAction.CLOSE, event.number))

    def _update_listener(self) -> None:
        """Close the listening socket if no peer needs it. `Peer.enable` opens it."""
        was_listening = self._is_listening
        self._is_listening = any(peer.is_passive for peer in self._peers.values())
        if was_listening and not self._is_listening:
            self.router.context.outputs.append(Tcp(TcpAction.STOP_LISTENING, 0, port=PORT))

    def peer_established(self, peer: Peer) -> None:
        """Send a new peer our own SAs and the cached ones (RFC 3618 5.2)."""
        self._flooding.send(peer, self._origin.address, list(self._origin))
        batches: defaultdict[tuple[Address, Peer], list[SourceGroup]] = defaultdict(list)
        for sa in self._cache:
            batches[sa.rp, sa.peer].append(sa.entry)
        for (rp, sender), entries in batches.items():
            self._flooding.send(peer, rp, entries, sender)

    # The sources of other RPs

    def receive_source_active(self, peer: Peer, message: SourceActive) -> None:
        """Cache an SA's entries, join their sources if they are wanted, and forward them."""
        context = self.router.context
        if not is_unicast(message.rp):
            context.drop("bad-address", sender=peer.address, why="an SA's RP is not unicast")
            return
        if message.rp == self._origin.address:
            self._drop_with_own_address(peer, message)
            return
        if not self._flooding.passes_peer_rpf(peer, message):
            return
        data_entry, packet = self._encapsulated(peer, message)
        # An SA is forwarded at most twice in each SA-Advertisement-Period (RFC 3618 4).
        now, pause = context.now(), MsdpSettings.of(context.config).sa_advertisement_period / 2
        to_forward = []
        for entry in message.entries:
            is_accepted = self._flooding.accepts(peer, entry)
            sa = self._cache.refresh(entry, message.rp, peer) if is_accepted else None
            if sa is None:
                continue
            flow = self._join(sa) if sa.group in self._wanted else None
            # A mesh group and the RPF peer may both bring the same packet.
            if flow and entry == data_entry and sa.packet_digest != ip.identity(packet):
                sa.packet_digest = ip.identity(packet)
                rendezvous.receive_tunnelled(flow, packet)
            if now - sa.forwarded_at < pause:
                continue
            if entry == data_entry and sa.forwarded_at == -inf:
                self._flooding.flood(message.rp, [entry], peer, packet)
            else:
                to_forward.append(entry)
            sa.forwarded_at = now
        self._flooding.flood(message.rp, to_forward, peer)

    def _drop_with_own_address(self, peer: Peer, message: SourceActive) -> None:
        """Drop an SA that has our own RP Address.

        If it is our own SA that has come back, it is only counted. If another RP seems to have made
        it, it is also logged.
        """
        context = self.router.context
        flows = (self.router.tib.find(*entry) for entry in message.entries)
        if any(flow and self._origin.is_active(flow) for flow in flows):
            context.dropped["msdp-peer-rpf"] += 1
        else:
            why = "an SA has our msdp.address but none of our sources; no other RP may use it"
            context.drop("msdp-own-address", sender=peer.address, why=why)

    def _encapsulated(self, peer: Peer, message: SourceActive) -> tuple[SourceGroup | None, bytes]:
        """Return an SA's data packet with its entry, if the packet is valid (12.2.1)."""
        if not message.packet:
            return None, b""
        try:
            header = ip.validate(message.packet)
            entry = SourceGroup(header.source, header.destination)
            if message.entries[-1:] == (entry,):
                return entry, message.packet[: header.length]
            why = "it is not of the SA's last entry"
        except DecodeError as error:
            why = str(error)
        self.router.context.drop("msdp-bad-data", sender=peer.address, why=f"an SA's packet: {why}")
        return None, b""

    def group_settled(self, star_g: Group) -> None:
        """Join the cached sources of a group that gets its first receiver."""
        if not (star_g.i_am_rp and star_g.join_desired()):
            self._wanted.discard(star_g.group)
        elif star_g.group not in self._wanted:
            self._wanted.add(star_g.group)
            for sa in self._cache.of_group(star_g.group):
                self._join(sa)

    def _join(self, sa: CachedSa) -> Flow | None:
        """Start the flow's Keepalive Timer as a Register would, which makes JoinDesired true."""
        tib = self.router.tib
        flow = tib.flow(sa.source, sa.group, tib.quotas.of_registers(sa.peer.address))
        if flow and not flow.directly_connected:  # otherwise its packets arrive without a Join
            flow.keep_alive(sa.timer.remaining)
        return flow

    # This RP's sources

    def register_received(
        self, flow: Flow, packet: ip.Packet, message: pim.Register, stop: bool
    ) -> bool:
        # In an Anycast-RP set, only the member that got the Register from the DR may put the data
        # packet into an SA.
        has_data = not message.null and packet.destination == flow.star_g.rp
        self._origin.register_received(flow, message.packet if has_data else b"")
        return stop

    def entry_for(self, flow: Flow, entry: Entry | None) -> Entry | None:
        if entry and rendezvous.is_own_source(flow) and self._origin.add_own_source(flow):
            return replace(entry, punt=True)
        return entry

    def data_received(self, upcall: Upcall, interface: Interface) -> None:
        if upcall.reason is not Reason.PUNT:
            return
        flow = self.router.tib.find(upcall.source, upcall.group)
        if flow and rendezvous.is_own_source(flow):
            self._origin.announce(flow, ip.forwarded(upcall.packet) or b"")

    def flow_settled(self, flow: Flow) -> None:
        if not flow.keepalive:
            self._origin.remove(flow)
