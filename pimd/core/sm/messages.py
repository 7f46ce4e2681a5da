"""Turns received Join/Prune and Assert messages into state machine events (RFC 7761 4.5, 4.6)."""

from collections.abc import Iterable, Sequence

from pimd.core.interfaces import Interface, Peer
from pimd.core.neighbors import lifetime
from pimd.core.sm import asserts, downstream, downstream_rpt, upstream, upstream_rpt
from pimd.core.sm.asserts import AssertMachine
from pimd.core.sm.group import Group
from pimd.core.sm.quotas import Quota
from pimd.core.sm.tib import Tib
from pimd.core.sm.tree import Tree
from pimd.wire import pim
from pimd.wire.address import ANY, Address, format_address, is_routable_group, is_unicast


def receive_join_prune(
    tib: Tib, interface: Interface, sender: Address, message: pim.JoinPrune
) -> None:
    """Handle a Join/Prune message.

    If its Upstream Neighbor Address is ours, it goes to the downstream state machines. If it is
    addressed to another router on the LAN, it goes to the upstream state machines.
    """
    for_us = is_for_us(interface, message)
    if message.skipped:
        family = tib.context.family.title
        why = f"{message.skipped} entries of a Join/Prune are not {family} sparse-mode ones"
        tib.context.drop("unsupported-entry", interface.name, sender, why)
    holdtime = lifetime(message.holdtime)
    quota = tib.quotas.of_neighbor(interface, sender)
    events = _DownstreamEvents(tib, interface, sender, holdtime, quota)
    for group_set in _merged(message.groups):
        if not _admitted(tib, interface, sender, group_set.group):
            continue
        if for_us:
            events.apply(group_set)
        elif star_g := tib.groups.get(group_set.group):
            _see_join_prune(star_g, Peer(interface, message.upstream), group_set, holdtime, quota)


def is_for_us(interface: Interface, message: pim.JoinPrune) -> bool:
    """Whether this router is the upstream neighbour that the message names."""
    return (
        message.upstream == interface.address
        or message.upstream in interface.extra_addresses
        # 4.5.1: on a point-to-point link, older routers leave the upstream address empty.
        or (message.upstream == ANY and not interface.is_lan)
    )


def receive_assert(tib: Tib, interface: Interface, sender: Address, message: pim.Assert) -> None:
    """Pass an Assert to the (S,G) state machine, and then perhaps to the (*,G) one."""
    if not _admitted(tib, interface, sender, message.group):
        return
    if interface.neighbors.is_extra_address(sender):
        return  # the same router has also sent this Assert from its primary address
    star_g = tib.groups.get(message.group)
    if star_g is None:
        return
    theirs = asserts.Metric(message.rpt, message.preference, message.metric, sender)
    flow = star_g.flows.get(message.source)
    if flow is None and not theirs.rpt and is_unicast(message.source) and not star_g.ssm:
        # An (S,G) Assert also matters to a router that has only (*,G) state so far.
        flow = tib.flow(message.source, message.group, tib.quotas.of_neighbor(interface, sender))
    if flow:
        machine = AssertMachine.of(flow, interface)
        before = machine.state
        machine.receive(theirs)
        was_no_info = before is asserts.State.NO_INFO
        if (
            was_no_info
            and flow.upstream.joined
            and machine.lost_to
            and interface is flow.path.interface
        ):
            flow.set_spt_bit(True)  # action A6 of the table in 4.6.1
        # 4.6.2: the (*,G) machine gets the Assert only if the (S,G) machine stays in NoInfo.
        if not (was_no_info and machine.state is before):
            return
    if theirs.rpt and not star_g.ssm:
        AssertMachine.of(star_g, interface).receive(theirs)


