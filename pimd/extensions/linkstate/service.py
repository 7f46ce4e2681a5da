"""This router's part in the domain's link state: its neighbours, its adverts and their carrier."""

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
from pimd.extensions.linkstate.probe import Probe
from pimd.extensions.linkstate.requests import OpaqueLsa
from pimd.extensions.linkstate.settings import LinkSettings
from pimd.extensions.protocols import external_peer
from pimd.extensions.qos.settings import QosSettings
from pimd.wire.address import EVERYTHING, Address, format_address

PAUSE = 0.05  # between two rounds of our own adverts
LISTED_FLOWS = 48  # the largest reservations of a link, so that an advert fits one packet
# Bytes of one advert, by carrier. ospfd takes LSAs of 1,500 bytes; PIM's must fit an IP packet.
LONGEST_ADVERT = {"ospf": 1400, "builtin": 65_000}

Booked = Callable[[Interface], dict[tuple[Address, Address], int]]  # rates by source and group
Message = LinkStateUpdate | LinkStateAck | LinkProbe


class LinkStates:
    def __init__(self, router: Router, booked: Booked, changed: Callable[[], None]) -> None:
        self._router = router
        self._context = context = router.context
        self._booked = booked
        self.database = Database(context, changed)
        self.peers: dict[Peer, Probe] = {}
        self._advertised: dict[Interface, Advert] = {}
        self._due: dict[Interface, None] = {}
        self._rested = 0.0
        self._timer = context.timers.timer(self._advertise)
        self._carrier: Flooding | OpaqueLsas | None = None

    @cached_property
    def router_id(self) -> Address:
        """Chosen when first needed, by when the machine's addresses are known."""
        return (
            QosSettings.of(self._context.config).router_id
            or self._router.interfaces.highest_address
        )

    def mark_changed(self, interface: Interface) -> None:
        """Something that the interface's advert says may have changed."""
        self._due[interface] = None
        self._timer.at_most(max(0.0, self._rested - self._context.now()))

    def meet(self, peer: Peer) -> None:
        self.peers[peer] = Probe(self._context, peer, lambda: self.mark_changed(peer.interface))
        if isinstance(self._carrier, Flooding):
            self._carrier.meet(peer)
        self.mark_changed(peer.interface)

    def part(self, peer: Peer) -> None:
        self.peers.pop(peer).timer.stop()
        if isinstance(self._carrier, Flooding):
            self._carrier.part(peer)
        self.mark_changed(peer.interface)

    def receive(self, peer: Peer, message: Message) -> None:
        if isinstance(message, LinkEcho):
            self.peers[peer].echoed(message.token)
        elif isinstance(message, LinkProbe):
            peer.send(LinkEcho(message.token))
        elif isinstance(self._carrier, Flooding):
            self._carrier.receive(peer, message)

    def learn(self, lsa: OpaqueLsa) -> None:
        if isinstance(self._carrier, OpaqueLsas):
            self._carrier.learn(lsa)

    def stop(self) -> None:
        for peer in list(self.peers):
            self.part(peer)
        if self._carrier:
            self._carrier.stop()
        self._timer.stop()

    def show(self) -> Iterator[dict[str, Any]]:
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
        carrier = self._carrier or self._start_carrier()
        due, self._due = self._due, {}
        self._rested = self._context.now() + PAUSE
        for interface in due:
            before = self._advertised.pop(interface, None)
            advert = self._fit(interface, self._describe(interface)) if interface.running else None
            if before and not (advert and advert.key == before.key):
                carrier.originate(Advert(*before.key))
            if advert:
                self._advertised[interface] = advert
                if advert != before:
                    carrier.originate(advert)

    def _start_carrier(self) -> Flooding | OpaqueLsas:
        parts = self._context, self.database, self.router_id
        if QosSettings.of(self._context.config).carrier == "ospf":
            self._carrier = OpaqueLsas(*parts)
        else:
            self._carrier = Flooding(*parts)
            for peer in self.peers:
                self._carrier.meet(peer)
        return self._carrier

    def _fit(self, interface: Interface, whole: Advert) -> Advert:
        advert = fitted(whole, LONGEST_ADVERT[QosSettings.of(self._context.config).carrier])
        if (advert.subnets, advert.neighbors) != (whole.subnets, whole.neighbors):
            why = "its link state cannot list so many subnets and neighbours; paths avoid the rest"
            self._context.drop("too-long", interface.name, why=why)
        return advert

    def _describe(self, interface: Interface) -> Advert:
        config, booked = LinkSettings.of(interface.config), self._booked(interface)
        largest = sorted(booked, key=lambda flow: (-booked[flow], flow))[:LISTED_FLOWS]
        neighbors = []
        for neighbor in interface.neighbors:
            if probe := self.peers.get(Peer(interface, neighbor.address)):
                delay = probe.delay if config.delay is None else config.delay
                micros = UNKNOWN_DELAY if delay is None else min(round(delay * 1e6), UNKNOWN_DELAY)
                neighbors.append((neighbor.address, micros))
        subnets = tuple(dict.fromkeys(own.subnet for own in interface.link.addresses))
        advert = Advert(
            self.router_id,
            interface.address,
            config.cost,
            subnets=(*subnets, EVERYTHING) if external_peer(self._context, interface) else subnets,
            neighbors=tuple(sorted(neighbors)),
        )
        if config.reservable is None:
            return advert
        reservable = int(config.reservable)
        return replace(
            advert,
            reservable=reservable,
            available=max(0, reservable - sum(booked.values())),
            flows=tuple((*flow, booked[flow]) for flow in largest),
        )
