"""Fits reservations to the core's hooks, and knows which flows our own members want reserved."""

from collections.abc import Iterable, Iterator
from typing import Any

from msgspec.structs import replace

from pimd.core.extension import Extension, Sender
from pimd.core.interfaces import Interface, Peer
from pimd.core.neighbors import Neighbor
from pimd.core.router import Router
from pimd.core.rpf import Path
from pimd.core.sm.flow import Flow
from pimd.extensions.advert import UNLIMITED, Advert
from pimd.extensions.linkstate import messages as linkstate
from pimd.extensions.linkstate.messages import (
    LinkProbe,
    LinkStateAck,
    LinkStateUpdate,
)
from pimd.extensions.linkstate.requests import OpaqueLsa
from pimd.extensions.linkstate.service import LinkStates
from pimd.extensions.linkstate.settings import LinkSettings
from pimd.extensions.nack import NackReason
from pimd.extensions.protocols import (
    BorderListener,
    Borders,
    LinkStateDatabase,
    PathKind,
    Reservations,
    external_peer,
    providers,
    with_assert_metric,
)
from pimd.extensions.qos import messages as qos
from pimd.extensions.qos.commands import RateRequest
from pimd.extensions.qos.ledger import FlowKey, Ledger
from pimd.extensions.qos.messages import CAPABILITY, DOMAIN, JoinNack, QosConfirm, QosJoin
from pimd.extensions.qos.reservation import Parts, Reservation
from pimd.extensions.qos.rows import row
from pimd.extensions.qos.settings import QosSettings, why_unreservable
from pimd.wire import pim
from pimd.wire.address import ANY, Address, format_address, is_routable_group, is_unicast
from pimd.wire.pim import ExtensionMessage

LOOK_AGAIN = 0.2  # seconds from a change of the link state until refused requests search it again

MESSAGES = (*qos.MESSAGES, *linkstate.MESSAGES)


