"""Rebuilds the state of one flow from the forwarding entry that an earlier daemon has left.

An entry does not say who asked for its outgoing interfaces, or which tree its packets come by.

If the incoming interface shows that they come by the source tree, the flow gets its SPT bit, and a
provisional Join(S,G) state on each outgoing interface. The core then treats it like any other flow.
A provisional Join expires when the relearning ends, unless a real Join has extended it. The
relearning is the time after a restart in which neighbours and hosts repeat their Joins and Reports.

Any other flow is frozen: its entry keeps the adopted interfaces, and Prunes that would stop its
packets are held back. No Join is sent for it on a guess, because a Join(S,G) would move a flow off
the shared tree permanently. The upstream router still has the earlier daemon's Join.
"""

from msgspec.structs import replace

from pimd.core.interfaces import Interface, Peer
from pimd.core.io import Entry, Reason, Upcall
from pimd.core.sm import asserts, data, downstream, register, upstream_rpt
from pimd.core.sm.flow import Flow
from pimd.core.sm.tree import Tree
from pimd.core.timers import Timer
from pimd.wire import pim

_EXPIRING = 0.001  # in seconds; a Join that expires this close to the relearning's end ends with it


class AdoptedFlow:
    """One adopted entry. `end` is the timer that ends the relearning."""

    __slots__ = ("_contested", "_end", "_register_was_stopped", "flow", "frozen", "iif", "oifs")

    def __init__(self, flow: Flow, iif: Interface, entry: Entry, end: Timer) -> None:
        self.flow = flow
        self.iif = iif
        self.oifs = entry.oifs
        self.frozen = True
        self._end = end
        self._contested: tuple[Interface, ...] = ()  # where another router forwards the flow
        self._register_was_stopped = not entry.punt
        flow.entry = entry
        # The core assumes that data arrives for every flow that has an entry. So give the core an
        # upcall without a packet, which tells it that data arrives. The upcall also starts the
        # Keepalive Timer of a directly connected source.
        data.upcall(flow.tib, Upcall(Reason.WRONG_INTERFACE, flow.source, flow.group, iif.index))

    def outgoing(self) -> list[Interface]:
        """The adopted outgoing interfaces that can still carry the group."""
        found = map(self.flow.tib.interfaces.get, sorted(self.oifs))
        return [each for each in found if each and each.admits(self.flow.group)]

    def entry_for(self, entry: Entry | None) -> Entry | None:
        """Return the entry to use in place of the core's."""
        flow = self.flow
        if entry and flow.register and self._register_was_stopped:
            self._register_was_stopped = False
            # The earlier daemon was not sending Registers. Send the RP a Null-Register, and send
            # data in Registers only if no Register-Stop comes back (RFC 7761 4.4.1).
            flow.register.on(register.Event.REGISTER_STOP)
            flow.register.on(register.Event.STOP_TIMER)
            entry = replace(entry, punt=False)
        if not (self.frozen and self.oifs):
            return entry
        oifs = frozenset(each.index for each in self.outgoing())
        if self._may_be_shared_tree() and not (entry and entry.iif == self.iif.index):
            return Entry(self.iif.index, oifs)
        if entry is None:
            return None
        return replace(entry, oifs=(entry.oifs | oifs) - {entry.iif})

    def settled(self) -> None:
        """Hand the flow to the core once it is known to use the source tree, and start Asserts."""
        flow = self.flow
        if self.frozen and self.oifs and (flow.spt_bit or self._must_be_source_tree()):
            self.frozen = False
            self.join_source_tree()
            if not flow.star_g.ssm:
                flow.keep_alive(flow.tib.context.config.timers.keepalive_period)
            flow.set_spt_bit(True)
            flow.mark_changed()
        # The plane reports packets on a wrong interface only every few seconds. Waiting for its
        # next report would let the link get each packet twice for that long.
        tree = flow if flow.spt_bit else flow.star_g
        for interface in self._contested:
            forwards = flow.entry and interface.index in flow.entry.oifs
            if forwards and tree.could_assert(interface):
                machine = asserts.AssertMachine.of(tree, interface)
                machine.on(asserts.Event.DATA_ARRIVES, source=flow.source)

    def join_source_tree(self, only_passive: bool = False) -> None:
        """Create the provisional Join(S,G) states. `only_passive` skips the PIM interfaces."""
        for interface in self.outgoing():
            if interface.config.passive or not only_passive:
                self._join(self.flow, interface)

    def contest(self, interface: Interface) -> None:
        """Note that another router forwards the flow onto a link, and let an Assert decide."""
        if interface is self.iif or interface.config.passive:
            return
        if interface not in self._contested:
            self._contested += (interface,)
        if self.frozen and interface.index in self.oifs:
            self.oifs -= {interface.index}
            self._join(self.flow.star_g, interface)
            self.flow.mark_changed()

    def needs(self, peer: Peer) -> bool:
        """Whether a Prune to this neighbour could stop packets that the frozen entry forwards."""
        return self.frozen and bool(self.oifs) and peer.interface is self.iif

    def extend(self, seconds: float) -> None:
        """Make the provisional Joins last this long. Call it before the relearning is extended."""
        for machine in *self.flow.joins.values(), *self.flow.star_g.joins.values():
            if abs(machine.expiry.deadline - self._end.deadline) < _EXPIRING:
                machine.expiry.at_least(seconds)

    def release(self) -> None:
        """Leave the entry to the core, and delete the provisional Joins whose time is over."""
        self.frozen = False
        for machine in list(self.flow.joins.values()):
            if machine.expiry.remaining < _EXPIRING:
                machine.clear()
        self.flow.mark_changed()

    def is_stale(self) -> bool:
        """Whether the released flow has lost one of its adopted outgoing interfaces."""
        return not self.oifs <= self.flow.inherited_olist()

    def prune_upstream(self) -> None:
        """Prune the trees that the earlier daemon may have joined, and that this one has not."""
        flow, star_g, outbox = self.flow, self.flow.star_g, self.flow.tib.outbox
        if not self.oifs:
            return
        for tree in (flow,) if star_g.ssm or star_g.rp is None else (flow, star_g):
            if not tree.upstream.joined and (peer := tree.rpf_prime()):
                outbox.prune(peer, flow.group, tree.join_prune_source())
            # If the route has changed, the earlier daemon's Join went to a neighbour on the adopted
            # incoming interface. We do not know to which one, so all of them get a Prune.
            if self.iif not in (flow.path.interface, star_g.path.interface):
                for neighbor in self.iif.neighbors.routers():
                    old = Peer(self.iif, neighbor.address)
                    outbox.prune(old, flow.group, tree.join_prune_source())
        pruned = flow.upstream_rpt and flow.upstream_rpt.state is upstream_rpt.State.PRUNED
        if pruned and (peer := flow.rpf_prime_rpt()):  # this Prune may have been held back
            outbox.prune(peer, flow.group, pim.Source(flow.source, rpt=True))

    def _may_be_shared_tree(self) -> bool:
        """Whether the adopted `iif` can be the shared tree's. The RP may be unknown."""
        star_g = self.flow.star_g
        usable = self.iif.running and self.iif.admits(star_g.group) and not star_g.ssm
        return usable and (star_g.rp is None or self.iif is star_g.path.interface)

    def _must_be_source_tree(self) -> bool:
        flow = self.flow
        if flow.path.connected or flow.star_g.i_am_rp or flow.star_g.ssm:
            return True
        return self.iif is flow.path.interface and not self._may_be_shared_tree()

    def _join(self, tree: Tree, interface: Interface) -> None:
        if interface.index not in tree.joins and tree.tib.has_room_for_join(interface):
            downstream.Downstream(tree, interface).on(downstream.Event.JOIN, self._end.remaining)
