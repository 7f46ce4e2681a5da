"""Fits RP relocation to the core's hooks."""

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
from pimd.extensions.relocation import rows
from pimd.extensions.relocation.dispatch import Dispatch
from pimd.extensions.relocation.messages import CAPABILITY
from pimd.extensions.relocation.settings import RelocationSettings
from pimd.wire import ip, pim
from pimd.wire.address import ANY, EVERYTHING, Address


class Relocation(Extension):
    priority = 20
    topics = ("relocation",)
    message_types = wire.MESSAGES
    capability = CAPABILITY
    accepts_remote_senders = True

    def start(self, router: Router) -> None:
        self._context, self._tib = router.context, router.tib
        dispatch = self._dispatch = Dispatch(router)
        self._domain, self._roles = dispatch.domain, dispatch.roles
        self._settings = RelocationSettings.of(router.context.config)

    def reconfigure(self) -> None:
        before, self._settings = self._settings, RelocationSettings.of(self._context.config)
        for office in self._roles.offices.values() if before != self._settings else ():
            office.reconfigure()

    def stop(self) -> None:
        self._domain.timer.stop()
        self._roles.close()
        self._tib.remap(EVERYTHING)

    def show(self, topic: str) -> Iterator[dict[str, Any]]:
        for group in sorted(self._roles.bindings.keys() | self._roles.offices.keys()):
            binding = self._roles.bindings.get(group)
            lease = binding.lease if binding else None
            yield rows.row(self._domain, group, lease, self._roles.offices.get(group))

    def rp_for(self, group: Address, rp: Address | None) -> Address | None:
        binding = self._roles.bindings.get(group)
        return binding.rp(rp) if binding else rp

    def receive_message(self, message: pim.ExtensionMessage, sender: Sender) -> None:
        if sender.neighbor:
            self._dispatch.from_peer(sender.neighbor, message)
        else:
            self._dispatch.from_afar(sender.address, message)

    def filter_incoming(
        self, interface: Interface | None, packet: ip.Packet, message: pim.Message
    ) -> pim.Message | None:
        match message:
            case pim.Register() if self._registered(packet, message):
                return None
            case pim.RegisterStop() if packet.source == self._former_rp(message.group):
                return None  # only the new RP may stop the Registers
            case pim.JoinPrune() if interface and self._roles.bindings:
                own = message.upstream == interface.address
                if own or (message.upstream == ANY and not interface.shared):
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
        binding = self._roles.bindings.get(group)
        former = binding.former_rp if binding else None
        return former if former and former != self._tib.rp(group) else None

    def _with_our_rp(self, peer: Peer, group_set: pim.GroupSet) -> pim.GroupSet:
        """Accept a Join(*,G) that names another candidate as the RP, and tell its sender."""
        group, binding = group_set.group, self._roles.bindings.get(group_set.group)
        ours = self._tib.rp(group) if binding else None
        if not (binding and ours and peer.interface.admits(group)):
            return group_set
        others = set(self._domain.candidates(group)) - {ours}
        outdated = {s.address for s in group_set.joins if s.wildcard and s.address in others}
        if binding.lease and outdated - {binding.lease.rp}:
            binding.inform(peer)
        joins = (
            replace(source, address=ours)
            if source.wildcard and source.address in others
            else source
            for source in group_set.joins
        )
        return replace(group_set, joins=tuple(joins))

    def _registered(self, outer: ip.Packet, register: pim.Register) -> bool:
        source, group = ip.addresses(register.packet)
        office = self._roles.offices.get(group)
        if office and self._tib.find(source, group):
            office.drs[source] = outer.source
        anchor, rp = self._roles.anchors.get(group), self._tib.rp(group)
        if anchor and outer.destination == anchor.own != anchor.current == rp:
            anchor.redirect(outer, register)
            return True
        return False

    def join_desired(self, flow: Flow, desired: bool) -> bool:
        return desired or (flow.group in self._roles.successions and flow.keepalive is not None)

    def flow_settled(self, flow: Flow) -> None:
        if release := self._roles.releases.get(flow.star_g):
            release.settled(flow)
        self._roles.review_office(flow.star_g, vacant=flow.unused and len(flow.star_g.flows) == 1)

    def group_settled(self, star_g: Group) -> None:
        if binding := self._roles.bindings.get(star_g.group):
            binding.wake()

    def neighbor_changed(self, neighbor: Neighbor, fresh: bool) -> None:
        for binding in self._roles.bindings.values() if fresh else ():
            binding.restarted(Peer(neighbor.interface, neighbor.address))
