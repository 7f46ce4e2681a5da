"""Connects protected flows to the core's hooks, and limits their number."""

from collections.abc import Iterator
from typing import Any

from msgspec.structs import replace

from pimd.core.extension import Extension, Outgoing, Platform
from pimd.core.interfaces import Interface, Peer
from pimd.core.io import Entry, Reason, Upcall
from pimd.core.neighbors import Neighbor
from pimd.core.router import Router
from pimd.core.rpf import Path
from pimd.core.sm import upstream
from pimd.core.sm.flow import Flow
from pimd.core.sm.outbox import without_prunes
from pimd.extensions.protect import report
from pimd.extensions.protect.alternates import Obstacle
from pimd.extensions.protect.protection import Protection
from pimd.extensions.protect.settings import ProtectLimits, ProtectSettings
from pimd.extensions.protect.shortest_paths import Graph
from pimd.extensions.protocols import Topology, TopologyListener, is_reserved, providers
from pimd.wire import pim
from pimd.wire.address import IPV4, IPV6, Address, format_address

# Seconds until a change of the link state takes effect. All changes in that time are applied then.
TOPOLOGY_DELAY = 0.05


class Protect(Extension, TopologyListener):
    """The extension. It keeps a `Protection` for each flow that could have a second path."""

    priority = 80  # after the extensions that choose a path, and before tree recovery
    families = IPV4, IPV6
    topics = ("protect",)

    def __init__(self, platform: Platform) -> None:
        # On ipmr, the daemon must find the duplicates itself. That is acceptable for the short
        # overlap of a path change, but too slow for two permanent streams.
        self._merges = platform.deduplicate and platform.plane != "ipmr"
        self._plane = platform.plane
        self._protections: dict[Flow, Protection] = {}
        self._over_limit: dict[Flow, None] = {}  # an ordered set
        self._graph: Graph | None = None
        self._graph_is_current = False
        self._running = False

    def start(self, router: Router) -> None:
        self._context = router.context
        self._topology_timer = router.context.timers.timer(self._use_new_topology)
        self._running = True
        if not self._merges:
            reason = (
                f"{self._plane} cannot merge two streams, so a protected flow loses packets until "
                'its counters show a failure; forwarding = "ebpf" loses none'
            )
            router.context.event("protect-by-counters", "info", reason=reason)

    def reconfigure(self) -> None:
        for flow in list(self._protections)[self._limit :]:
            self._end(flow)
        for protection in self._protections.values():
            protection.join.send()  # the period may have changed
        self._use_new_topology()

    def stop(self) -> None:
        self._running = False
        self._over_limit.clear()
        for flow in list(self._protections):
            self._end(flow)
        self._topology_timer.stop()

    def show(self, topic: str) -> Iterator[dict[str, Any]]:
        for group in sorted(self.router.tib.groups):
            for flow in self._flows(group):
                yield report.row(flow, self._status(flow))

    def explain(self, group: Address, source: Address | None) -> Iterator[str]:
        for flow in self._flows(group):
            if source in (None, flow.source):
                yield from report.explain(flow, self._status(flow))

    # Flows

    def path_for(self, flow: Flow, path: Path) -> Path:
        protection = self._protections.get(flow)
        if protection is None or protection.ended:
            return path
        leaves_boundary = path.interface and not path.interface.admits(flow.group)
        if path.connected or path.local or leaves_boundary or is_reserved(flow):
            protection.ended = True
            return path
        return protection.path(path)

    def entry_for(self, flow: Flow, entry: Entry | None) -> Entry | None:
        if entry is None or not self._settings.covers(flow.group):
            return entry
        protection = self._protections.get(flow)
        if protection and not protection.ended and not self._obstacle(flow):
            entry = protection.entry(entry)
        # `once` makes the plane keep digests and drop duplicates. It is set even while there is no
        # secondary: a slower path first brings packets that the primary delivered before the Join.
        return replace(entry, once=True) if self._merges else entry

    def flow_settled(self, flow: Flow) -> None:
        protection = self._protections.get(flow)
        eligible = self._settings.covers(flow.group) and not self._obstacle(flow)
        if protection and (protection.ended or not eligible):
            self._end(flow)
        elif protection:
            protection.review(self._current_graph())
        elif eligible:
            self._begin(flow)
        else:
            self._over_limit.pop(flow, None)

    def data_received(self, upcall: Upcall, interface: Interface) -> None:
        flow = self.router.tib.find(upcall.source, upcall.group)
        if flow and upcall.reason is Reason.PUNT and (protection := self._protections.get(flow)):
            protection.packet_punted(interface)

    def filter_outgoing(self, outgoing: Outgoing) -> tuple[Outgoing, ...]:
        """Remove the core's Prunes toward a neighbour that a `SecondaryJoin` still joins."""
        return without_prunes(outgoing, self._is_joined) if self._protections else (outgoing,)

    # Neighbours and the link state

    def neighbor_changed(self, neighbor: Neighbor, fresh: bool) -> None:
        """Update all protected flows. `fresh` means that the neighbour is new or has restarted."""
        peer = Peer(neighbor.interface, neighbor.address)
        for flow, protection in self._protections.items():
            if fresh and protection.join.peer == peer:
                protection.join.send()
            elif fresh and flow.upstream.peer == peer:
                # The core repeats its Join after a restart only if the neighbour is a unicast next
                # hop. The active neighbour of a protected flow may not be one.
                flow.upstream.on(upstream.Event.RPF_PRIME_GENID_CHANGED)
            flow.path_changed()

    def topology_changed(self) -> None:
        if self._running:
            self._topology_timer.at_most(TOPOLOGY_DELAY)

    def _use_new_topology(self) -> None:
        self._graph_is_current = False
        for flow in self._protections:
            flow.mark_changed()

    def _current_graph(self) -> Graph | None:
        if not self._graph_is_current:
            found = providers(self._context, Topology) if self._settings.link_state else []
            self._graph = Graph(found[0].adverts()) if found else None
            self._graph_is_current = True
        return self._graph

    # The table of protections

    @property
    def _settings(self) -> ProtectSettings:
        return ProtectSettings.of(self._context.config)

    @property
    def _limit(self) -> int:
        return ProtectLimits.of(self._context.config).protected_flows

    def _flows(self, group: Address) -> list[Flow]:
        star_g = self.router.tib.groups.get(group)
        if not (star_g and self._settings.covers(group)):
            return []
        return [flow for _, flow in sorted(star_g.flows.items())]

    def _status(self, flow: Flow) -> Protection | Obstacle:
        return self._protections.get(flow) or self._obstacle(flow) or Obstacle.LIMIT

    def _obstacle(self, flow: Flow) -> Obstacle | None:
        """Why the flow cannot be protected, whichever neighbours there are, or None."""
        if flow.path.connected or flow.path.local:
            return Obstacle.CONNECTED
        if not flow.upstream.joined:
            on_shared_tree = flow.star_g.upstream.joined and flow.inherited_olist_rpt()
            return Obstacle.SHARED_TREE if on_shared_tree else Obstacle.NOT_JOINED
        if flow.path.peer is None:
            return Obstacle.NO_PRIMARY
        if not flow.spt_bit:
            return Obstacle.SHARED_TREE
        return Obstacle.RESERVED if is_reserved(flow) else None

    def _begin(self, flow: Flow) -> None:
        assert flow.path.peer
        if len(self._protections) < self._limit:
            self._over_limit.pop(flow, None)
            self._protections[flow] = Protection(flow, flow.path.peer, self._merges)
            flow.mark_changed()
        elif flow not in self._over_limit:
            self._over_limit[flow] = None
            self._context.warn(
                "protect-limit",
                "is not protected; raise limits.protected_flows",
                source=format_address(flow.source),
                group=format_address(flow.group),
            )

    def _end(self, flow: Flow) -> None:
        self._protections.pop(flow).end()
        flow.path_changed()
        if waiting := next(iter(self._over_limit), None):
            del self._over_limit[waiting]
            waiting.mark_changed()

    def _is_joined(self, peer: Peer, group: Address, source: pim.Source) -> bool:
        flow = None if source.rpt else self.router.tib.find(source.address, group)
        protection = self._protections.get(flow) if flow else None
        return protection is not None and protection.join.peer == peer
