"""(*,G) state, and the macros that read it (RFC 7761 4.1.2, 4.1.5).

The formulas are the RFC's: (+) is the union of two sets, (-) is their difference, and I is an
interface. An "olist" is a set of outgoing interfaces, given by their indexes. The MRIB is the
routing table for RPF lookups.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

from pimd.core.interfaces import Interface
from pimd.core.membership import Membership
from pimd.core.rpf import NO_PATH, Lookup, Path
from pimd.core.sm import upstream
from pimd.core.sm.asserts import Metric, infinite_assert_metric
from pimd.core.sm.tables import EMPTY
from pimd.core.sm.tree import Tree
from pimd.wire import pim
from pimd.wire.address import ANY, Address, format_address

if TYPE_CHECKING:
    from pimd.core.sm.flow import Flow
    from pimd.core.sm.tib import Tib


class Group(Tree):
    """The state of one group: its shared tree, its RP, its local members and its flows.

    A variable that holds a `Group` is called `star_g`, for (*,G). A group in the SSM range has no
    RP and no shared tree. It only holds members and flows, and its macros are empty or false.
    """

    __slots__ = ("_lookup", "_rp_changed", "flows", "members", "rp", "ssm")

    def __init__(self, tib: Tib, group: Address) -> None:
        super().__init__(tib, ANY, group)
        self.flows: dict[Address, Flow] = {}  # by source
        self.members: Mapping[Interface, Membership] = EMPTY
        self.ssm = tib.context.config.is_ssm(group)
        self.rp: Address | None = None
        self._rp_changed = False  # since the last `review`
        self._lookup: Lookup | None = None  # the RPF lookup for the RP
        if not self.ssm:
            self._set_rp(tib.rp(group))

    @property
    def i_am_rp(self) -> bool:
        """I_am_RP(G) of RFC 7761 4.4.2: whether RP(G) is an address of this machine."""
        return self.path.local

    @property
    def equal_cost_paths(self) -> tuple[Path, ...]:
        return self._lookup.equal_cost_paths if self._lookup else ()

    def mark_changed(self) -> None:
        self.tib.changed_groups[self] = None
        for flow in self.flows.values():
            flow.mark_changed()

    def join_prune_source(self) -> pim.Source:
        return pim.Source(self.rp or ANY, wildcard=True, rpt=True)

    def remap(self) -> None:
        """Look up RP(G) again, and move the shared tree if the RP has changed."""
        rp = self.tib.rp(self.group)
        if rp != self.rp:
            self._set_rp(rp)
            self._rp_changed = True
            self.emit_event("rp", rp=rp and format_address(rp))
            self.mark_changed()

    def path_changed(self) -> None:
        self._read_path()
        self.mark_changed()

    def local_receiver_include(self, interface: Interface) -> bool:
        """local_receiver_include(*,G,I) of RFC 7761 4.1.5: whether hosts there want any source."""
        members = self.members.get(interface)
        return members is not None and members.any_source and not self.ssm

    def lost_assert_on(self, interface: Interface) -> bool:
        """Whether an Assert keeps the shared tree off this interface (RFC 7761 4.6.5).

        lost_assert(*,G,I) = RPF_interface(RP(G)) != I AND AssertWinner(*,G,I) is another router
        """
        return interface is not self.rpf_interface and self.i_am_assert_loser(interface)

    def pim_include(self, source: Address = ANY) -> set[int]:
        """The interfaces where this router serves hosts that want any source (RFC 7761 4.1.5).

            pim_include(*,G) = all I with local_receiver_include(*,G,I) AND
                ((I_am_DR(I) AND NOT lost_assert(*,G,I)) OR AssertWinner(*,G,I) == me)

        If a source is given, the result is pim_include(*,G) (-) pim_exclude(S,G).
        """
        if self.ssm or not self.members:
            return set()
        lost = self.lost_assert()
        return {
            interface.index
            for interface, members in self.members.items()
            if members.any_source
            and source not in members.excluded
            and self.serves_hosts(interface, lost)
        }

    def immediate_olist(self) -> set[int]:
        """The outgoing interfaces of the shared tree (RFC 7761 4.1.5).

        immediate_olist(*,G) = joins(*,G) (+) pim_include(*,G) (-) lost_assert(*,G)
        """
        return (self.joins.keys() | self.pim_include()) - self.lost_assert()

    def join_desired(self) -> bool:
        """Whether this router should join the shared tree (RFC 7761 4.5.4).

        JoinDesired(*,G) = immediate_olist(*,G) != NULL
        """
        return bool(self.immediate_olist())

    def rpt_join_desired(self) -> bool:
        """Whether this router uses the shared tree (RFC 7761 4.5.7).

            RPTJoinDesired(G) = JoinDesired(*,G)

        `Tib.review` handles a group before its flows. So when a flow calls this, `upstream.joined`
        already equals JoinDesired(*,G).
        """
        return self.upstream.joined

    def could_assert(self, interface: Interface) -> bool:
        """Whether we would forward the shared tree on I after winning an Assert (RFC 7761 4.6.2).

        CouldAssert(*,G,I) = I in (joins(*,G) (+) pim_include(*,G)) AND RPF_interface(RP(G)) != I
        """
        downstream = interface.index in self.joins or interface.index in self.pim_include()
        return downstream and not interface.same_link(self.path.interface)

    def assert_tracking_desired(self, interface: Interface) -> bool:
        """Whether a (*,G) Assert on this interface matters to this router (RFC 7761 4.6.2).

        AssertTrackingDesired(*,G,I) = CouldAssert(*,G,I)
            OR (local_receiver_include(*,G,I) AND (I_am_DR(I) OR AssertWinner(*,G,I) == me))
            OR (RPF_interface(RP(G)) == I AND RPTJoinDesired(G))
        """
        return (
            self.could_assert(interface)
            or (
                self.local_receiver_include(interface)
                and (interface.i_am_dr or self.won_assert(interface))
            )
            or (interface is self.rpf_interface and self.join_desired())
        )

    def my_assert_metric(self, interface: Interface) -> Metric:
        """The metric that this router compares with a received (*,G) Assert (RFC 7761 4.6.3).

        my_assert_metric(*,G,I) = rpt_assert_metric(G,I) if CouldAssert(*,G,I),
            else infinite_assert_metric()
        """
        return (
            self.rpt_assert_metric(interface)
            if self.could_assert(interface)
            else infinite_assert_metric()
        )

    def rpt_assert_metric(self, interface: Interface) -> Metric:
        """This router's Assert metric on the shared tree (RFC 7761 4.6.3).

        rpt_assert_metric(G,I) = {1, MRIB.pref(RP(G)), MRIB.metric(RP(G)), my_ip_address(I)}
        """
        return Metric.of(True, self.path, interface.address)

    def review(self) -> None:
        """Re-evaluate the macros, and pass any change to the group's state machines."""
        if self.ssm:
            return
        self._review_asserts()
        self.upstream.review(self.join_desired())
        if self._rp_changed:
            self._rp_changed = False
            self.upstream.on(upstream.Event.RP_CHANGED)

    @property
    def unused(self) -> bool:
        """Whether nothing needs this state any more, so that it can be deleted."""
        return not (self.flows or self.members or self.joins or self.asserts)

    def close(self) -> None:
        """Unsubscribe from changes of the route to the RP, before the group is deleted."""
        self._set_rp(None)

    def _set_rp(self, rp: Address | None) -> None:
        rpf = self.tib.rpf
        if self._lookup:
            rpf.unfollow(self._lookup, self)
        self.rp = rp
        self._lookup = rpf.follow(rp, self, all_paths=True) if rp else None
        self._read_path()

    def _read_path(self) -> None:
        path = self._unicast_path(self._lookup) if self._lookup else NO_PATH
        # At the RP, the shared tree has no RPF interface, because its packets come in Registers.
        self.path = Path(local=True) if path.local else self._within_boundary(path)
