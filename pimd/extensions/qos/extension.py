"""Connects reservations to the core's hooks, and keeps the rates that local members request."""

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
from pimd.extensions.interface_ids import peer_id
from pimd.extensions.linkstate import messages as linkstate
from pimd.extensions.linkstate.messages import (
    LinkProbe,
    LinkStateAck,
    LinkStateUpdate,
)
from pimd.extensions.linkstate.requests import OpaqueLsa
from pimd.extensions.linkstate.service import NO_ROUTER_ID, LinkStates
from pimd.extensions.nack import NackReason
from pimd.extensions.protocols import (
    BorderListener,
    Borders,
    LinkStateDatabase,
    PathKind,
    Reservations,
    Topology,
    external_peer,
    providers,
    with_assert_metric,
)
from pimd.extensions.qos import messages as qos
from pimd.extensions.qos import report
from pimd.extensions.qos.admission import AdmissionControl, FlowKey
from pimd.extensions.qos.commands import RateRequest
from pimd.extensions.qos.hold_down import HoldDowns
from pimd.extensions.qos.messages import CAPABILITY, DOMAIN, JoinNack, QosConfirm, QosJoin
from pimd.extensions.qos.requests import Enforcement
from pimd.extensions.qos.reservation import Reservation
from pimd.extensions.qos.settings import QosSettings, why_unreservable
from pimd.extensions.qos.shared_state import SharedState
from pimd.wire import pim
from pimd.wire.address import (
    ANY,
    IPV4,
    IPV6,
    Address,
    family_of,
    format_address,
    is_routable_group,
    is_unicast,
)
from pimd.wire.pim import ExtensionMessage

# This many seconds after the link state has changed, refused requests search for a path again.
SEARCH_DELAY = 0.2

MESSAGES = (*qos.MESSAGES, *linkstate.MESSAGES)


