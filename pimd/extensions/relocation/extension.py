"""Fits RP relocation to the core's seams."""

from collections.abc import Iterator
from typing import Any

from pimd.core.interfaces import Interface, Peer
from pimd.core.neighbors import Neighbor
from pimd.core.router import Router
from pimd.core.seams import Extension
from pimd.core.sm.flow import Flow
from pimd.core.sm.group import Group
from pimd.extensions.intake import Intake
from pimd.extensions.registry import Platform
from pimd.extensions.relocation import messages as wire
from pimd.extensions.relocation import rows
from pimd.extensions.relocation.dispatch import Dispatch
from pimd.extensions.relocation.domain import speaks
from pimd.extensions.relocation.messages import CAPABILITY
from pimd.wire import ip, pim
from pimd.wire.address import EVERYTHING, Address


class Relocation(Extension):
    topics = ("relocation",)
    messages = tuple(kind.name for kind in wire.MESSAGES)
    capability = CAPABILITY

    def start(self, router: Router) -> None:
        self._context, self._tib = router.context, router.tib
        dispatch = Dispatch(router)
        self._domain, self._roles = dispatch.domain, dispatch.roles
        self._intake = Intake(
            self._context,
            wire.MESSAGES,
            speaks,
            dispatch.from_peer,
            dispatch.from_afar,
            bounded=True,
        )
        self._settings = router.context.config.relocation

    def reconfigure(self) -> None:
        before, self._settings = self._settings, self._context.config.relocation
        for office in self._roles.offices.values() if before != self._settings else ():
            office.reconfigure()

    def stop(self) -> None:
        self._domain.timer.stop()
        self._roles.close()
        for star in self._tib.groups.values():
            star.former_rp = None
        self._tib.remap(EVERYTHING)

    def show(self, topic: str) -> Iterator[dict[str, Any]]:
        for group in sorted(self._roles.bindings.keys() | self._roles.offices.keys()):
            binding = self._roles.bindings.get(group)
            lease = binding.lease if binding else None
            yield rows.row(self._domain, group, lease, self._roles.offices.get(group))

    def rp_for(self, group: Address, rp: Address | None) -> Address | None:
        binding = self._roles.bindings.get(group)
        return binding.rp(rp) if binding else rp

    def admits_join(self, peer: Peer, group: Address, rp: Address) -> bool:
        """A router that is behind the times is served from our tree, and told."""
        binding = self._roles.bindings.get(group)
        if binding is None or rp not in self._domain.candidates(group):
            return False
        if binding.lease and rp != binding.lease.rp:
            binding.inform(peer)
        return True

    def registered(self, outer: ip.Packet, register: pim.Register) -> bool:
        source, group = ip.addresses(register.packet)
        office = self._roles.offices.get(group)
        if office and self._tib.find(source, group):
            office.drs[source] = outer.source
        anchor, rp = self._roles.anchors.get(group), self._tib.rp(group)
        if anchor and outer.destination == anchor.own != anchor.current == rp:
            anchor.redirect(outer, register)
            return True
        return False

    def joins_source(self, flow: Flow, desired: bool) -> bool:
        return desired or (flow.group in self._roles.successions and flow.keepalive is not None)

    def settled(self, flow: Flow) -> None:
        if release := self._roles.releases.get(flow.star):
            release.settled(flow)
        self._roles.review_office(flow.star, vacant=flow.unused and len(flow.star.flows) == 1)

    def group_settled(self, star: Group) -> None:
        if binding := self._roles.bindings.get(star.group):
            binding.wake()

    def neighbor_changed(self, neighbor: Neighbor, fresh: bool) -> None:
        for binding in self._roles.bindings.values() if fresh else ():
            binding.restarted(Peer(neighbor.interface, neighbor.address))

    def receive(self, interface: Interface | None, packet: ip.Packet, message: pim.Unknown) -> bool:
        return self._intake.receive(interface, packet, message)


def make(platform: Platform) -> Relocation:
    return Relocation()
