"""Originates this router's link advertisements, and distributes them.

The protocol that distributes them is called the carrier. It is the built-in flooding, or OSPF.
OSPF carries them in Opaque LSAs, which only OSPFv2 has. So IPv6 always uses the built-in flooding.
"""

from collections.abc import Callable, Iterator
from typing import Any, Protocol

from msgspec.structs import replace

from pimd.core.interfaces import Interface, Peer
from pimd.core.router import Router
from pimd.extensions.advert import UNKNOWN_DELAY, UNLIMITED, Advert, fitted
from pimd.extensions.interface_ids import interface_id, peer_id
from pimd.extensions.linkstate.database import Database
from pimd.extensions.linkstate.flooding import Flooding
from pimd.extensions.linkstate.messages import LinkEcho, LinkProbe, LinkStateAck, LinkStateUpdate
from pimd.extensions.linkstate.opaque import OpaqueLsas
from pimd.extensions.linkstate.probe import DelayProbe
from pimd.extensions.linkstate.requests import OpaqueLsa
from pimd.extensions.linkstate.settings import LinkSettings
from pimd.extensions.protocols import TopologyListener, external_peer, providers
from pimd.extensions.qos.settings import QosSettings
from pimd.wire.address import ANY, EVERYTHING, IPV4, IPV6, Address, format_address, is_unicast

MIN_INTERVAL = 0.05  # the shortest time between two originations, in seconds
# An advertisement lists only this many of the largest reservations, so that it fits one packet.
LISTED_FLOWS = {IPV4: 48, IPV6: 24}
# A router without a router ID looks for an address at this interval, in seconds. It warns after
# this many tries.
ROUTER_ID_RETRY, ROUTER_ID_TRIES = 0.5, 10
NO_ROUTER_ID = (
    "IPv6 reservations cannot use this router, because it has only link-local addresses; "
    "add a global address, or set qos.ipv6_router_id"
)
# The size limit of an advertisement, by carrier. ospfd accepts LSAs of up to 1,500 bytes, and a PIM
# message must fit in an IP packet.
LONGEST_ADVERT = {"ospf": 1400, "builtin": 65_000}

Message = LinkStateUpdate | LinkStateAck | LinkProbe


class Bandwidths(Protocol):
    """What admission control knows of an interface. Rates are in bit/s, and None means no limit."""

    def reservable(self, interface: Interface) -> int | None: ...
    def available(self, interface: Interface) -> int | None: ...
    def reserved(self, interface: Interface) -> dict[tuple[Address, Address], int]: ...


class LinkStates:
    """The link-state service of one router. `peers` are the neighbours that also run it.

    `on_database_change` is called after each change of the database.
    """

    def __init__(
        self, router: Router, bandwidths: Bandwidths, on_database_change: Callable[[], None]
    ) -> None:
        self._router = router
        self._context = context = router.context
        self._bandwidths = bandwidths
        self._router_id = ANY
        self._tries_without_id = 0
        self._on_database_change = on_database_change
        self.database = Database(context, self._database_changed)
        self.peers: dict[Peer, DelayProbe] = {}
        self._advertised: dict[Interface, Advert] = {}
        self._changed_interfaces: dict[Interface, None] = {}
        self._next_origination = 0.0
        self._timer = context.timers.timer(self._advertise)
        self._carrier: Flooding | OpaqueLsas | None = None

    @property
    def _settings(self) -> QosSettings:
        return QosSettings.of(self._context.config)

    @property
    def _carrier_name(self) -> str:
        return self._settings.carrier if self._context.family is IPV4 else "builtin"

    @property
    def router_id(self) -> Address:
        """The router ID. It is chosen at first use, when the machine's addresses are known.

        In IPv6 it is ANY until it is configured, or the machine has a routable address.
        """
        if self._router_id == ANY:
            family, highest = self._context.family, self._router.interfaces.highest_address
            default = highest if family is IPV4 or is_unicast(highest) else ANY
            self._router_id = self._settings.router_id_in(family) or default
        return self._router_id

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

    def _database_changed(self) -> None:
        self._on_database_change()
        for listener in providers(self._context, TopologyListener):
            listener.topology_changed()

    def _advertise(self) -> None:
        """Originate or withdraw the advertisement of each interface that has changed."""
        if self._context.family is IPV6 and self.router_id == ANY:
            self._wait_for_router_id()
            return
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

    def _wait_for_router_id(self) -> None:
        """Try again later. At the start, an address may still be in Duplicate Address Detection."""
        self._tries_without_id += 1
        if self._tries_without_id == ROUTER_ID_TRIES:
            self._context.event("no-router-id", "warning", why=NO_ROUTER_ID)
        self._timer.start(ROUTER_ID_RETRY)

    def _start_carrier(self) -> Flooding | OpaqueLsas:
        parts = self._context, self.database, self.router_id
        if self._carrier_name == "ospf":
            self._carrier = OpaqueLsas(*parts)
        else:
            self._carrier = Flooding(*parts)
            for peer in self.peers:
                self._carrier.add_peer(peer)
        return self._carrier

    def _fit(self, interface: Interface, whole: Advert) -> Advert:
        """Cut an advertisement to the carrier's limit. Report omitted subnets or neighbours."""
        advert = fitted(whole, LONGEST_ADVERT[self._carrier_name], self._context.family)
        if (advert.subnets, advert.neighbors) != (whole.subnets, whole.neighbors):
            why = (
                "the link advertisement is too long; "
                "reserved paths cannot use the subnets and neighbours that were left out"
            )
            self._context.drop("too-long", interface.name, why=why)
        return advert

    def _describe(self, interface: Interface) -> Advert:
        """The interface's full advertisement. On a link to another domain, it adds 0.0.0.0/0."""
        config, reserved = LinkSettings.of(interface.config), self._bandwidths.reserved(interface)
        by_rate = sorted(reserved, key=lambda flow: (-reserved[flow], flow))
        largest_flows = by_rate[: LISTED_FLOWS[interface.family]]
        neighbors = []
        for neighbor in interface.neighbors:
            peer = Peer(interface, neighbor.address)
            if probe := self.peers.get(peer):
                delay = probe.delay if config.delay is None else config.delay
                delay_us = (
                    UNKNOWN_DELAY if delay is None else min(round(delay * 1e6), UNKNOWN_DELAY)
                )
                neighbors.append((peer_id(peer), delay_us))
        subnets = tuple(dict.fromkeys(own.subnet for own in interface.link.addresses))
        advert = Advert(
            self.router_id,
            interface_id(interface),
            config.cost,
            subnets=(*subnets, EVERYTHING) if external_peer(self._context, interface) else subnets,
            neighbors=tuple(sorted(neighbors)),
        )
        reservable = self._bandwidths.reservable(interface)
        if reservable is None:
            return advert
        return replace(
            advert,
            reservable=reservable,
            available=self._bandwidths.available(interface) or 0,
            flows=tuple((*flow, reserved[flow]) for flow in largest_flows),
        )
