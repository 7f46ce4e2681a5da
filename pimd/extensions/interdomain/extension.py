"""Fits inter-domain routing to the core's hooks. Its main question is where a source comes from."""

from collections.abc import Iterator
from typing import Any

from pimd.core.extension import Extension, Sender
from pimd.core.interfaces import Interface, Peer
from pimd.core.io import Reason, Upcall
from pimd.core.neighbors import Neighbor
from pimd.core.router import Router
from pimd.core.rpf import NO_PATH, Path
from pimd.core.sm.flow import Flow
from pimd.core.sm.group import Group
from pimd.extensions.advert import UNLIMITED
from pimd.extensions.interdomain.messages import CAPABILITY, JoinVia
from pimd.extensions.interdomain.peering import Peering
from pimd.extensions.interdomain.settings import InterdomainSettings
from pimd.extensions.interdomain.speaker import Speaker
from pimd.extensions.interdomain.steering import Aim, Steering
from pimd.extensions.protocols import Borders, Exit, ExternalPeer, PathKind, with_assert_metric
from pimd.extensions.tcp import Tcp
from pimd.wire import ip, pim
from pimd.wire.address import Address, is_routable_group, is_unicast

Key = tuple[Address, Address]  # source and group
_KINDS = "open", "update", "keepalive", "notification"