class Qos(Extension, BorderListener, LinkStateDatabase, Reservations):
    priority = 45
    topics = ("reservations", "link-state")
    message_types = MESSAGES
    capability = CAPABILITY
    checks_boundaries = True  # it answers a QoS Join at a boundary with a Join-NACK

    def __init__(self) -> None:
        self._commanded: dict[FlowKey, int] = {}
        self._wishes: dict[FlowKey, int] = {}  # and those of the configuration
        self._reservations: dict[FlowKey, Reservation] = {}

    def start(self, router: Router) -> None:
        self._router, self._context = router, router.context
        self._identity = self._settings()
        self._ledger = Ledger(router.context, self._rebooked)
        self._look = router.context.timers.timer(self._look_again)
        self._links = LinkStates(
            router, self._ledger.booked, lambda: self._look.at_most(LOOK_AGAIN)
        )
        for interface in router.interfaces:
            self.interface_changed(interface)
            for neighbor in interface.neighbors:
                self.neighbor_changed(neighbor, fresh=True)
        self._read_wishes()

    def reconfigure(self) -> None:
        if self._settings() != self._identity:
            self.stop()
            self.start(self._router)
        self._read_wishes()

    def stop(self) -> None:
        for reservation in list(self._reservations.values()):
            reservation.end()
        for interface in self._router.interfaces:
            self._ledger.let_go(interface)
        self._links.stop()
        self._look.stop()

    def command(self, command: object) -> bool:
        match command:
            case OpaqueLsa():
                self._links.learn(command)
            case RateRequest(source, group, rate):
                self._change_wish((source, group), rate)
            case _:
                return False
        return True

    def show(self, topic: str) -> Iterator[dict[str, Any]]:
        if topic == "link-state":
            yield from self._links.show()
            return
        reservations = [self._reservations[key] for key in sorted(self._reservations)]
        served = {key for each in reservations if each.request for key in _covering(each.key)}
        for key, rate in list(self._wishes.items()):
            if key not in served:
                yield row(key, "request", rate, "pending") | {"reason": "no-member-or-source"}
        for reservation in reservations:
            yield from reservation.show()

    # Flows

    def flow_settled(self, flow: Flow) -> None:
        key = flow.source, flow.group
        if reservation := self._reservations.get(key):
            reservation.follow_joins(flow)
        rate = max(self._wishes.get(each, 0) for each in _covering(key))
        members = flow.pim_include() if rate else set()
        if rate and (flow.activity or flow.keepalive):
            members |= flow.star_g.pim_include(flow.source)
        links = filter(None, map(self._router.interfaces.get, sorted(members)))
        interfaces = tuple(link for link in links if not flow.assert_winner(link))
        if interfaces:
            self._reservation(key).want(rate, interfaces)
        elif (reservation := self._reservations.get(key)) and reservation.request:
            reservation.want(0, ())

    def path_for(self, flow: Flow, path: Path) -> Path:
        reservation = self._reservations.get((flow.source, flow.group))
        if not (reservation and reservation.lease) or self._router.rpf.path(flow.source).connected:
            return path
        peer = reservation.lease.peer
        return with_assert_metric(
            Path(peer.interface, peer), PathKind.RESERVED, len(reservation.lease.path)
        )

    def switch_to_spt_desired(self, flow: Flow, desired: bool) -> bool:
        reservation = self._reservations.get((flow.source, flow.group))
        return desired or bool(reservation and reservation.request and reservation.lease)

    def join_desired(self, flow: Flow, desired: bool) -> bool:
        """A Prune would end a reservation that is still wanted."""
        reservation = self._reservations.get((flow.source, flow.group))
        held = reservation.branches.values() if reservation and reservation.lease else ()
        return desired or any(branch.bypassed for branch in held)

    def is_reserved(self, flow: Flow) -> bool:
        reservation = self._reservations.get((flow.source, flow.group))
        return bool(reservation and reservation.lease)

    # Neighbours and interfaces

    def advert(self, address: Address) -> Advert | None:
        return self._links.database.at(address)

    def hello_options(self, interface: Interface) -> Iterable[tuple[int, bytes]]:
        return [(DOMAIN, self._domain())]

    def interface_changed(self, interface: Interface) -> None:
        for key in [key for key in self._ledger.booked(interface) if not interface.admits(key[1])]:
            self._reservations[key].evict(interface, NackReason.NOT_ALLOWED)
        while interface.running and (excess := self._ledger.excess(interface)):
            self._reservations[excess].evict(interface, NackReason.NO_BANDWIDTH)
        self._ledger.enforce(interface)
        self._rebooked(interface)

    def external_peer_changed(self, peer: Peer) -> None:
        established = external_peer(self._context, peer.interface)
        for reservation in () if established else list(self._reservations.values()):
            reservation.peer_gone(peer)
        self._links.mark_changed(peer.interface)

    def receive_external(self, peer: Peer, message: pim.Message) -> None:
        if isinstance(message, JoinNack):
            self._deliver(peer, replace(message, link=peer.address))
        elif isinstance(message, QosJoin | QosConfirm):
            self._deliver(peer, message)

    def _rebooked(self, interface: Interface) -> None:
        self._links.mark_changed(interface)
        limit, used = (
            LinkSettings.of(interface.config).reservable,
            sum(self._ledger.booked(interface).values()),
        )
        for borders in providers(self._context, Borders):
            borders.available_changed(
                interface, UNLIMITED if limit is None else max(0, int(limit) - used)
            )

    def neighbor_changed(self, neighbor: Neighbor, fresh: bool) -> None:
        peer, options = Peer(neighbor.interface, neighbor.address), dict(neighbor.hello.options)
        able = neighbor.offers(self.capability)
        present = neighbor.interface.neighbors.get(neighbor.address) is neighbor
        usable = present and able and options.get(DOMAIN) == self._domain()
        if peer in self._links.peers and (fresh or not usable):
            self._links.part(peer)
            for reservation in list(self._reservations.values()):
                reservation.peer_gone(peer)
        if usable and peer not in self._links.peers:
            self._links.meet(peer)
            for reservation in list(self._reservations.values()):
                if reservation.request:
                    reservation.request.neighbor_came(peer.address)

    def receive_message(self, message: ExtensionMessage, sender: Sender) -> None:
        peer = sender.neighbor
        assert peer
        if peer in self._links.peers:
            self._deliver(peer, message)
        else:  # its qos.domain differs from ours
            self._context.drop(
                "extension-not-offered", peer.interface.name, peer.address, message.name
            )

    def _deliver(self, peer: Peer, read: ExtensionMessage) -> None:
        match read:
            case QosJoin():
                self._on_join(peer, read)
            case QosConfirm() | JoinNack():
                if reservation := self._reservations.get((read.source, read.group)):
                    if isinstance(read, QosConfirm):
                        reservation.on_confirm(peer, read)
                    else:
                        reservation.on_nack(peer, read)
            case LinkStateUpdate() | LinkStateAck() | LinkProbe():
                self._links.receive(peer, read)

    def _on_join(self, peer: Peer, join: QosJoin) -> None:
        if is_unicast(join.source) and is_routable_group(join.group):
            self._reservation((join.source, join.group)).on_join(peer, join)
        else:
            self._context.drop("bad-address", peer.interface.name, peer.address, join.name)

    # Wishes

    def _change_wish(self, key: FlowKey, rate: int) -> None:
        source, group = key
        if rate and (why := why_unreservable(self._context.config, group)):
            raise ValueError(why)
        if rate:
            self._commanded[key] = rate
        elif self._commanded.pop(key, None) is None:
            name = f"({format_address(source) if source else '*'}, {format_address(group)})"
            configured = key in self._wishes
            cause = (
                "is in the configuration: remove it there" if configured else "was not requested"
            )
            raise ValueError(f"{name} {cause}")
        self._read_wishes()

    def _read_wishes(self) -> None:
        configured = QosSettings.of(self._context.config).requests
        before = self._wishes
        self._wishes = {
            (r.source or ANY, r.group): int(r.rate) for r in configured
        } | self._commanded
        for _, group in before | self._wishes:
            if star_g := self._router.tib.groups.get(group):
                star_g.mark_changed()

    def _look_again(self) -> None:
        for reservation in list(self._reservations.values()):
            if reservation.request:
                reservation.request.link_state_changed()

    def _reservation(self, key: FlowKey) -> Reservation:
        if key not in self._reservations:
            parts = Parts(self._router, self._links, self._ledger, self._reservations)
            self._reservations[key] = Reservation(parts, key)
        return self._reservations[key]

    def _domain(self) -> bytes:
        return QosSettings.of(self._context.config).domain.to_bytes(4)

    def _settings(self) -> tuple[object, ...]:
        """Those that cannot change under running state."""
        own = QosSettings.of(self._context.config)
        return own.carrier, own.ospf_port, own.router_id, own.domain


def _covering(key: FlowKey) -> tuple[FlowKey, FlowKey]:
    return key, (ANY, key[1])
