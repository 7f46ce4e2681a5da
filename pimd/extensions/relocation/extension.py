"""Connects RP relocation to the core's hooks.

`Roles` (roles.py) holds this router's state for each role that it can have for a group, such as
hashed RP or current RP. `Roles.entries` has an entry for each group whose relocation this router
knows of. The entry holds the group's lease, which names its RP.
"""

from collections.abc import Iterator
from typing import Any

from msgspec.structs import replace

from pimd.core.extension import Extension, Outgoing, Sender
from pimd.core.interfaces import Interface, Peer
from pimd.core.neighbors import Neighbor
from pimd.core.router import Router
from pimd.core.sm.flow import Flow
from pimd.core.sm.group import Group
from pimd.extensions.relocation import messages as wire
from pimd.extensions.relocation import show
from pimd.extensions.relocation.dispatch import Dispatch
from pimd.extensions.relocation.messages import CAPABILITY
from pimd.wire import ip, pim
from pimd.wire.address import ANY, IPV4, IPV6, Address


class Relocation(Extension):
    """The extension. It replaces RP(G), and adjusts Joins and Registers during a relocation."""

    # Hooks run from the lowest priority to the highest. This extension's hooks run after those of
    # coordinated switching, and before those of inter-domain routing.
    priority = 20
    families = IPV4, IPV6
    topics = ("relocation",)
    message_types = wire.MESSAGES
    capability = CAPABILITY
    accepts_remote_senders = True

    def start(self, router: Router) -> None:
        self._context, self._tib = router.context, router.tib
        dispatch = self._dispatch = Dispatch(router)
        self._services, self._roles = dispatch.services, dispatch.roles
        self._settings = self._services.settings

    def reconfigure(self) -> None:
        before, self._settings = self._settings, self._services.settings
        if before != self._settings:
            for current_rp in self._roles.current_rps.values():
                current_rp.reconfigure()

    def stop(self) -> None:
        self._services.timer.stop()
        self._roles.close()
        self._tib.remap(self.router.family.everything)  # all groups return to their hashed RPs

    def show(self, topic: str) -> Iterator[dict[str, Any]]:
        for group in sorted(self._roles.entries.keys() | self._roles.current_rps.keys()):
            entry = self._roles.entries.get(group)
            lease = entry.lease if entry else None
            yield show.row(self._services, group, lease, self._roles.current_rps.get(group))

    def explain(self, group: Address, source: Address | None) -> Iterator[str]:
        entry = self._roles.entries.get(group)
        if entry and entry.lease:
            yield from show.sentences(entry.lease, self._context.now())

    def rp_for(self, group: Address, rp: Address | None) -> Address | None:
        entry = self._roles.entries.get(group)
        return entry.rp(rp) if entry else rp

    def receive_message(self, message: pim.ExtensionMessage, sender: Sender) -> None:
        if sender.neighbor:
            self._dispatch.from_neighbor(sender.neighbor, message)
        else:
            self._dispatch.from_unicast(sender.address, message)

    def filter_incoming(
        self, interface: Interface | None, packet: ip.Packet, message: pim.Message
    ) -> pim.Message | None:
        match message:
            case pim.Register() if self._on_register(packet, message):
                return None
            case pim.RegisterStop() if packet.source == self._former_rp(message.group):
                return None  # only the new RP may stop the Registers
            case pim.JoinPrune() if interface and self._roles.entries:
                to_us = message.upstream in (interface.address, *interface.extra_addresses)
                # On a point-to-point link, the upstream address may be all zeros (RFC 7761 4.5).
                if to_us or (message.upstream == ANY and not interface.is_lan):
                    peer = Peer(interface, packet.source)
                    groups = tuple(self._with_our_rp(peer, each) for each in message.groups)
                    return replace(message, groups=groups)
        return message

    def filter_outgoing(self, outgoing: Outgoing) -> tuple[Outgoing, ...]:
        """While the old RP and the new one overlap, a DR sends each Register to both."""
        if isinstance(outgoing.message, pim.Register):
            source, group = ip.addresses(outgoing.message.packet)
            former, flow = self._former_rp(group), self._tib.find(source, group)
            if former and flow and flow.register:
                return outgoing, outgoing._replace(destination=former)
        return (outgoing,)

    def _former_rp(self, group: Address) -> Address | None:
        """Return the group's previous RP while it still forwards, and otherwise None."""
        entry = self._roles.entries.get(group)
        former = entry.former_rp if entry else None
        return former if former and former != self._tib.rp(group) else None

    def _with_our_rp(self, peer: Peer, group_set: pim.GroupSet) -> pim.GroupSet:
        """Put our RP into each Join(*,G) that names another candidate, so the core accepts it.

        If the neighbour's RP is out of date, send the neighbour a NEW_RP.
        """
        group, entry = group_set.group, self._roles.entries.get(group_set.group)
        our_rp = self._tib.rp(group) if entry else None
        if not (entry and our_rp and peer.interface.admits(group)):
            return group_set
        other_rps = set(self._services.candidates(group)) - {our_rp}
        # A Join(*,G) has the wildcard bit, and its address is the RP's.
        outdated = {s.address for s in group_set.joins if s.wildcard and s.address in other_rps}
        if entry.lease and outdated - {entry.lease.rp}:
            entry.send_new_rp(peer)
        joins = (
            replace(source, address=our_rp)
            if source.wildcard and source.address in other_rps
            else source
            for source in group_set.joins
        )
        return replace(group_set, joins=tuple(joins))

    def _on_register(self, outer: ip.Packet, register: pim.Register) -> bool:
        """Record which DR has sent a Register.

        If this router is the hashed RP and the group has moved, pass the Register to the current RP
        and return True.
        """
        source, group = ip.addresses(register.packet)
        current_rp = self._roles.current_rps.get(group)
        if current_rp and self._tib.find(source, group):
            current_rp.drs[source] = outer.source
        hashed_rp, rp = self._roles.hashed_rps.get(group), self._tib.rp(group)
        if hashed_rp is None or outer.destination != hashed_rp.own:
            return False
        if rp == hashed_rp.current and rp != hashed_rp.own:
            hashed_rp.redirect(outer, register)
            return True
        return False

    def join_desired(self, flow: Flow, desired: bool) -> bool:
        """A router that NEW_RP has appointed as the next RP joins the sources without receivers.

        This lasts until the overlap ends, or until the appointment times out unconfirmed.
        """
        return desired or (flow.group in self._roles.appointed_rps and flow.keepalive is not None)

    def flow_settled(self, flow: Flow) -> None:
        # After the RP has changed, this router may still be on a source tree that the old RP had
        # joined. An `RptReturn` moves such flows back to the shared tree (RPT).
        if rpt_return := self._roles.rpt_returns.get(flow.star_g):
            rpt_return.flow_settled(flow)
        last_flow_ends = flow.unused and len(flow.star_g.flows) == 1
        self._roles.update_current_rp(flow.star_g, unused=last_flow_ends)

    def group_settled(self, star_g: Group) -> None:
        if entry := self._roles.entries.get(star_g.group):
            entry.schedule_check()

    def neighbor_changed(self, neighbor: Neighbor, fresh: bool) -> None:
        if fresh:  # the neighbour is new or has restarted
            for entry in self._roles.entries.values():
                entry.neighbor_restarted(Peer(neighbor.interface, neighbor.address))
