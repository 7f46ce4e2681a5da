"""One protected flow: its two upstream neighbours, and how they change without loss.

The primary neighbour is normally the next hop of the unicast route. The secondary is the backup.
A forwarding entry has room for two incoming interfaces, and the router does not know which of the
two paths works. Three rules keep a working path in the entry, and keep duplicates out:

- When the unicast route changes to another next hop, the primary may have failed. So the secondary
  is kept.
- The secondary is given up only after the primary has been seen to deliver.
- A neighbour that is given up keeps its place in the entry until its packets have drained. The
  plane recognises a duplicate packet only if the original came on the entry's other interface.
"""

from msgspec.structs import replace

from pimd.core.interfaces import Interface, Peer
from pimd.core.io import Entry, FlowCount, Overlap
from pimd.core.rpf import Path
from pimd.core.sm.asserts import MAX_METRIC, MAX_PREFERENCE
from pimd.core.sm.flow import Flow
from pimd.extensions.protect import alternates
from pimd.extensions.protect.alternates import Alternate, Obstacle, is_alive, why_unusable
from pimd.extensions.protect.secondary_join import SecondaryJoin
from pimd.extensions.protect.shortest_paths import Graph
from pimd.extensions.protect.silence import SilenceDetector
from pimd.wire.address import format_address

DRAIN_TIME = 0.5  # seconds by which one path may be slower than the other
# Seconds for which a neighbour is kept after the link state or the unicast route has stopped
# selecting it. The link state and the unicast routes do not change at the same moment.
HOLD_TIME = 2.0


