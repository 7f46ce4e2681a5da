"""The Tree Information Base, which holds all multicast routing state (RFC 7761 4.1)."""

from collections import defaultdict
from collections.abc import Iterator

from pimd.core.context import Context
from pimd.core.interfaces import Interface, Interfaces, Peer
from pimd.core.io import Meter
from pimd.core.membership import NOBODY, Membership
from pimd.core.rp.mapping import RpSet
from pimd.core.rpf import Rpf
from pimd.core.sm import asserts, data, upstream
from pimd.core.sm.flow import Flow
from pimd.core.sm.group import Group
from pimd.core.sm.outbox import Outbox
from pimd.core.sm.quotas import Quota, Quotas
from pimd.core.sm.register_sender import RegisterAddresses
from pimd.core.sm.tables import EMPTY, without
from pimd.core.sm.tree import Tree
from pimd.wire.address import Address, Prefix, format_address

MAX_LOW_TTL_FLOWS = 64  # how many flows with a TTL of 1 are remembered for `explain`


class Tib:
    """All groups and flows of a router, and the loop that keeps them consistent.

    A tree here is a `Tree`: this router's state for one group, (*,G), or for one flow, (S,G).
    Code that changes a tree marks it with `mark_changed`. `review` then runs the state machines of
    the marked trees. `settle` does the same, and also updates the forwarding plane.
    """

    def __init__(self, context: Context, interfaces: Interfaces, rpf: Rpf, meter: Meter) -> None:
        self.context = context
        self.interfaces = interfaces
        self.rpf = rpf
        self.meter = meter  # a function that reads the counters of a forwarding entry
        self.hooks = context.hooks
        self.rp_set = RpSet(context, self.remap)
        self.groups: dict[Address, Group] = {}
        self.outbox = Outbox(context, self.groups)
        # The number of routes: all flows, and the groups outside the SSM range.
        self.route_count = 0
        self.quotas = Quotas(context)
        self.register_addresses = RegisterAddresses()
        self._max_joins = context.config.limits.total_joins
        # The number of downstream Join states and (S,G,rpt) Prune states, in all and by interface.
        self._joins = 0
        self._joins_on: defaultdict[int, int] = defaultdict(int)
        # The Assert state machines, by interface index.
        self.asserts: defaultdict[int, dict[asserts.AssertMachine, None]] = defaultdict(dict)
        # For each source and group, the last time that a packet arrived with TTL 1.
        self.low_ttls: dict[tuple[Address, Address], float] = {}
        # Dictionaries serve as sets with an order, which keeps a seeded run repeatable.
        self.changed_groups: dict[Group, None] = {}
        self.changed_flows: dict[Flow, None] = {}
        # The trees that `review` has handled, and that `settle` must still finish.
        self._reviewed_groups: dict[Group, None] = {}
        self._reviewed_flows: dict[Flow, None] = {}
        # The memberships whose state a limit has refused. They are retried when there is room.
        self._refused_members: dict[Interface, dict[Address, Membership]] = {}

    # Finding and creating state

    def rp(self, group: Address) -> Address | None:
        """RP(G) of RFC 7761 4.7: the group's RP. It is None for SSM, or if no RP is known."""
        if self.context.config.is_ssm(group):
            return None
        rp = self.rp_set.lookup(group)
        for extension in self.hooks.rp_for:
            rp = extension.rp_for(group, rp)
        return rp

    def find(self, source: Address, group: Address) -> Flow | None:
        """The flow's state if it exists. Unlike `flow`, this creates nothing."""
        star_g = self.groups.get(group)
        return star_g.flows.get(source) if star_g else None

    def group(self, group: Address, quota: Quota | None = None) -> Group | None:
        """Find or create a group's state. The result is None if a limit refuses new state.

        New state counts against `quota`, which belongs to the sender that caused the state.
        The next `settle` deletes the state if nothing uses it.
        """
        star_g = self.groups.get(group)
        if star_g is None and self._has_room(group, quota):
            star_g = self.groups[group] = Group(self, group)
            if not star_g.ssm:
                self._count_route(star_g, quota)
            star_g.mark_changed()
        return star_g

    def flow(self, source: Address, group: Address, quota: Quota | None = None) -> Flow | None:
        """Find or create a flow's state, in the same way as `group`."""
        star_g = self.group(group, quota)
        flow = star_g.flows.get(source) if star_g else None
        if star_g and flow is None and self._has_room(group, quota):
            flow = star_g.flows[source] = Flow(star_g, source)
            self._count_route(flow, quota)
            self.context.refused_flows.discard(source, group)
        elif flow is None:
            limit = "the router has too many routes; raise limits.routes"
            if quota and self.route_count < self.context.config.limits.routes:
                _, limit = self.quotas.cause(quota)
            self.context.refused_flows.add(source, group, limit=limit)
        return flow

    def count_join(self, interface: Interface, change: int) -> None:
        """Count a downstream state that was created (1) or deleted (-1), for `limits.joins`."""
        self._joins += change
        self._joins_on[interface.index] += change

    def has_room_for_join(self, interface: Interface) -> bool:
        """Whether `limits.joins` allows another downstream state on the interface.

        An interface may add a state only while its number of states is below the unused part of the
        limit. So one interface gets at most half of the limit, and there is room left for the
        others.
        """
        free = self._max_joins - self._joins
        return self._joins_on[interface.index] < free

    def trees(self) -> Iterator[Tree]:
        """Every group, each followed by its flows."""
        for star_g in list(self.groups.values()):
            yield star_g
            yield from list(star_g.flows.values())

    # Changes that other parts of the router report

    def set_members(self, interface: Interface, group: Address, members: Membership) -> None:
        """Record what the hosts on an interface want of a group.

        If a limit refuses the state that they need, the membership waits until there is room.
        """
        if waiting := self._refused_members.get(interface):
            waiting.pop(group, None)  # the new membership replaces one that was refused
            if not waiting:
                del self._refused_members[interface]
        quota = self.quotas.of_members(interface)
        star_g = self.groups.get(group) if members == NOBODY else self.group(group, quota)
        if star_g is None:
            if members != NOBODY:
                self._refused_members.setdefault(interface, {})[group] = members
            return
        before = star_g.members.get(interface, NOBODY)
        others = without(star_g.members, interface)
        star_g.members = others if members == NOBODY else {**others, interface: members}
        if before.any_source != members.any_source:
            star_g.mark_changed()  # marks the group and all of its flows
        # In every case, mark the group itself. The loop marks the flows whose sources have changed.
        self.changed_groups[star_g] = None
        for source in (before.included ^ members.included) | (before.excluded ^ members.excluded):
            if flow := star_g.flows.get(source):
                flow.mark_changed()
        for source in (members.included | members.excluded).difference(star_g.flows):
            if not self.flow(source, group, quota):
                self._refused_members.setdefault(interface, {})[group] = members
                break

    def remap(self, groups: Prefix) -> None:
        """Look up the RP again for each group in this prefix."""
        is_one_group = groups.address == groups.last  # then there is no need to scan all groups
        for group in [groups.address] if is_one_group else self.groups:
            if groups.covers(group) and (star_g := self.groups.get(group)):
                star_g.remap()

    def dr_changed(self, interface: Interface) -> None:
        """Mark the trees that depend on I_am_DR: those with members or sources on the interface."""
        for group in interface.members.groups():
            if star_g := self.groups.get(group):
                star_g.mark_changed()
        for lookup in self.rpf.lookups_through(interface):
            if lookup.path.connected:
                for follower in lookup.followers:  # the trees that use this path
                    follower.path_changed()

    def neighbor_lost_state(self, peer: Peer) -> None:
        """Handle a neighbour that has restarted or gone.

        The neighbour has forgotten our Joins. It has also forgotten which Asserts it had won.
        """
        for machine in list(self.asserts[peer.interface.index]):
            if machine.lost_to == peer:
                machine.tree.upstream.on(upstream.Event.RPF_PRIME_GENID_CHANGED)
                machine.on(asserts.Event.WINNER_GENID_CHANGED_OR_NLT_EXPIRED)
        for lookup in self.rpf.lookups_through(peer.interface):
            if lookup.path.peer == peer or lookup.equal_cost_paths:
                for tree in lookup.followers:
                    if isinstance(tree, Tree) and tree.upstream.peer == peer:
                        tree.upstream.on(upstream.Event.RPF_PRIME_GENID_CHANGED)

    def interface_stopped(self, interface: Interface) -> None:
        """Remove the interface from all trees and forwarding entries."""
        for tree in self.trees():
            tree.clear(interface)
            entry = tree.entry if isinstance(tree, Flow) else None
            if entry and interface.index in (entry.iif, entry.old and entry.old.iif):
                tree.mark_changed()
        self.settle()
        self.asserts.pop(interface.index, None)

    def reconfigure(self) -> None:
        """Apply a new configuration to the existing state."""
        config = self.context.config
        self._max_joins = config.limits.total_joins
        for star_g in list(self.groups.values()):
            if star_g.ssm != config.is_ssm(star_g.group):
                # The group has entered or left the SSM range, so build its state again.
                members = star_g.members
                self._clear_group(star_g)
                self.settle()
                for interface, membership in members.items():
                    self.set_members(interface, star_g.group, membership)
        self.rp_set.reconfigure()
        restricted = [i for i in self.interfaces if i.config.passive or i.is_boundary]
        for tree in self.trees():
            for interface in restricted:
                if interface.config.passive or not interface.admits(tree.group):
                    tree.clear(interface)
            tree.path_changed()
            if tree.upstream.joined:
                tree.upstream.timer.at_most(config.timers.join_prune_period)
        self._retry_refused_members()

    def stop(self) -> None:
        """Prune all trees, and remove all forwarding entries."""
        self._refused_members.clear()
        for star_g in self.groups.values():
            self._clear_group(star_g)
        self.settle()
        self.outbox.flush()

    def low_ttl(self, source: Address, group: Address) -> None:
        """Record and log that a flow's packets arrive with a TTL too low to forward."""
        self.low_ttls.pop((source, group), None)
        self.low_ttls[source, group] = self.context.now()
        if len(self.low_ttls) > MAX_LOW_TTL_FLOWS:
            del self.low_ttls[next(iter(self.low_ttls))]
        self.context.warn(
            "low-ttl",
            "arrives with TTL 1 and cannot be routed; raise the sender's multicast TTL",
            source=format_address(source),
            group=format_address(group),
        )

    # Re-evaluation of changed trees

    def review(self) -> None:
        """Run the state machines of all marked trees, until no tree is marked. Groups go first."""
        while self.changed_groups or self.changed_flows:
            if self.changed_groups:
                groups, self.changed_groups = self.changed_groups, {}
                self._reviewed_groups |= groups
                for star_g in groups:
                    star_g.review()
            else:
                flows, self.changed_flows = self.changed_flows, {}
                self._reviewed_flows |= flows
                for flow in flows:
                    flow.review()

    def settle(self) -> None:
        """Call `review`, then update the forwarding entries and delete the state that is unused."""
        while (
            self.changed_groups
            or self.changed_flows
            or self._reviewed_flows
            or self._reviewed_groups
        ):
            self.review()
            flows, self._reviewed_flows = self._reviewed_flows, {}
            for flow in flows:
                data.program(flow)
                for extension in self.hooks.flow_settled:
                    extension.flow_settled(flow)
                if flow.unused and flow not in self.changed_flows:
                    self._remove_flow(flow)
            groups, self._reviewed_groups = self._reviewed_groups, {}
            for star_g in groups:
                for extension in self.hooks.group_settled:
                    extension.group_settled(star_g)
                if star_g.unused and star_g not in self.changed_groups:
                    star_g.close()
                    del self.groups[star_g.group]
                    if not star_g.ssm:
                        self._uncount_route(star_g)
            if self._refused_members:
                self._retry_refused_members()

    def _remove_flow(self, flow: Flow) -> None:
        flow.close()
        del flow.star_g.flows[flow.source]
        self._uncount_route(flow)
        self._reviewed_groups[flow.star_g] = None

    def _count_route(self, tree: Tree, quota: Quota | None) -> None:
        self.route_count += 1
        if quota:
            tree.quota = quota
            quota.take()

    def _uncount_route(self, tree: Tree) -> None:
        self.route_count -= 1
        if tree.quota:
            tree.quota.release()

    def _retry_refused_members(self) -> None:
        """Create the state for memberships that a limit has refused, as far as there is room."""
        for interface in list(self._refused_members):
            while (
                (waiting := self._refused_members.get(interface))
                and self.route_count < self.context.config.limits.routes
                and self.quotas.of_members(interface).has_room()
            ):
                group, members = next(iter(waiting.items()))
                self.set_members(interface, group, members)

    def _clear_group(self, star_g: Group) -> None:
        """Remove all that keeps a group and its flows in use, so that `settle` deletes them."""
        star_g.members = EMPTY
        star_g.mark_changed()
        for tree in (star_g, *star_g.flows.values()):
            for interface in self.interfaces:
                if (machine := tree.asserts.get(interface.index)) and machine.won:
                    machine.on(asserts.Event.COULD_ASSERT_FALSE)
                tree.clear(interface)
        for flow in star_g.flows.values():
            flow.clear_activity()

    def _has_room(self, group: Address, quota: Quota | None) -> bool:
        """Whether the limits allow another route. Otherwise the refusal is counted."""
        if self.route_count >= self.context.config.limits.routes:
            self.context.drop("route-limit", why=f"{format_address(group)}: raise limits.routes")
        elif quota is not None and not quota.has_room():
            self.quotas.refuse(quota, group)
        else:
            return True
        return False
