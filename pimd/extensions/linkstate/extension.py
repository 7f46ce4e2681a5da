"""Runs the link-state service for protected flows, in a router that has reservations turned off."""

from collections.abc import Iterable, Iterator
from typing import Any

from pimd.core.extension import Extension, Sender
from pimd.core.interfaces import Interface, Peer
from pimd.core.neighbors import Neighbor
from pimd.core.router import Router
from pimd.extensions.advert import Advert
from pimd.extensions.linkstate.messages import CAPABILITY, MESSAGES
from pimd.extensions.linkstate.service import LinkStates, Message
from pimd.extensions.protocols import Topology
from pimd.extensions.qos.settings import QosSettings
from pimd.wire.address import IPV4, IPV6, Address


class _NoReservations:
    """The `Bandwidths` of a router without admission control."""

    def reservable(self, interface: Interface) -> int | None:
        return 0

    def available(self, interface: Interface) -> int | None:
        return 0

    def reserved(self, interface: Interface) -> dict[tuple[Address, Address], int]:
        return {}


class LinkStateAlone(Extension, Topology):
    """The extension. It exchanges link state with the neighbours that also run it."""

    families = IPV4, IPV6
    topics = ("link-state",)
    message_types = MESSAGES
    capability = CAPABILITY

    def start(self, router: Router) -> None:
        self._id_at_start = self._configured_id()
        self._links = LinkStates(router, _NoReservations(), lambda: None)
        for interface in router.interfaces:
            self.interface_changed(interface)
            for neighbor in interface.neighbors:
                self.neighbor_changed(neighbor, fresh=True)

    def reconfigure(self) -> None:
        if self._configured_id() != self._id_at_start:
            self.stop()
            self.start(self.router)

    def stop(self) -> None:
        self._links.stop()

    def show(self, topic: str) -> Iterator[dict[str, Any]]:
        return self._links.show()

    def adverts(self) -> Iterable[Advert]:
        return self._links.database

    def interface_changed(self, interface: Interface) -> None:
        self._links.mark_changed(interface)

    def neighbor_changed(self, neighbor: Neighbor, fresh: bool) -> None:
        peer = Peer(neighbor.interface, neighbor.address)
        usable = peer.offers(CAPABILITY)
        if peer in self._links.peers and (fresh or not usable):
            self._links.remove_peer(peer)
        if usable and peer not in self._links.peers:
            self._links.add_peer(peer)
        elif usable:  # in IPv6, a new Address List can change the neighbour's interface ID
            self._links.mark_changed(peer.interface)

    def receive_message(self, message: Message, sender: Sender) -> None:
        assert sender.neighbor
        self._links.receive(sender.neighbor, message)

    def _configured_id(self) -> Address | None:
        return QosSettings.of(self.router.context.config).router_id_in(self.router.family)