class Interdomain(Extension, Borders):
    priority = 30
    topics = ("peers", "bgp", "bgmp")
    message_types = (JoinVia,)
    counters = tuple(f"{protocol}-{kind}" for protocol in ("bgp", "bgmp") for kind in _KINDS)
    capability = CAPABILITY

    def start(self, router: Router) -> None:
        self._router, self._context = router, router.context
        self._steerings: dict[Key, Steering] = {}
        self._begin()

    def reconfigure(self) -> None:
        if self._identity() != self._began_as:
            self._speaker.close()
            self._begin()
        self._speaker.reconfigure()

    def stop(self) -> None:
        self._speaker.close()
        for steering in self._steerings.values():
            steering.close()

    def command(self, command: object) -> bool:
        if isinstance(command, Tcp):
            self._speaker.on_stream(command)
        return isinstance(command, Tcp)

    def show(self, topic: str) -> Iterator[dict[str, Any]]:
        speaker = self._speaker
        if topic == "peers":
            return iter([row for peering in speaker.peerings.values() for row in peering.rows()])
        if topic == "bgp":
            return iter(list(speaker.rib.rows()))
        return iter([*speaker.trees.rows(), *speaker.announcing.rows()])

    # Where a source comes from

    def path_for(self, flow: Flow, path: Path) -> Path:
        key = flow.source, flow.group
        aim, peering, shared = (None, None, False) if path.connected else self._origin(flow, path)
        if peering and not peering.external:
            aim, peering = Aim(not shared, peering.address), None
        steering = self._steering(key) if aim else self._steerings.get(key)
        toward = steering.aim(aim) if steering else None
        if peering is None:
            if not (aim and toward and toward.peer):
                return path
            return with_assert_metric(
                toward, PathKind.BRANCH if aim.branch else PathKind.SHARED, 1 + toward.metric
            )
        if peering.interface is None or not peering.bgmp.current:
            return NO_PATH
        # 4.4.2: what comes by the shared tree of domains is registered like a local source.
        peer = None if shared else Peer(peering.interface, peering.address)
        return with_assert_metric(
            Path(peering.interface, peer, shared), PathKind.SHARED if shared else PathKind.BRANCH, 0
        )

    def _origin(self, flow: Flow, path: Path) -> tuple[Aim | None, Peering | None, bool]:
        """A border router to head for, or a peer and whether by the shared tree; or neither."""
        speaker, key = self._speaker, (flow.source, flow.group)
        if speaker.rib.is_ours(flow.source):
            return None, None, False
        steering = self._steerings.get(key)
        asked = steering.asked if steering else None
        onward = asked if asked and not self._router.interfaces.owns(asked.border) else None
        if speaker.trees.has_branch(flow) or (asked and asked.branch):
            way = speaker.rib.way_out(flow.source)  # what we know goes before what we are told
            return onward if onward and onward.branch and not way else None, way, False
        if shared := self._shared(flow):
            return None, shared, True
        if onward:
            return onward, None, False
        if steering and steering.registered and flow.star_g.i_am_rp:
            return Aim(False, steering.registered), None, False
        if asked:  # we are no longer where the shared tree brings it
            return None, speaker.rib.way_out(flow.source), False
        if path.interface and not path.interface.config.passive:
            return None, None, False
        # A Join that has come by the unicast route leaves the domain here, if it can.
        ways = [route.peering for route in speaker.rib.routes(flow.source) if route.peering]
        return None, min(ways, key=lambda way: not way.external, default=None), False

    def _shared(self, flow: Flow) -> Peering | None:
        """The peer by which the shared tree of domains brings a source here."""
        announcer = self._speaker.announcing.announcer((flow.source, flow.group))
        return announcer or self._speaker.trees.parent(flow.group)

    def could_register(self, flow: Flow, could: bool) -> bool:
        """The RP must still hear of a source that a branch or a reservation has taken over."""
        if could or flow.path.connected:
            return could
        shared = self._shared(flow)
        return shared is not None and shared.external and not self._speaker.rib.is_ours(flow.source)

    def data_received(self, upcall: Upcall, interface: Interface) -> None:
        key = upcall.source, upcall.group
        if upcall.reason is not Reason.MISS or self._router.tib.find(*key):
            return
        external = self.external_peer(interface)
        if external and not self._context.config.is_ssm(upcall.group):
            self._speaker.announcing.missed(key, self._speaker.peerings[external.address])
        elif self._speaker.peerings and interface.on_link(upcall.source):
            self._speaker.announcing.missed_here(key)

    def filter_incoming(
        self, interface: Interface | None, packet: ip.Packet, message: pim.Message
    ) -> pim.Message | None:
        held = isinstance(message, pim.Register) and self._registered(packet, message)
        return None if held else message

    def _registered(self, outer: ip.Packet, register: pim.Register) -> bool:
        key, speaker = ip.addresses(register.packet), self._speaker
        foreign = bool(speaker.peerings) and not speaker.rib.is_ours(key[0])
        tib, flow = self._router.tib, None
        if foreign and speaker.rib.routes(key[0]):
            flow = tib.flow(*key, tib.shares.of_registers(outer.source))
        steering = self._steering(key) if flow else None
        if flow and steering and steering.registered != outer.source:
            steering.registered = outer.source
            flow.path_changed()
        return speaker.announcing.holds(outer, register)

    def external_peer(self, interface: Interface) -> ExternalPeer | None:
        return self._speaker.external_peer(interface)

    def exits(self, source: Address) -> list[Exit]:
        return [
            Exit(
                peering.identifier,
                Peer(peering.interface, peering.address) if peering.interface else None,
                tuple(own.domains),
                UNLIMITED if own.bandwidth is None else own.bandwidth,
            )
            for peering, own in self._speaker.rib.routes(source)
            if peering and peering.bgmp.current and not self._speaker.rib.is_ours(source)
        ]

    # What has changed

    def flow_settled(self, flow: Flow) -> None:
        key = flow.source, flow.group
        if steering := self._steerings.get(key):
            steering.settled(flow)
        if self._speaker.peerings:
            self._speaker.trees.review_flow(flow)
            self._speaker.announcing.review(key)

    def group_settled(self, star_g: Group) -> None:
        if self._speaker.peerings:
            self._speaker.trees.review_group(star_g.group)

    def interface_changed(self, interface: Interface) -> None:
        self._speaker.follow_interfaces()

    def neighbor_changed(self, neighbor: Neighbor, fresh: bool) -> None:
        for steering in self._steerings.values() if fresh else ():
            steering.restarted(Peer(neighbor.interface, neighbor.address))

    def available_changed(self, interface: Interface, available: int) -> None:
        self._speaker.rib.booked(interface.name, available)

    def receive_message(self, message: JoinVia, sender: Sender) -> None:
        peer, via = sender.neighbor, message
        assert peer
        valid = is_unicast(via.source) and is_routable_group(via.group)
        if not valid or not (is_unicast(via.border) or not via.border):
            self._context.drop("bad-address", peer.interface.name, peer.address, via.name)
        elif steering := self._steering((via.source, via.group)):
            steering.on_via(peer, via)

    def _steering(self, key: Key) -> Steering | None:
        if key not in self._steerings and len(self._steerings) < self._context.config.limits.routes:
            self._steerings[key] = Steering(
                self._router, key, lambda: self._steerings.pop(key).close()
            )
        return self._steerings.get(key)

    def _begin(self) -> None:
        self._began_as = self._identity()
        self._speaker = Speaker(self._router)
        self._speaker.reconfigure()

    def _identity(self) -> tuple[object, ...]:
        """The settings that cannot change under running sessions."""
        own = InterdomainSettings.of(self._context.config)
        return own.domain, own.address
