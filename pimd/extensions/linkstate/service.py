"""Originates this router's link advertisements, and distributes them.

The protocol that distributes them is called the carrier. It is the built-in flooding, or OSPF.
"""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

from msgspec.structs import replace

from pimd.core.interfaces import Interface, Peer
from pimd.core.router import Router
from pimd.extensions.advert import UNKNOWN_DELAY, UNLIMITED, Advert, fitted
from pimd.extensions.linkstate.database import Database
from pimd.extensions.linkstate.flooding import Flooding
from pimd.extensions.linkstate.messages import LinkEcho, LinkProbe, LinkStateAck, LinkStateUpdate
from pimd.extensions.linkstate.opaque import OpaqueLsas
from pimd.extensions.linkstate.probe import DelayProbe
from pimd.extensions.linkstate.requests import OpaqueLsa
from pimd.extensions.linkstate.settings import LinkSettings
from pimd.extensions.protocols import external_peer
from pimd.extensions.qos.settings import QosSettings
from pimd.wire.address import EVERYTHING, Address, format_address

MIN_INTERVAL = 0.05  # the shortest time between two originations, in seconds
# An advertisement lists only this many of the largest reservations, so that it fits one packet.
LISTED_FLOWS = 48
# The size limit of an advertisement, by carrier. ospfd accepts LSAs of up to 1,500 bytes, and a PIM
# message must fit in an IP packet.
LONGEST_ADVERT = {"ospf": 1400, "builtin": 65_000}

# A function that returns the reserved rates of an interface, by source and group.
ReservedRates = Callable[[Interface], dict[tuple[Address, Address], int]]
Message = LinkStateUpdate | LinkStateAck | LinkProbe