class Qos(Extension, BorderListener, LinkStateDatabase, Reservations, Topology):
    """The extension. It keeps a `Reservation` for each flow, and runs the link-state service."""

    # Hooks run from the lowest priority to the highest. This extension's hooks run after Linkcast,
    # and before tree recovery.
    priority = 45
    families = IPV4, IPV6
    topics = ("reservations", "link-state")
    message_types = MESSAGES
    capability = CAPABILITY
    checks_boundaries = True  # it answers a QoS Join at a boundary with a Join-NACK

    def __init__(self) -> None:
        self._rates_from_commands: dict[FlowKey, int] = {}
        self._requested_rates: dict[FlowKey, int] = {}  # from both the configuration and commands
        self._reservations: dict[FlowKey, Reservation] = {}

    def start(self, router: Router) -> None:
        self._context = router.context
        self._settings_at_start = self._settings_that_need_restart()
        self._admission = AdmissionControl(router, self._advertise_available)
        self._hold_downs = HoldDowns(router.context)
        self._search_timer = router.context.timers.timer(self._search_again)
        self._links = LinkStates(
            router, self._admission, lambda: self._search_timer.at_most(SEARCH_DELAY)
        )
        for interface in router.interfaces:
            self.interface_changed(interface)
            for neighbor in interface.neighbors:
                self.neighbor_changed(neighbor, fresh=True)
        self._update_requested_rates()

    def reconfigure(self) -> None:
        if self._settings_that_need_restart() != self._settings_at_start:
            self.stop()
            self.start(self.router)
        self._update_requested_rates()

    def stop(self) -> None:
        for reservation in list(self._reservations.values()):
            reservation.end()
        self._admission.stop()
        self._links.stop()
        self._search_timer.stop()

    def command(self, command: object) -> bool:
        match command:
            case OpaqueLsa():
                self._links.learn(command)
            case Enforcement():
                self._on_enforcement(command)
            case RateRequest(source, group, rate):
                self._set_requested_rate((source, group), rate)
            case _:
                return False
        return True

    def show(self, topic: str) -> Iterator[dict[str, Any]]:
        if topic == "link-state":
            yield from self._links.show()
            return
        reservations = [self._reservations[key] for key in sorted(self._reservations)]
        with_reservation = {
            key for each in reservations if each.request for key in _matching_keys(each.key)
        }
        for key, rate in list(self._requested_rates.items()):
            if key not in with_reservation:
                yield report.row(key, "request", rate, "pending") | {
                    "reason": "no-member-or-source"
                }
        for reservation in reservations:
            yield from report.rows(reservation)
        for interface in list(self._admission.problems):
            yield report.unenforced_row(interface.name)

    def explain(self, group: Address, source: Address | None) -> Iterator[str]:
        for key in sorted(self._reservations):
            if key[1] == group and source in (None, key[0]):
                yield from report.explain(self._reservations[key])
        for interface, problem in self._admission.problems.items():
            yield f"{interface.name} cannot enforce reservations, and refuses them: {problem}."
        if self.router.family is IPV6 and self._links.router_id == ANY:
            yield f"{NO_ROUTER_ID}."

    # Flows

    def flow_settled(self, flow: Flow) -> None:
        """Request a reservation for as long as this router forwards the flow to local members."""
        key = flow.source, flow.group
        if reservation := self._reservations.get(key):
            reservation.update_from_joins(flow)
        rate = max(self._requested_rates.get(each, 0) for each in _matching_keys(key))
        members = _member_interfaces(flow) if rate else ()
        interfaces = tuple(filter(None, map(self.router.interfaces.get, sorted(members))))
        if interfaces:
            self._reservation(key).set_local_request(rate, interfaces)
        elif (reservation := self._reservations.get(key)) and reservation.request:
            reservation.set_local_request(0, ())

    def path_for(self, flow: Flow, path: Path) -> Path:
        """A confirmed reservation replaces the unicast route toward the source."""
        reservation = self._reservations.get((flow.source, flow.group))
        if (
            not (reservation and reservation.confirmed)
            or self.router.rpf.path(flow.source).connected
        ):
            return path
        peer = reservation.confirmed.peer
        return with_assert_metric(
            Path(peer.interface, peer), PathKind.RESERVED, len(reservation.confirmed.path)
        )

    def switch_to_spt_desired(self, flow: Flow, desired: bool) -> bool:
        """Members with a confirmed reservation use the source's tree, whatever `spt.policy` is."""
        reservation = self._reservations.get((flow.source, flow.group))
        return desired or bool(reservation and reservation.request and reservation.confirmed)

    def join_desired(self, flow: Flow, desired: bool) -> bool:
        """Stay joined upstream while we have lost an Assert on the link of a reserved branch.

        Otherwise we would send a Prune, which would end the reservation upstream.
        """
        reservation = self._reservations.get((flow.source, flow.group))
        branches = reservation.branches.values() if reservation and reservation.confirmed else ()
        return desired or any(branch.lost_assert for branch in branches)

    def is_reserved(self, flow: Flow) -> bool:
        reservation = self._reservations.get((flow.source, flow.group))
        return bool(reservation and reservation.confirmed)

    # Neighbours and interfaces

    def advert(self, address: Address) -> Advert | None:
        return self._links.database.at(address)

    def adverts(self) -> Iterable[Advert]:
        return self._links.database

    def hello_options(self, interface: Interface) -> Iterable[tuple[int, bytes]]:
        return [(DOMAIN, self._domain())]

    def interface_changed(self, interface: Interface) -> None:
        """End the reservations that a new boundary or a lower `reservable` no longer allows."""
        for source, group in list(self._admission.reserved(interface)):
            if not interface.admits(group):
                self._reservations[source, group].evict(interface, NackReason.NOT_ALLOWED)
        while interface.running and (newest := self._admission.flow_over_limit(interface)):
            self._reservations[newest].evict(interface, NackReason.NO_BANDWIDTH)
        self._admission.update_shaping(interface)
        self._advertise_available(interface)

    def _on_enforcement(self, enforcement: Enforcement) -> None:
        """Refuse reservations on an interface for as long as the driver cannot enforce them."""
        if interface := self.router.interfaces.get(enforcement.interface):
            self._admission.set_problem(interface, enforcement.problem)
            self.interface_changed(interface)
            if enforcement.problem:
                return
            for reservation in list(self._reservations.values()):
                if reservation.request:
                    reservation.request.on_enforcement_restored(interface)

    def external_peer_changed(self, peer: Peer) -> None:
        if not external_peer(self._context, peer.interface):  # its session has ended
            for reservation in list(self._reservations.values()):
                reservation.remove_peer(peer)
        self._links.mark_changed(peer.interface)

    def receive_external(self, peer: Peer, message: pim.Message) -> None:
        if isinstance(message, JoinNack):
            # A Join-NACK names the link that the requester should avoid. Our domain does not know
            # the links inside the peer's domain, so name the link between us and the peer instead.
            self._dispatch(peer, replace(message, link=peer.address))
        elif isinstance(message, QosJoin | QosConfirm):
            self._dispatch(peer, message)

    def _advertise_available(self, interface: Interface) -> None:
        """Advertise the interface's available bandwidth in the link state, and to BGP."""
        self._links.mark_changed(interface)
        available = self._admission.available(interface)
        for borders in providers(self._context, Borders):
            borders.available_changed(interface, UNLIMITED if available is None else available)

    def neighbor_changed(self, neighbor: Neighbor, fresh: bool) -> None:
        """Keep `links.peers` equal to the neighbours in our domain that run this extension.

        `fresh` says that the neighbour is new or has restarted.
        """
        peer, options = Peer(neighbor.interface, neighbor.address), dict(neighbor.hello.options)
        offered = neighbor.offers(self.capability)
        present = neighbor.interface.neighbors.get(neighbor.address) is neighbor
        usable = present and offered and options.get(DOMAIN) == self._domain()
        if peer in self._links.peers and (fresh or not usable):
            self._links.remove_peer(peer)
            for reservation in list(self._reservations.values()):
                reservation.remove_peer(peer)
        if usable and peer not in self._links.peers:
            self._links.add_peer(peer)
            for reservation in list(self._reservations.values()):
                if reservation.request:
                    reservation.request.on_neighbor_up(peer_id(peer))
        elif usable and self.router.family is IPV6:  # a new Address List can change its ID
            self._links.mark_changed(peer.interface)

    def receive_message(self, message: ExtensionMessage, sender: Sender) -> None:
        peer = sender.neighbor
        assert peer
        if peer in self._links.peers:
            self._dispatch(peer, message)
        else:
            # The neighbour runs the extension, but its qos.domain differs from ours. The drop is
            # counted as if the neighbour did not run the extension.
            self._context.drop(
                "extension-not-offered", peer.interface.name, peer.address, message.name
            )

    def _dispatch(self, peer: Peer, message: ExtensionMessage) -> None:
        match message:
            case QosJoin():
                self._on_join(peer, message)
            case QosConfirm() | JoinNack():
                if reservation := self._reservations.get((message.source, message.group)):
                    if isinstance(message, QosConfirm):
                        reservation.on_confirm(peer, message)
                    else:
                        reservation.on_nack(peer, message)
            case LinkStateUpdate() | LinkStateAck() | LinkProbe():
                self._links.receive(peer, message)

    def _on_join(self, peer: Peer, join: QosJoin) -> None:
        if is_unicast(join.source) and is_routable_group(join.group):
            self._reservation((join.source, join.group)).on_join(peer, join)
        else:
            self._context.drop("bad-address", peer.interface.name, peer.address, join.name)

    # The rates that local members request

    def _set_requested_rate(self, key: FlowKey, rate: int) -> None:
        """Carry out a `RateRequest`. Raise ValueError if it is not allowed."""
        source, group = key
        if rate and (why := why_unreservable(self._context.config, group, source)):
            raise ValueError(why)
        if rate:
            self._rates_from_commands[key] = rate
        elif self._rates_from_commands.pop(key, None) is None:
            name = f"({format_address(source) if source else '*'}, {format_address(group)})"
            configured = key in self._requested_rates
            cause = (
                "is in the configuration: remove it there" if configured else "was not requested"
            )
            raise ValueError(f"{name} {cause}")
        self._update_requested_rates()

    def _update_requested_rates(self) -> None:
        """Merge the configuration with the commands, and re-evaluate the groups concerned."""
        family = self.router.family
        configured = (r for r in self._settings.requests if family_of(r.group) is family)
        before = self._requested_rates
        self._requested_rates = {
            (r.source or ANY, r.group): int(r.rate) for r in configured
        } | self._rates_from_commands
        for _, group in before | self._requested_rates:
            if star_g := self.router.tib.groups.get(group):
                star_g.mark_changed()

    def _search_again(self) -> None:
        for reservation in list(self._reservations.values()):
            reservation.path_change.link_state_changed()
            if reservation.request:
                reservation.request.link_state_changed()

    def _reservation(self, key: FlowKey) -> Reservation:
        """The flow's reservation, which is created if there is none."""
        if key not in self._reservations:
            shared = SharedState(
                self.router, self._links, self._admission, self._hold_downs, self._reservations
            )
            self._reservations[key] = Reservation(shared, key)
        return self._reservations[key]

    @property
    def _settings(self) -> QosSettings:
        return QosSettings.of(self._context.config)

    def _domain(self) -> bytes:
        return self._settings.domain.to_bytes(4)

    def _settings_that_need_restart(self) -> tuple[object, ...]:
        """The settings whose change restarts the extension."""
        settings, family = self._settings, self.router.family
        carrier = (settings.carrier, settings.ospf_port) if family is IPV4 else None
        return carrier, settings.router_id_in(family), settings.domain


def _member_interfaces(flow: Flow) -> set[int]:
    """The interfaces on whose members' behalf this router requests a flow's reservation.

    A DR that has lost the (S,G) Assert keeps its request, because the winner may have no request.
    Members that want all sources count only while this source is active. An Assert loser may get
    none of its packets, and knows that it is active from the winner's Asserts.
    """
    members = flow.pim_include()
    for machine in flow.asserts.values():
        if machine.interface.i_am_dr and flow.local_receiver_include(machine.interface):
            members.add(machine.interface.index)
    if flow.activity or flow.keepalive or any(each.lost_to for each in flow.asserts.values()):
        members |= flow.star_g.pim_include(flow.source)
    return members


def _matching_keys(key: FlowKey) -> tuple[FlowKey, FlowKey]:
    """The keys of the requests that apply to a flow: (S,G) and (*,G)."""
    return key, (ANY, key[1])