class Protection:
    """The state of one flow. `merges` says whether the plane accepts both neighbours at once.

    `primary` is normally the next hop of the unicast route. `active` is the neighbour that the core
    joins. It is the primary, unless the plane cannot merge and the primary has fallen silent.
    """

    def __init__(self, flow: Flow, primary: Peer, merges: bool) -> None:
        self.flow = flow
        self.merges = merges
        self.primary = self.active = primary
        self.secondary: Peer | None = None
        # The best secondary at the last `review`, or the reason why there is none.
        self.choice: Alternate | Obstacle = Obstacle.MOVING
        self.ended = False
        self.join = SecondaryJoin(flow)
        self._unicast = flow.path
        self._draining: Interface | None = None
        self._has_overlap = False  # this object has added a second interface to the entry
        self._probing = False  # the entry punts, to learn whether the primary delivers
        self._count = FlowCount()  # the counters when the hold timer was started
        self._reported: tuple[object, ...] = ()
        timers = flow.tib.context.timers
        self._drain_timer = timers.timer(self._drained)
        self._hold_timer = timers.timer(self._hold_expired)
        self._detector = SilenceDetector(flow, self._switch)

    def path(self, unicast: Path) -> Path:
        """Follow the unicast path as far as is safe, and return the path for the core."""
        self._unicast, before = unicast, self.primary
        if self.secondary and why_unusable(self.flow, self.secondary, self.merges):
            self._drop_secondary()
        self._follow(unicast.peer)
        if self.ended:
            return unicast
        if self.primary != before:
            self._stop_hold()
        if self._draining and self._draining.index == self.primary.interface.index:
            self._stop_draining()
        if self.merges or self.active not in (self.primary, self.secondary):
            self.active = self.primary if self.merges else self.secondary or self.primary
        for path in unicast, *self.flow.equal_cost_paths:
            if path.peer == self.active:
                return path
        # The metric of this path is unknown, so any router with a route must win an Assert.
        peer = self.active
        return Path(peer.interface, peer, preference=MAX_PREFERENCE, metric=MAX_METRIC - 1)

    def entry(self, entry: Entry) -> Entry:
        """Add the second incoming interface to the flow's entry.

        It goes into `Entry.old`, which tree recovery uses for the previous incoming interface.
        """
        other = self.secondary.interface if self.secondary else self._draining
        self._has_overlap = self.merges and other is not None
        if not (self.merges and other):
            return entry
        overlap = Overlap(other.index, entry.oifs - {other.index})
        return replace(entry, old=overlap, punt=entry.punt or self._probing)

    def review(self, graph: Graph | None) -> None:
        """Choose the secondary again, and send the Joins and Prunes that are due."""
        flow = self.flow
        if self.secondary and why_unusable(flow, self.secondary, self.merges):
            flow.path_changed()  # `path` then drops the secondary, and `review` runs again
            return
        self.choice = alternates.choose(flow, self.primary, self.secondary, graph, self.merges)
        chosen = self.choice.peer if isinstance(self.choice, Alternate) else None
        if chosen and not (self.secondary or self._draining or self._is_moving):
            self.secondary = chosen
            flow.mark_changed()
        self.join.move_to(self.secondary if self.active == self.primary else self.primary)
        self._detector.turn(bool(self.secondary) and not (self.merges or self._is_moving))
        if self._unicast.peer and self.secondary in (None, chosen):
            self._stop_hold()
        elif not self._hold_timer.running:
            self._start_hold()
        self._emit_event()

    def packet_punted(self, interface: Interface) -> None:
        if self._probing and interface is self.primary.interface:
            self._release_secondary()

    def end(self) -> None:
        """Prune the second neighbour, and stop the timers."""
        self.ended = True
        self.secondary = None
        self.join.move_to(None)
        self._stop_draining()
        self._hold_timer.stop()
        self._detector.turn(False)
        self._emit_event()

    @property
    def _is_moving(self) -> bool:
        """Whether the flow is changing its path, and so cannot get a secondary yet.

        Either tree recovery uses the entry's second interface, or this router is the RP and is in
        the handover from Registers to native packets.
        """
        flow = self.flow
        return bool(flow.handover or (flow.entry and flow.entry.old and not self._has_overlap))

    def _follow(self, wanted: Peer | None) -> None:
        """Take one step toward having the unicast route's next hop as the primary."""
        old, secondary, draining = self.primary, self.secondary, self._draining
        if wanted == old:
            return
        works = is_alive(old) and old.interface.admits(self.flow.group)
        if wanted is None and works:
            return  # the routes are converging, or the new next hop has sent no Hello yet
        if wanted is None or (secondary and self._needs_room(wanted)):
            if secondary:
                self.primary, self.secondary = secondary, old
                self._drop_secondary()
            else:
                self.ended = True
        elif wanted.interface.same_link(old.interface):
            self.primary = wanted
        elif draining and works and draining.index != wanted.interface.index:
            pass  # wait: after `_drained`, this method is called again
        elif secondary and wanted != secondary:
            self.primary = wanted
        elif secondary or (self.merges and works and not self._is_moving):
            self._stop_draining()
            self.primary, self.secondary = wanted, old
            if why_unusable(self.flow, old, self.merges):
                self.secondary = None
                # If there was a secondary, it is now the primary and is already joined. If not, the
                # packets still come only from `old`, and tree recovery handles the change.
                if secondary:
                    self._drain(old.interface)
        else:
            self._stop_draining()
            self.primary = wanted

    def _needs_room(self, wanted: Peer) -> bool:
        """Whether this next hop would be a third incoming interface of the entry."""
        is_new = wanted != self.secondary and not wanted.interface.same_link(self.primary.interface)
        return self.merges and is_new

    def _drop_secondary(self) -> None:
        if self.secondary:
            self._drain(self.secondary.interface)
        self.secondary = None
        self._stop_hold()

    def _drain(self, interface: Interface) -> None:
        if self.merges:
            self._draining = interface
            self._drain_timer.start(DRAIN_TIME + interface.prune_pending_time())

    def _stop_draining(self) -> None:
        self._draining = None
        self._drain_timer.stop()

    def _drained(self) -> None:
        self._draining = None
        self.flow.path_changed()

    def _release_secondary(self) -> None:
        self._drop_secondary()
        self.flow.path_changed()

    def _start_hold(self) -> None:
        self._count = self._read_counters()
        self._hold_timer.start(HOLD_TIME)

    def _stop_hold(self) -> None:
        self._hold_timer.stop()
        if self._probing:
            self._probing = False
            self.flow.mark_changed()

    def _hold_expired(self) -> None:
        """Give up a neighbour that would not be chosen, unless the flow may depend on it."""
        flow, before, count = self.flow, self._count, self._read_counters()
        is_idle = count.packets == before.packets
        is_unwanted = self.secondary and not (
            isinstance(self.choice, Alternate) and self.choice.peer == self.secondary
        )
        other_delivers = count.wrong_interface > before.wrong_interface
        # Without a next hop, members can get the flow only from the shared tree. They cannot if the
        # group is SSM, or while the route to the source still has an RPF interface.
        is_only_way = alternates.has_members(flow) and (flow.star_g.ssm or self._unicast.interface)
        if is_idle and self._unicast.peer is None and not is_only_way:
            self.ended = True
            flow.path_changed()
        elif is_unwanted and (
            is_idle or (not self.merges and (self.active == self.primary or other_delivers))
        ):
            self._release_secondary()
        else:
            self._probing = bool(is_unwanted) and self.merges
            flow.mark_changed()  # `review` starts the timer again

    def _read_counters(self) -> FlowCount:
        return self.flow.tib.meter(self.flow.source, self.flow.group) or FlowCount()

    def _switch(self) -> None:
        """Use the other neighbour, because the active one has fallen silent."""
        if self.secondary is None:
            return
        silent = self.active
        self.active = self.secondary if silent == self.primary else self.primary
        self.flow.tib.context.event(
            "protect-switch",
            "info",
            source=format_address(self.flow.source),
            group=format_address(self.flow.group),
            old=silent.interface.name,
            new=self.active.interface.name,
        )
        self.flow.path_changed()

    def _emit_event(self) -> None:
        """Report that the flow has gained, changed or lost its pair of neighbours."""
        secondary = self.secondary
        state = (self.primary, secondary) if secondary else ()
        if state != self._reported:
            self._reported = state
            self.flow.emit_event(
                "protect",
                state="protected" if secondary else "unprotected",
                primary=self.primary.interface.name,
                secondary=secondary.interface.name if secondary else None,
            )