def _merged(group_sets: Sequence[pim.GroupSet]) -> Iterable[pim.GroupSet]:
    """Merge the sets that name the same group. If an entry is repeated, the last one applies.

    The work for a (*,G) entry grows with the number of flows in its group. Merging prevents a
    message from multiplying that work by repeating the entry.
    """
    if len(group_sets) == 1 or len({each.group for each in group_sets}) == len(group_sets):
        return group_sets
    by_group: dict[Address, dict[pim.Source, bool]] = {}  # True for a Join, False for a Prune
    for each in group_sets:
        entries = by_group.setdefault(each.group, {})
        entries.update(dict.fromkeys(each.joins, True))
        entries.update(dict.fromkeys(each.prunes, False))
    return [
        pim.GroupSet(
            group,
            tuple(source for source, join in entries.items() if join),
            tuple(source for source, join in entries.items() if not join),
        )
        for group, entries in by_group.items()
    ]


def _admitted(tib: Tib, interface: Interface, sender: Address, group: Address) -> bool:
    """Whether the group is routable and not behind a boundary. Otherwise the drop is counted."""
    if not is_routable_group(group):
        tib.context.drop("bad-address", interface.name, sender, "not a routable group")
    elif not interface.admits(group):
        tib.context.drop("boundary", interface.name, sender, format_address(group))
    else:
        return True
    return False


class _DownstreamEvents:
    """Passes a Join/Prune that is addressed to this router to the downstream state machines."""

    def __init__(
        self,
        tib: Tib,
        interface: Interface,
        sender: Address,
        holdtime: float,
        quota: Quota,
    ) -> None:
        self._tib = tib
        self._interface = interface
        self._sender = sender
        self._holdtime = holdtime
        self._quota = quota
        # The remaining attributes describe the group set that `apply` is handling.
        self._group = ANY
        self._ssm = self._has_star_g_join = False
        # The (S,G,rpt) Prunes that a Join(*,G) cancels, unless this group set repeats them.
        self._in_tmp_state: list[downstream_rpt.DownstreamRpt] = []

    def apply(self, group_set: pim.GroupSet) -> None:
        """Handle the Joins and then the Prunes of one group."""
        self._group = group_set.group
        self._ssm = self._tib.context.config.is_ssm(self._group)
        self._has_star_g_join = False
        for source in group_set.joins:
            if not self._valid(source):
                continue
            if source.rpt:
                self._join_rpt(source)
            else:
                self._join_tree(self._tib.flow(source.address, self._group, self._quota))
        for source in group_set.prunes:
            if self._valid(source):
                self._prune(source)
        for machine in self._in_tmp_state:
            machine.on(downstream_rpt.Event.END_OF_MESSAGE)
        self._in_tmp_state.clear()

    def _valid(self, source: pim.Source) -> bool:
        """Whether an entry is well formed and allowed for the group. If not, count a drop."""
        well_formed = source.rpt if source.wildcard else is_unicast(source.address)
        if not well_formed:
            self._drop("bad-address", "not a source")
        elif source.rpt and self._ssm:
            self._drop("shared-tree-in-ssm-range", format_address(self._group))
        else:
            return True
        return False

    def _join_rpt(self, source: pim.Source) -> None:
        """Handle an entry that has the RPT bit: a Join(*,G) or a Join(S,G,rpt)."""
        tib, interface = self._tib, self._interface
        if source.wildcard:
            if not self._has_star_g_join:
                self._join_shared_tree(source.address)
            return
        flow = tib.find(source.address, self._group)
        if flow and flow.downstream_jp_state_rpt(interface) is not downstream_rpt.State.NO_INFO:
            flow.rpt_prunes[interface.index].on(downstream_rpt.Event.JOIN)

    def _join_shared_tree(self, rp: Address) -> None:
        """Handle a Join(*,G), which must name the RP that this router has for the group.

        If this router knows no RP yet, it keeps the Join, and joins upstream when it learns one.
        """
        ours = self._tib.rp(self._group)
        if ours not in (None, rp):
            group, theirs = format_address(self._group), format_address(rp)
            self._drop("wrong-rp", f"its RP for {group} is {theirs}, unlike ours")
        elif star_g := self._tib.group(self._group, self._quota):
            self._has_star_g_join = True
            self._join_tree(star_g)
            for flow in star_g.flows.values():
                if machine := flow.rpt_prunes.get(self._interface.index):
                    machine.on(downstream_rpt.Event.JOIN_STAR_G)
                    self._in_tmp_state.append(machine)

    def _join_tree(self, tree: Tree | None) -> None:
        """Pass a Join to the tree's state machines. `tree` is None if a limit has refused it."""
        if tree is None:
            return
        interface = self._interface
        machine = tree.joins.get(interface.index)
        if machine is None:
            if not self._tib.has_room_for_join(interface):
                self._drop_for_join_limit()
                return
            machine = downstream.Downstream(tree, interface)
        machine.on(downstream.Event.JOIN, self._holdtime)
        if assert_machine := tree.asserts.get(interface.index):
            assert_machine.on(asserts.Event.JOIN)

    def _prune(self, source: pim.Source) -> None:
        """Pass a Prune(*,G), a Prune(S,G) or a Prune(S,G,rpt) to its state machine."""
        tib, interface = self._tib, self._interface
        if source.rpt and not source.wildcard:
            if flow := tib.flow(source.address, self._group, self._quota):
                machine = flow.rpt_prunes.get(interface.index)
                if not (machine or tib.has_room_for_join(interface)):
                    self._drop_for_join_limit()
                    return
                machine = machine or downstream_rpt.DownstreamRpt(flow, interface)
                machine.on(downstream_rpt.Event.PRUNE, self._holdtime)
            return
        group = self._group
        tree = tib.groups.get(group) if source.wildcard else tib.find(source.address, group)
        if tree and tree.downstream_jp_state(interface) is not downstream.State.NO_INFO:
            tree.joins[interface.index].on(downstream.Event.PRUNE)

    def _drop_for_join_limit(self) -> None:
        self._drop("join-limit", f"{format_address(self._group)}: raise limits.joins")

    def _drop(self, reason: str, why: str) -> None:
        self._tib.context.drop(reason, self._interface.name, self._sender, why)


