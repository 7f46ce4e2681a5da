"""(S,G) and (S,G,rpt) state, and the macros that read it (RFC 7761 4.1.3 to 4.1.5, 4.6.5).

The formulas are the RFC's: (+) is the union of two sets, (-) is their difference, and I is an
interface. An "olist" is a set of outgoing interfaces, given by their indexes. The MRIB is the
routing table for RPF lookups. A number such as 4.8.2 is a section of RFC 7761.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

from pimd.core.interfaces import Interface, Peer
from pimd.core.io import Entry
from pimd.core.rpf import Path
from pimd.core.sm import downstream_rpt, register
from pimd.core.sm.asserts import Metric
from pimd.core.sm.tables import EMPTY
from pimd.core.sm.tree import Tree
from pimd.core.sm.upstream_rpt import UpstreamRpt
from pimd.core.timers import Timer
from pimd.wire import pim
from pimd.wire.address import Address

if TYPE_CHECKING:
    from pimd.core.sm.activity import Activity
    from pimd.core.sm.downstream_rpt import DownstreamRpt
    from pimd.core.sm.group import Group
    from pimd.core.sm.handover import Handover
    from pimd.core.sm.local_source import LocalSource


class Flow(Tree):
    """The state of one source in one group. `star_g` is the (*,G) state of that group.

    `spt_bit` is SPTbit(S,G) and `keepalive` is KeepaliveTimer(S,G), both of RFC 7761 4.1.3. To save
    memory, the parts that an SSM flow never needs are None until they are used.
    """

    __slots__ = (
        "_lookup",
        "activity",
        "entry",
        "handover",
        "keepalive",
        "local_source",
        "register",
        "rpt_prunes",
        "spt_bit",
        "star_g",
        "upstream_rpt",
    )

    def __init__(self, star_g: Group, source: Address) -> None:
        super().__init__(star_g.tib, source, star_g.group)
        self.star_g = star_g
        self.spt_bit = star_g.ssm  # SPTbit(S,G); always set for SSM (4.8.2)
        self.keepalive: Timer | None = None  # KeepaliveTimer(S,G); None unless it runs
        self.rpt_prunes: Mapping[int, DownstreamRpt] = EMPTY  # by interface index
        self.upstream_rpt = None if star_g.ssm else UpstreamRpt(self)
        self.register: register.Register | None = None  # set while CouldRegister(S,G) is true
        # Set at the RP while it changes from Registers to native forwarding.
        self.handover: Handover | None = None
        self.activity: Activity | None = None  # set while data arrives
        self.entry: Entry | None = None  # the entry in the forwarding plane
        self.local_source: LocalSource | None = None  # set if a local program is the source
        # The RPF lookup for the source. It calls `path_changed` when its result changes.
        self._lookup = self.tib.rpf.follow(source, self, all_paths=True)
        self.path_changed()

    def mark_changed(self) -> None:
        self.tib.changed_flows[self] = None

    def join_prune_source(self) -> pim.Source:
        return pim.Source(self.source)

    def path_changed(self) -> None:
        path = self._unicast_path(self._lookup)
        if path.local and self.local_source:
            path = self.local_source.path(path)
        if path.connected and path.peer:
            path = path._replace(peer=None)  # 4.1.5: a connected source has no RPF neighbour
        for extension in self.tib.hooks.path_for:
            path = extension.path_for(self, path)
        self.path = self._within_boundary(path)
        self.mark_changed()

    @property
    def equal_cost_paths(self) -> tuple[Path, ...]:
        return self._lookup.equal_cost_paths

    @property
    def directly_connected(self) -> bool:
        """DirectlyConnected(S) of RFC 7761 4.2: whether the source is on one of our links."""
        return self.path.connected

    def keep_alive(self, seconds: float) -> None:
        """Start the Keepalive Timer, or extend it to at least this many seconds."""
        if self.keepalive:
            self.keepalive.at_least(seconds)
        else:
            self.keepalive = self.tib.context.timers.timer(self._keepalive_expired)
            self.keepalive.start(seconds)
            self.mark_changed()

    def set_spt_bit(self, spt: bool) -> None:
        """Set or clear the SPT bit. In the SSM range it always stays set."""
        if spt != self.spt_bit and not self.star_g.ssm:
            self.spt_bit = spt
            self.mark_changed()
            self.emit_event("spt", spt=spt)

    # Outgoing interfaces

    def local_receiver_include(self, interface: Interface) -> bool:
        """local_receiver_include(S,G,I) of RFC 7761 4.1.5.

        It is true if hosts on the interface have asked for this source by name.
        """
        members = self.star_g.members.get(interface)
        return members is not None and self.source in members.included

    def pim_include(self) -> set[int]:
        """The interfaces where we forward for hosts that named this source (RFC 7761 4.1.5).

        pim_include(S,G) = all I with local_receiver_include(S,G,I) AND
            ((I_am_DR(I) AND NOT lost_assert(S,G,I)) OR AssertWinner(S,G,I) == me)
        """
        if not self.star_g.members:
            return set()
        lost = self.lost_assert()
        return {
            interface.index
            for interface, members in self.star_g.members.items()
            if self.source in members.included and self.serves_hosts(interface, lost)
        }

    def local_receiver_exclude(self, interface: Interface) -> bool:
        """local_receiver_exclude(S,G,I) of RFC 7761 4.1.5.

        It is true if hosts on the interface want the group, but none of them wants this source.
        """
        members = self.star_g.members.get(interface)
        return members is not None and members.any_source and self.source in members.excluded

    def pim_exclude(self) -> set[int]:
        """The interfaces where this router serves hosts that exclude this source (RFC 7761 4.1.5).

        pim_exclude(S,G) = all I with local_receiver_exclude(S,G,I) AND
            ((I_am_DR(I) AND NOT lost_assert(*,G,I)) OR AssertWinner(*,G,I) == me)
        """
        star_g = self.star_g
        return {
            interface.index
            for interface in star_g.members
            if self.local_receiver_exclude(interface)
            and star_g.serves_hosts(interface, star_g.lost_assert())
        }

    def downstream_jp_state_rpt(self, interface: Interface) -> downstream_rpt.State:
        """DownstreamJPState(S,G,rpt,I): the state of the machine of RFC 7761 4.5.3."""
        machine = self.rpt_prunes.get(interface.index)
        return machine.state if machine else downstream_rpt.State.NO_INFO

    def prunes(self) -> set[int]:
        """The interfaces where this source is pruned from the shared tree (RFC 7761 4.1.5).

        prunes(S,G,rpt) = all I where DownstreamJPState(S,G,rpt,I) is Prune or PruneTmp
        """
        return {index for index, machine in self.rpt_prunes.items() if machine.pruned}

    def lost_assert_on(self, interface: Interface) -> bool:
        """Whether an Assert keeps the source tree off this interface (RFC 7761 4.6.5).

        lost_assert(S,G,I) = RPF_interface(S) != I AND AssertWinner(S,G,I) is another router
            AND AssertWinnerMetric(S,G,I) is better than spt_assert_metric(S,I)
        """
        return (
            interface is not self.rpf_interface
            and self.i_am_assert_loser(interface)
            and self.assert_winner_metric(interface).beats(self.spt_assert_metric(interface))
        )

    def lost_assert_rpt(self) -> set[int]:
        """The interfaces where an (S,G) Assert blocks the shared tree's copy (RFC 7761 4.1.5).

        lost_assert(S,G,rpt) = all I with lost_assert(S,G,rpt,I)
        """
        return {i for i, m in self.asserts.items() if self.lost_assert_rpt_on(m.interface)}

    def lost_assert_rpt_on(self, interface: Interface) -> bool:
        """Whether an (S,G) Assert blocks the shared tree's copy on this interface (RFC 7761 4.6.5).

        lost_assert(S,G,rpt,I) = AssertWinner(S,G,I) is another router
            AND RPF_interface(RP(G)) != I AND NOT (RPF_interface(S) == I AND SPTbit(S,G))
        """
        if interface is self.star_g.rpf_interface or (
            interface is self.rpf_interface and self.spt_bit
        ):
            return False
        return self.i_am_assert_loser(interface)

    def immediate_olist(self) -> set[int]:
        """The outgoing interfaces that (S,G) state alone gives (RFC 7761 4.1.5).

        immediate_olist(S,G) = joins(S,G) (+) pim_include(S,G) (-) lost_assert(S,G)
        """
        return (self.joins.keys() | self.pim_include()) - self.lost_assert()

    def inherited_olist_rpt(self) -> set[int]:
        """The outgoing interfaces for packets that arrive on the shared tree (RFC 7761 4.1.5).

        inherited_olist(S,G,rpt) = (joins(*,G) (-) prunes(S,G,rpt))
            (+) (pim_include(*,G) (-) pim_exclude(S,G))
            (-) (lost_assert(*,G) (+) lost_assert(S,G,rpt))
        """
        olist = self._from_shared_tree()
        return olist - self.lost_assert_rpt() if self.asserts else olist

    def inherited_olist(self) -> set[int]:
        """The outgoing interfaces for packets that arrive on the source tree (RFC 7761 4.1.5).

        inherited_olist(S,G) = inherited_olist(S,G,rpt)
            (+) joins(S,G) (+) pim_include(S,G) (-) lost_assert(S,G)
        """
        if self.star_g.ssm:
            return self.immediate_olist()
        return (
            self.inherited_olist_rpt() | self.joins.keys() | self.pim_include()
        ) - self.lost_assert()

    def _from_shared_tree(self) -> set[int]:
        """The interfaces of inherited_olist(S,G,rpt), before lost_assert(S,G,rpt) is subtracted."""
        star_g = self.star_g
        if star_g.ssm:
            return set()
        olist = star_g.joins.keys() - self.prunes() if self.rpt_prunes else set(star_g.joins)
        if star_g.members:
            olist |= star_g.pim_include() - self.pim_exclude()
        olist -= star_g.lost_assert()
        # Unlike in the RFC, the winner of an (S,G) Assert also forwards for members that want any
        # source. Otherwise the winner would stop forwarding when the last Join(S,G) is withdrawn.
        # The loser would then forward again, and the election would repeat without end.
        for index, machine in self.asserts.items():
            members = star_g.members.get(machine.interface) if machine.won else None
            if members and members.any_source and self.source not in members.excluded:
                olist.add(index)
        return olist

    # Upstream

    def rpf_prime_rpt(self) -> Peer | None:
        """The neighbour that sends us this source on the shared tree (RFC 7761 4.1.5).

        RPF'(S,G,rpt) = AssertWinner(S,G,I) if I_Am_Assert_Loser(S,G,I), else RPF'(*,G)
            where I = RPF_interface(RP(G))
        """
        return self.assert_winner(self.star_g.path.interface) or self.star_g.rpf_prime()

    @property
    def registering(self) -> bool:
        """Whether packets go to the RP in Registers. The RFC calls this the Register tunnel."""
        return self.register is not None and self.register.state is register.State.JOIN

    def join_desired(self) -> bool:
        """Whether this router should join the source tree (RFC 7761 4.5.5).

            JoinDesired(S,G) = immediate_olist(S,G) != NULL
                OR (KeepaliveTimer(S,G) is running AND inherited_olist(S,G) != NULL)

        The Register tunnel counts as an outgoing interface. Extensions may change the result.
        """
        olist = self.inherited_olist() if self.keepalive else self.immediate_olist()
        desired = bool(olist)
        for extension in self.tib.hooks.join_desired:
            desired = extension.join_desired(self, desired)
        return desired or self.registering

    def prune_desired(self) -> bool:
        """Whether this router should prune the source from the shared tree (RFC 7761 4.5.7).

            PruneDesired(S,G,rpt) = RPTJoinDesired(G) AND
                (inherited_olist(S,G,rpt) == NULL OR (SPTbit(S,G) AND RPF'(*,G) != RPF'(S,G)))

        The caller checks RPTJoinDesired(G).
        """
        return not self.inherited_olist_rpt() or (
            self.spt_bit and self.star_g.rpf_prime() != self.rpf_prime()
        )

    def could_register(self) -> bool:
        """Whether this router is the one to register the source (RFC 7761 4.4.1).

            CouldRegister(S,G) = I_am_DR(RPF_interface(S))
                AND KeepaliveTimer(S,G) is running AND DirectlyConnected(S)

        It is also false if the group has no RP, if this router is the RP, or if a boundary lies
        toward the RP. Extensions may change the result of the formula.
        """
        path, star_g = self.path, self.star_g
        if not (self.keepalive and star_g.rp and path.interface) or star_g.i_am_rp:
            return False
        if not all(i.admits(self.group) for i in self.tib.rpf.outgoing_interfaces(star_g.rp)):
            return False  # Registers would carry the group across its boundary
        interface = path.interface
        # If the source is a program on this machine and is outside the DR's subnet, the DR does not
        # register the source. This router then does so, even if another router is the DR.
        could = self.directly_connected and (
            interface.i_am_dr
            or (path.local and not interface.in_one_subnet(self.source, interface.neighbors.dr))
        )
        for extension in self.tib.hooks.could_register:
            could = extension.could_register(self, could)
        return could

    # Asserts

    def could_assert(self, interface: Interface) -> bool:
        """Whether we would forward the flow on I after winning an Assert (RFC 7761 4.6.1).

        CouldAssert(S,G,I) = SPTbit(S,G) AND RPF_interface(S) != I AND I in
            (joins(*,G) (-) prunes(S,G,rpt)) (+) (pim_include(*,G) (-) pim_exclude(S,G))
            (-) lost_assert(*,G) (+) joins(S,G) (+) pim_include(S,G)
        """
        return (
            self.spt_bit
            and not interface.same_link(self.path.interface)
            and interface.index in self._from_shared_tree() | self.joins.keys() | self.pim_include()
        )

    def assert_tracking_desired(self, interface: Interface) -> bool:
        """Whether an (S,G) Assert on this interface matters to this router (RFC 7761 4.6.1).

        AssertTrackingDesired(S,G,I) =
            I in (joins(*,G) (-) prunes(S,G,rpt) (+) (pim_include(*,G) (-) pim_exclude(S,G))
                  (-) lost_assert(*,G) (+) joins(S,G))
            OR (local_receiver_include(S,G,I) AND (I_am_DR(I) OR AssertWinner(S,G,I) == me))
            OR (RPF_interface(S) == I AND JoinDesired(S,G))
            OR (RPF_interface(RP(G)) == I AND JoinDesired(*,G) AND NOT SPTbit(S,G))
        """
        star_g = self.star_g
        return (
            interface.index in self._from_shared_tree() | self.joins.keys()
            or (
                self.local_receiver_include(interface)
                and (interface.i_am_dr or self.won_assert(interface))
            )
            or (interface is self.path.interface and self.join_desired())
            or (interface is star_g.path.interface and star_g.join_desired() and not self.spt_bit)
        )

    def my_assert_metric(self, interface: Interface) -> Metric:
        """The metric that this router compares with a received Assert (RFC 7761 4.6.3).

        my_assert_metric(S,G,I) = spt_assert_metric(S,I) if CouldAssert(S,G,I),
            else rpt_assert_metric(G,I) if CouldAssert(*,G,I), else infinite_assert_metric()
        """
        if self.could_assert(interface):
            return self.spt_assert_metric(interface)
        return self.star_g.my_assert_metric(interface)

    def spt_assert_metric(self, interface: Interface) -> Metric:
        """This router's Assert metric on the source tree (RFC 7761 4.6.3).

        spt_assert_metric(S,I) = {0, MRIB.pref(S), MRIB.metric(S), my_ip_address(I)}
        """
        return Metric.of(False, self.path, interface.address)

    # Re-evaluation and removal

    def review(self) -> None:
        """Re-evaluate the macros, and pass any change to the flow's state machines."""
        self._review_asserts()
        self._review_register()
        self.upstream.review(self.join_desired())
        # Without a route to the source, the shared tree is the only way that its packets can come.
        if not (self.upstream.joined and self.path.interface):
            self.set_spt_bit(False)
        if self.upstream_rpt:
            self.upstream_rpt.review()
        if self.handover:
            self.handover.review()

    def clear(self, interface: Interface) -> None:
        """Delete the Join, Prune and Assert state on an interface, also that of (S,G,rpt)."""
        super().clear(interface)
        if self.local_source and self.local_source.interface is interface:
            self.path_changed()
        if machine := self.rpt_prunes.get(interface.index):
            machine.clear()

    @property
    def unused(self) -> bool:
        """Whether nothing needs this state any more, so that it can be deleted."""
        if self.joins or self.asserts or self.rpt_prunes or self.keepalive or self.entry:
            return False
        if self.activity or (self.upstream_rpt and self.upstream_rpt.override.running):
            return False
        members = self.star_g.members.values()
        return not any(self.source in m.included or self.source in m.excluded for m in members)

    def clear_activity(self) -> None:
        """Forget that data has arrived: stop the sampling and the Keepalive Timer."""
        if self.activity:
            self.activity.end()
        self.stop_keepalive()

    def stop_keepalive(self) -> None:
        if self.keepalive:
            self.keepalive.stop()
            self.keepalive = None
        self.mark_changed()

    def close(self) -> None:
        """Unsubscribe from changes of the route to the source, before the flow is deleted."""
        self.tib.rpf.unfollow(self._lookup, self)

    def _review_register(self) -> None:
        """Create, update or delete the Register state machine, according to CouldRegister(S,G)."""
        could = self.could_register()
        if could and not self.register:
            self.register = register.Register(self)
        if self.register:
            self.register.review(could)
            if not could:
                self.register = None

    def _keepalive_expired(self) -> None:
        self.keepalive = None
        self.mark_changed()
        if self.activity:
            self.activity.sample()  # packets since the last sample restart the timer