class LinkStates:
    """The link-state service of one router. `peers` are the neighbours that also run it.

    `reserved_rates` returns an interface's reservations. `reservable` returns the total rate that
    may be reserved on it, or None for no limit. `on_database_change` is called after each change of
    the database.
    """

    def __init__(
        self,
        router: Router,
        reserved_rates: ReservedRates,
        reservable: Callable[[Interface], int | None],
        on_database_change: Callable[[], None],
    ) -> None:
        self._router = router
        self._context = context = router.context
        self._reserved_rates = reserved_rates
        self._reservable = reservable
        self.database = Database(context, on_database_change)
        self.peers: dict[Peer, DelayProbe] = {}
        self._advertised: dict[Interface, Advert] = {}
        self._changed_interfaces: dict[Interface, None] = {}
        self._next_origination = 0.0
        self._timer = context.timers.timer(self._advertise)
        self._carrier: Flooding | OpaqueLsas | None = None

    @property
    def _settings(self) -> QosSettings:
        return QosSettings.of(self._context.config)

    @cached_property
    def router_id(self) -> Address:
        """The router ID. It is chosen at first use, when the machine's addresses are known."""
        return self._settings.router_id or self._router.interfaces.highest_address

    def mark_changed(self, interface: Interface) -> None:
        """Schedule a new advertisement for the interface, in case its contents have changed."""
        self._changed_interfaces[interface] = None
        self._timer.at_most(max(0.0, self._next_origination - self._context.now()))

    def add_peer(self, peer: Peer) -> None:
        self.peers[peer] = DelayProbe(
            self._context, peer, lambda: self.mark_changed(peer.interface)
        )
        if isinstance(self._carrier, Flooding):
            self._carrier.add_peer(peer)
        self.mark_changed(peer.interface)

    def remove_peer(self, peer: Peer) -> None:
        self.peers.pop(peer).timer.stop()
        if isinstance(self._carrier, Flooding):
            self._carrier.remove_peer(peer)
        self.mark_changed(peer.interface)

    def receive(self, peer: Peer, message: Message) -> None:
        if isinstance(message, LinkEcho):
            self.peers[peer].on_echo(message.token)
        elif isinstance(message, LinkProbe):
            peer.send(LinkEcho(message.token))
        elif isinstance(self._carrier, Flooding):
            self._carrier.receive(peer, message)

    def learn(self, lsa: OpaqueLsa) -> None:
        if isinstance(self._carrier, OpaqueLsas):
            self._carrier.learn(lsa)

    def stop(self) -> None:
        for peer in list(self.peers):
            self.remove_peer(peer)
        if self._carrier:
            self._carrier.stop()
        self._timer.stop()

    def show(self) -> Iterator[dict[str, Any]]:
        """The rows of `pimd show link-state`."""
        for advert in sorted(self.database, key=lambda advert: advert.key):
            yield {
                "router": format_address(advert.router),
                "address": format_address(advert.address),
                "cost": advert.cost,
                "reservable": None if advert.reservable == UNLIMITED else advert.reservable,
                "available": None if advert.reservable == UNLIMITED else advert.available,
                "delay_ms": {
                    format_address(address): None if delay == UNKNOWN_DELAY else delay / 1000
                    for address, delay in advert.neighbors
                },
            }

    def _advertise(self) -> None:
        """Originate or withdraw the advertisement of each interface that has changed."""
        carrier = self._carrier or self._start_carrier()
        changed, self._changed_interfaces = self._changed_interfaces, {}
        self._next_origination = self._context.now() + MIN_INTERVAL
        for interface in changed:
            before = self._advertised.pop(interface, None)
            advert = self._fit(interface, self._describe(interface)) if interface.running else None
            if before and not (advert and advert.key == before.key):
                # The interface has stopped, or has a new address. An advertisement without subnets
                # withdraws the old one.
                carrier.originate(Advert(*before.key))
            if advert:
                self._advertised[interface] = advert
                if advert != before:
                    carrier.originate(advert)

    def _start_carrier(self) -> Flooding | OpaqueLsas:
        parts = self._context, self.database, self.router_id
        if self._settings.carrier == "ospf":
            self._carrier = OpaqueLsas(*parts)
        else:
            self._carrier = Flooding(*parts)
            for peer in self.peers:
                self._carrier.add_peer(peer)
        return self._carrier

    def _fit(self, interface: Interface, whole: Advert) -> Advert:
        """Cut an advertisement to the carrier's limit, and report lost subnets or neighbours."""
        advert = fitted(whole, LONGEST_ADVERT[self._settings.carrier])
        if (advert.subnets, advert.neighbors) != (whole.subnets, whole.neighbors):
            why = (
                "the link advertisement is too long; "
                "reserved paths cannot use the subnets and neighbours that were left out"
            )
            self._context.drop("too-long", interface.name, why=why)
        return advert

    def _describe(self, interface: Interface) -> Advert:
        """The interface's full advertisement. On a link to another domain, it adds 0.0.0.0/0."""
        config, reserved = LinkSettings.of(interface.config), self._reserved_rates(interface)
        largest_flows = sorted(reserved, key=lambda flow: (-reserved[flow], flow))[:LISTED_FLOWS]
        neighbors = []
        for neighbor in interface.neighbors:
            if probe := self.peers.get(Peer(interface, neighbor.address)):
                delay = probe.delay if config.delay is None else config.delay
                delay_us = (
                    UNKNOWN_DELAY if delay is None else min(round(delay * 1e6), UNKNOWN_DELAY)
                )
                neighbors.append((neighbor.address, delay_us))
        subnets = tuple(dict.fromkeys(own.subnet for own in interface.link.addresses))
        advert = Advert(
            self.router_id,
            interface.address,
            config.cost,
            subnets=(*subnets, EVERYTHING) if external_peer(self._context, interface) else subnets,
            neighbors=tuple(sorted(neighbors)),
        )
        reservable = self._reservable(interface)
        if reservable is None:
            return advert
        return replace(
            advert,
            reservable=reservable,
            available=max(0, reservable - sum(reserved.values())),
            flows=tuple((*flow, reserved[flow]) for flow in largest_flows),
        )