def _see_join_prune(
    star_g: Group, target: Peer, group_set: pim.GroupSet, holdtime: float, quota: Quota
) -> None:
    """Handle a group set that is addressed to `target`, another router on the LAN.

    If that router is also our upstream neighbour, a Join suppresses our own Join, and a Prune makes
    us send a Join to override it. These are the "See Join" and "See Prune" events of RFC 7761
    4.5.4, 4.5.5 and 4.5.7.
    """

    def to_upstream(tree: Tree | None, event: upstream.Event) -> None:
        if tree and tree.upstream.peer == target:
            tree.upstream.on(event, holdtime)

    def to_upstream_rpt(source: Address, event: upstream_rpt.Event) -> None:
        flow = star_g.flows.get(source)
        # To override a Prune of this source, we need (S,G,rpt) state for it.
        if flow is None and star_g.upstream.joined and star_g.upstream.peer == target:
            flow = star_g.tib.flow(source, star_g.group, quota) if is_unicast(source) else None
        if flow and flow.upstream_rpt and flow.rpf_prime_rpt() == target:
            flow.upstream_rpt.on(event)

    for source in group_set.joins:
        if source.wildcard:
            if source.address == star_g.rp:  # the target drops a Join that names another RP
                to_upstream(star_g, upstream.Event.SEE_JOIN)
        elif source.rpt:
            to_upstream_rpt(source.address, upstream_rpt.Event.SEE_JOIN_RPT)
        else:
            to_upstream(star_g.flows.get(source.address), upstream.Event.SEE_JOIN)
    if any(source.wildcard for source in group_set.prunes):
        to_upstream(star_g, upstream.Event.SEE_PRUNE)
        for flow in star_g.flows.values():
            to_upstream(flow, upstream.Event.SEE_PRUNE_STAR_G)
    for source in group_set.prunes:
        if source.wildcard:
            continue
        if source.rpt:
            to_upstream(star_g.flows.get(source.address), upstream.Event.SEE_PRUNE_RPT)
            to_upstream_rpt(source.address, upstream_rpt.Event.SEE_PRUNE_RPT)
        else:
            to_upstream(star_g.flows.get(source.address), upstream.Event.SEE_PRUNE)
            to_upstream_rpt(source.address, upstream_rpt.Event.SEE_PRUNE_S_G)
