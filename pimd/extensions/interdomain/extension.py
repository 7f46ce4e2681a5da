"""Connects inter-domain routing to the core's hooks.

Its main task is to choose the incoming interface for a source in another domain. The packets come
either on the group's shared tree between domains, or on a source-specific branch, which leads
directly to the source's domain (RFC 3913).
"""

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
from pimd.extensions.interdomain.join_via import JoinViaState, Target
from pimd.extensions.interdomain.messages import CAPABILITY, JoinVia
from pimd.extensions.interdomain.peering import Peering
from pimd.extensions.interdomain.settings import InterdomainSettings
from pimd.extensions.interdomain.speaker import Speaker
from pimd.extensions.protocols import Borders, Exit, ExternalPeer, PathKind, with_assert_metric
from pimd.extensions.tcp import Tcp
from pimd.wire import ip, pim
from pimd.wire.address import Address, format_address, is_routable_group, is_unicast

Key = tuple[Address, Address]  # source and group
MAX_EXPLAINED = 5  # `pimd explain` describes at most this many sources of a group
_MESSAGE_NAMES = "open", "update", "keepalive", "notification"


class Interdomain(Extension, Borders):
    """Inter-domain routing: the BGP and BGMP speaker, and the Join Via state of each flow.

    A Join Via is pimd's own PIM message. It asks the upstream neighbour to join a source through
    the border router that the message names.
    """

    # Hooks run from the lowest priority to the highest. This extension's hooks run after
    # relocation, and before Linkcast and QoS.
    priority = 30
    topics = ("peers", "bgp", "bgmp")
    message_types = (JoinVia,)
    counters = tuple(
        f"{protocol}-{kind}" for protocol in ("bgp", "bgmp") for kind in _MESSAGE_NAMES
    )
    capability = CAPABILITY

    def substitute(self) -> Extension:
        from pimd.extensions.interdomain.ipv6 import Ipv6Border  # only needed with IPv6 on

        return Ipv6Border()

    def start(self, router: Router) -> None:
        self._router, self._context = router, router.context
        self._join_via_states: dict[Key, JoinViaState] = {}
        # The flows whose incoming interface is changing to the link of an external peer that
        # delivers them on the shared tree. The value is that link.
        self._moving: dict[Flow, Interface] = {}
        self._start_speaker()

    def reconfigure(self) -> None:
        if self._settings_that_need_restart() != self._settings_at_start:
            self._speaker.close()
            self._start_speaker()
        self._speaker.reconfigure()

    def stop(self) -> None:
        self._speaker.close()
        for state in self._join_via_states.values():
            state.close()

    def command(self, command: object) -> bool:
        return isinstance(command, Tcp) and self._speaker.on_tcp(command)

    def show(self, topic: str) -> Iterator[dict[str, Any]]:
        speaker = self._speaker
        if topic == "peers":
            return iter([row for peering in speaker.peerings.values() for row in peering.rows()])
        if topic == "bgp":
            return iter(list(speaker.rib.rows()))
        return iter([*speaker.trees.rows(), *speaker.poison_reverse.rows()])

    def explain(self, group: Address, source: Address | None) -> Iterator[str]:
        star_g = self._router.tib.groups.get(group)
        flows = star_g.flows if star_g else {}
        for address in sorted(flows)[:MAX_EXPLAINED] if source is None else [source]:
            if address in flows and (sentence := self._explain_flow(flows[address])):
                yield sentence

    def _explain_flow(self, flow: Flow) -> str | None:
        """Say which domain a flow's source is in, and by which peer it enters our domain."""
        routes = self._speaker.rib.routes(flow.source)
        if not (routes and routes[0].foreign):
            return None
        domain = routes[0].attributes.domains[-1]
        origin = f"Source {format_address(flow.source)} is in domain {domain}"
        link = flow.path.interface
        peer = self.external_peer(link) if link else None
        if peer is None:
            return f"{origin}."
        tree = "a source-specific branch" if flow.path.peer else "the shared tree"
        return (
            f"{origin}, and is accepted from BGMP peer {format_address(peer.address)} "
            f"of domain {peer.domain}, on {tree}."
        )

    # The path toward a source

    def path_for(self, flow: Flow, path: Path) -> Path:
        """Replace the unicast `path` by one to a border router, or to a peer in another domain."""
        key = flow.source, flow.group
        self._moving.pop(flow, None)
        target, peering, shared = (
            (None, None, False) if path.connected else self._choose_upstream(flow, path)
        )
        if peering and not peering.external:
            # An internal peer is another border router of our domain, so we join toward it. The
            # join is for a source-specific branch unless that peer delivers on the shared tree.
            target, peering = Target(branch=not shared, border=peering.address), None
        state = self._join_via_state(key) if target else self._join_via_states.get(key)
        toward = state.set_target(target) if state else None  # the path to that border router
        if peering is None:
            if not (target and toward and toward.peer):
                return path
            # Adding 1 to the metric lets the border router itself, with metric 0, win an Assert.
            return with_assert_metric(
                toward, PathKind.BRANCH if target.branch else PathKind.SHARED, 1 + toward.metric
            )
        # `bgmp.current` is the established BGMP connection, or None if there is none.
        if peering.interface is None or not peering.bgmp.current:
            return NO_PATH
        # RFC 3913 4.4.2: a source that arrives on the inter-domain shared tree is registered like a
        # directly connected one.
        peer = None if shared else Peer(peering.interface, peering.address)
        # So the path is marked as `connected`, although the source is in another domain. While the
        # flow moves to this interface, the mark is left out, because tree recovery skips directly
        # connected sources.
        moving = shared and _is_moving_to(flow, peering.interface)
        if moving:
            self._moving[flow] = peering.interface
            flow.set_spt_bit(True)
        return with_assert_metric(
            Path(peering.interface, peer, connected=shared and not moving),
            PathKind.SHARED if shared else PathKind.BRANCH,
            0,
        )

    def join_desired(self, flow: Flow, desired: bool) -> bool:
        """Keep JoinDesired true for a flow in `_moving`. Otherwise its SPT bit would be cleared."""
        return desired or flow in self._moving

    def _choose_upstream(
        self, flow: Flow, path: Path
    ) -> tuple[Target | None, Peering | None, bool]:
        """Choose where another domain's source is to come from.

        The result is a border router to join toward, a peer to receive from, and whether that peer
        delivers on the shared tree. At most one of the first two is set. With neither, the unicast
        route applies.
        """
        speaker, key = self._speaker, (flow.source, flow.group)
        if speaker.rib.is_ours(flow.source):
            return None, None, False
        state = self._join_via_states.get(key)
        requested = state.requested if state else None
        # The border router that a downstream neighbour's Join Via names, unless it is this router.
        other_border = (
            requested if requested and not self._router.interfaces.owns(requested.border) else None
        )
        if speaker.trees.has_branch(flow) or (requested and requested.branch):
            # Use our own BGP next hop. Follow a neighbour's Join Via only if we have none.
            next_hop = speaker.rib.next_hop_peer(flow.source)
            follow = other_border and other_border.branch and not next_hop
            return other_border if follow else None, next_hop, False
        if shared := self._shared_tree_peer(flow):
            return None, shared, True
        if other_border:
            return other_border, None, False
        if state and state.registering_border and flow.star_g.i_am_rp:
            return Target(branch=False, border=state.registering_border), None, False
        if requested:  # the shared tree no longer brings the source to this router
            return None, speaker.rib.next_hop_peer(flow.source), False
        # Links to other domains are always passive. So a unicast route through an interface that is
        # not passive stays inside our domain, and an ordinary PIM Join can follow it.
        if path.interface and not path.interface.config.passive:
            return None, None, False
        # PIM Joins cannot follow the unicast route any further. Use a BGP next hop instead, and
        # prefer one in another domain.
        next_hops = [route.peering for route in speaker.rib.routes(flow.source) if route.peering]
        return None, min(next_hops, key=lambda next_hop: not next_hop.external, default=None), False

    def _shared_tree_peer(self, flow: Flow) -> Peering | None:
        """The peer from which the inter-domain shared tree brings a source to this router."""
        key, trees = (flow.source, flow.group), self._speaker.trees
        # This is the peer that sends the source toward the root domain, or else our parent, which
        # is the peer at which we have joined (*,G).
        if current := self._speaker.poison_reverse.announcer(key) or trees.parent(flow.group):
            return current
        # After a route change, an RP keeps its old peer until the new border router sends it a
        # Register for the source.
        state = self._join_via_states.get(key)
        registered = state and state.registering_border and flow.star_g.i_am_rp
        return None if registered else trees.old_parent(flow.group)

    def could_register(self, flow: Flow, could: bool) -> bool:
        """Keep registering a source that has left the inter-domain shared tree.

        It has moved to a source-specific branch, or to a path with bandwidth reserved by QoS Joins.
        """
        if could or flow.path.connected:
            return could
        shared = self._shared_tree_peer(flow)
        return shared is not None and shared.external and not self._speaker.rib.is_ours(flow.source)

    def data_received(self, upcall: Upcall, interface: Interface) -> None:
        key = upcall.source, upcall.group
        flow = self._router.tib.find(*key)
        if flow and upcall.reason is Reason.PUNT and self._speaker.peerings:
            self._speaker.trees.old_links.on_packet(flow, interface)
        if upcall.reason is not Reason.MISS or flow:
            return
        external = self.external_peer(interface)
        if external and not self._context.config.is_ssm(upcall.group):
            # The data may come from a peer that has not yet announced the source. To announce a
            # source is to send BGMP's Poison-Reverse bit, which means: I will send you this source.
            self._speaker.poison_reverse.on_unannounced_data(
                key, self._speaker.peerings[external.address]
            )
        elif self._speaker.peerings and interface.on_link(upcall.source):
            self._speaker.poison_reverse.on_local_source(key)

    def filter_incoming(
        self, interface: Interface | None, packet: ip.Packet, message: pim.Message
    ) -> pim.Message | None:
        delayed = isinstance(message, pim.Register) and self._on_register(packet, message)
        return None if delayed else message

    def _on_register(self, outer: ip.Packet, register: pim.Register) -> bool:
        """Record which border router registers a source. Return True if the Register is delayed.

        If a new source is in the RP's own domain, the RP delays its first Registers by
        `REGISTER_DELAY`. In that time, the path to the root domain is set up for their packets (see
        poison_reverse.py).
        """
        key, speaker = ip.addresses(register.packet), self._speaker
        source, _ = key
        foreign = bool(speaker.peerings) and not speaker.rib.is_ours(source)
        tib, flow = self._router.tib, None
        if foreign and speaker.rib.routes(source):
            flow = tib.flow(*key, tib.quotas.of_registers(outer.source))
        state = self._join_via_state(key) if flow else None
        if flow and state and state.registering_border != outer.source:
            state.registering_border = outer.source
            flow.path_changed()
        return speaker.poison_reverse.delay_register(outer, register)

    def external_peer(self, interface: Interface) -> ExternalPeer | None:
        return self._speaker.external_peer(interface)

    def exits(self, source: Address) -> list[Exit]:
        """The exits from our domain toward a source: one for each BGP route with a BGMP peer."""
        return [
            Exit(
                peering.identifier,
                Peer(peering.interface, peering.address) if peering.interface else None,
                tuple(attributes.domains),
                UNLIMITED if attributes.bandwidth is None else attributes.bandwidth,
            )
            for peering, attributes in self._speaker.rib.routes(source)
            if peering and peering.bgmp.current and not self._speaker.rib.is_ours(source)
        ]

    # Notifications and messages

    def flow_settled(self, flow: Flow) -> None:
        key = flow.source, flow.group
        if state := self._join_via_states.get(key):
            state.flow_settled(flow)
        self._speaker.trees.old_links.flow_settled(flow)
        if flow in self._moving and not _is_moving_to(flow, self._moving[flow]):
            flow.path_changed()
        if self._speaker.peerings:
            self._speaker.trees.update_flow(flow)
            self._speaker.poison_reverse.update(key)

    def group_settled(self, star_g: Group) -> None:
        if self._speaker.peerings:
            self._speaker.trees.update_group(star_g.group)

    def interface_changed(self, interface: Interface) -> None:
        self._speaker.update_interfaces()

    def neighbor_changed(self, neighbor: Neighbor, fresh: bool) -> None:
        """Inform the Join Via states of a neighbour that is new or has restarted (`fresh`)."""
        if fresh:
            for state in self._join_via_states.values():
                state.neighbor_restarted(Peer(neighbor.interface, neighbor.address))

    def available_changed(self, interface: Interface, available: int) -> None:
        """Record the bandwidth, in bit/s, that can still be reserved on the interface."""
        self._speaker.rib.set_available(interface.name, available)

    def receive_message(self, message: JoinVia, sender: Sender) -> None:
        peer, via = sender.neighbor, message
        assert peer
        valid_flow = is_unicast(via.source) and is_routable_group(via.group)
        # The border router's address must be unicast, or 0, which withdraws an earlier Join Via.
        valid_border = is_unicast(via.border) or not via.border
        if not (valid_flow and valid_border):
            self._context.drop("bad-address", peer.interface.name, peer.address, via.name)
        elif state := self._join_via_state((via.source, via.group)):
            state.on_join_via(peer, via)

    def _join_via_state(self, key: Key) -> JoinViaState | None:
        """Find or create a flow's Join Via state. Return None if the table is full."""
        if (
            key not in self._join_via_states
            and len(self._join_via_states) < self._context.config.limits.routes
        ):
            self._join_via_states[key] = JoinViaState(
                self._router, key, lambda: self._join_via_states.pop(key).close()
            )
        return self._join_via_states.get(key)

    def _start_speaker(self) -> None:
        self._settings_at_start = self._settings_that_need_restart()
        self._speaker = Speaker(self._router)
        self._speaker.reconfigure()

    def _settings_that_need_restart(self) -> tuple[object, ...]:
        """The settings whose change restarts all sessions."""
        settings = InterdomainSettings.of(self._context.config)
        return settings.domain, settings.address


def _is_moving_to(flow: Flow, link: Interface) -> bool:
    """Whether a flow that must arrive on `link` is still forwarded from another interface."""
    entry = flow.entry
    return entry is not None and bool(entry.old or (entry.iif != link.index and entry.oifs))
