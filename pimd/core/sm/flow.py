"""(S,G) and (S,G,rpt) state and their macros (RFC 7761 4.1.3 to 4.1.5, 4.6.5)."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

from pimd.core.interfaces import Interface, Peer
from pimd.core.io import Entry
from pimd.core.sm import register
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
    """The parts that an SSM flow never needs are made on demand."""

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
        self.keepalive: Timer | None = None  # only while it runs
        self.rpt_prunes: Mapping[int, DownstreamRpt] = EMPTY
        self.upstream_rpt = None if star_g.ssm else UpstreamRpt(self)
        self.register: register.Register | None = None
        self.handover: Handover | None = None
        self.activity: Activity | None = None  # while data arrives
        self.entry: Entry | None = None  # as the plane has it
        self.local_source: LocalSource | None = None  # once a program on this machine has sent
        self._lookup = self.tib.rpf.follow(source, self)
        self.path_changed()

    def mark_changed(self) -> None:
        self.tib.changed_flows[self] = None

    def join_prune_source(self) -> pim.Source:
        return pim.Source(self.source)

    def path_changed(self) -> None:
        path = self._lookup.path
        if path.local and self.local_source:
            path = self.local_source.path(path)
        if path.connected and path.peer:
            path = path._replace(peer=None)  # 4.1.5: nobody is upstream of a connected source
        for extension in self.tib.hooks.path_for:
            path = extension.path_for(self, path)
        self.path = self._within_boundary(path)
        self.mark_changed()

    def keep_alive(self, seconds: float) -> None:
        if self.keepalive:
            self.keepalive.at_least(seconds)
        else:
            self.keepalive = self.tib.context.timers.timer(self._keepalive_expired)
            self.keepalive.start(seconds)
            self.mark_changed()

    def set_spt_bit(self, spt: bool) -> None:
        if spt != self.spt_bit and not self.star_g.ssm:
            self.spt_bit = spt
            self.mark_changed()
            self.emit_event("spt", spt=spt)

    # Outgoing interfaces

    def local_receiver_include(self, interface: Interface) -> bool:
        """local_receiver_include(S,G,I)."""
        members = self.star_g.members.get(interface)
        return members is not None and self.source in members.included

    def pim_include(self) -> set[int]:
        """pim_include(S,G)."""
        if not self.star_g.members:
            return set()
        lost = self.lost_assert()
        return {
            interface.index
            for interface, members in self.star_g.members.items()
            if self.source in members.included and self.serves_hosts(interface, lost)
        }

    def lost_assert(self) -> set[int]:
        """lost_assert(S,G)."""
        if not self.asserts:
            return set()
        return {
            index
            for index, machine in self.asserts.items()
            if not machine.won
            and machine.interface is not self.path.interface
            and machine.winner.beats(self.assert_metric(machine.interface))
        }

    def immediate_olist(self) -> set[int]:
        return (self.joins.keys() | self.pim_include()) - self.lost_assert()

    def inherited_olist_rpt(self) -> set[int]:
        """inherited_olist(S,G,rpt)."""
        olist = self._from_shared_tree()
        for index, machine in self.asserts.items():
            upstream = machine.interface is self.star_g.path.interface or (
                machine.interface is self.path.interface and self.spt_bit
            )
            if not (machine.won or upstream):
                olist.discard(index)
        return olist

    def inherited_olist(self) -> set[int]:
        """inherited_olist(S,G)."""
        if self.star_g.ssm:
            return self.immediate_olist()
        return (
            self.inherited_olist_rpt() | self.joins.keys() | self.pim_include()
        ) - self.lost_assert()

    def _from_shared_tree(self) -> set[int]:
        """What (*,G) state adds, before any (S,G) Assert."""
        star_g = self.star_g
        if star_g.ssm:
            return set()
        pruned = {index for index, machine in self.rpt_prunes.items() if machine.pruned}
        olist = (
            (star_g.joins.keys() - pruned) | star_g.pim_include(self.source)
        ) - star_g.lost_assert()
        # The winner of an (S,G) Assert serves any-source members too. Otherwise it would stop with
        # the last Join(S,G), which its own win can take away, and the contest would never end.
        for index, machine in self.asserts.items():
            members = star_g.members.get(machine.interface) if machine.won else None
            if members and members.any_source and self.source not in members.excluded:
                olist.add(index)
        return olist

    # Upstream

    def rpf_prime_rpt(self) -> Peer | None:
        """RPF'(S,G,rpt)."""
        return self.assert_winner(self.star_g.path.interface) or self.star_g.rpf_prime()

    @property
    def registering(self) -> bool:
        """Whether the Register tunnel is among the outgoing interfaces."""
        return self.register is not None and self.register.state is register.State.JOIN

    def join_desired(self) -> bool:
        wanted = self.inherited_olist() if self.keepalive else self.immediate_olist()
        desired = bool(wanted)
        for extension in self.tib.hooks.join_desired:
            desired = extension.join_desired(self, desired)
        return desired or self.registering

    def prune_desired(self) -> bool:
        """PruneDesired(S,G,rpt), given RPTJoinDesired(G)."""
        return not self.inherited_olist_rpt() or (
            self.spt_bit and self.star_g.rpf_prime() != self.rpf_prime()
        )

    def could_register(self) -> bool:
        path, star_g = self.path, self.star_g
        if not (self.keepalive and star_g.rp and path.interface) or star_g.i_am_rp:
            return False
        if not all(i.admits(self.group) for i in self.tib.rpf.outgoing_interfaces(star_g.rp)):
            return False  # Registers would carry the group across its boundary
        interface = path.interface
        # The DR does not register a source on this machine that is outside its own subnet.
        could = path.connected and (
            interface.i_am_dr
            or (path.local and not interface.in_one_subnet(self.source, interface.neighbors.dr))
        )
        for extension in self.tib.hooks.could_register:
            could = extension.could_register(self, could)
        return could

    # Asserts

    def could_assert(self, interface: Interface) -> bool:
        return (
            self.spt_bit
            and not interface.same_link(self.path.interface)
            and interface.index in self._from_shared_tree() | self.joins.keys() | self.pim_include()
        )

    def assert_tracking_desired(self, interface: Interface) -> bool:
        star_g = self.star_g
        return (
            interface.index in self._from_shared_tree() | self.joins.keys()
            or (
                self.local_receiver_include(interface)
                and (interface.i_am_dr or self.won_assert(interface))
            )
            or (interface is self.path.interface and self.join_desired())
            or (
                interface is star_g.path.interface
                and bool(star_g.immediate_olist())
                and not self.spt_bit
            )
        )

    def my_assert_metric(self, interface: Interface) -> Metric:
        if self.could_assert(interface):
            return self.assert_metric(interface)
        return self.star_g.my_assert_metric(interface)

    # Life

    def review(self) -> None:
        """Show the machines the macros as they are now."""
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
        super().clear(interface)
        if self.local_source and self.local_source.interface is interface:
            self.path_changed()
        if machine := self.rpt_prunes.get(interface.index):
            machine.clear()

    @property
    def unused(self) -> bool:
        if self.joins or self.asserts or self.rpt_prunes or self.keepalive or self.entry:
            return False
        if self.activity or (self.upstream_rpt and self.upstream_rpt.override.running):
            return False
        members = self.star_g.members.values()
        return not any(self.source in m.included or self.source in m.excluded for m in members)

    def clear_activity(self) -> None:
        """Forget that data has arrived."""
        if self.activity:
            self.activity.end()
        self.stop_keepalive()

    def stop_keepalive(self) -> None:
        if self.keepalive:
            self.keepalive.stop()
            self.keepalive = None
        self.mark_changed()

    def close(self) -> None:
        self.tib.rpf.unfollow(self._lookup, self)

    def _review_register(self) -> None:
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
            self.activity.sample()  # packets since the last look restart the timer
