"""(*,G) state and its macros (RFC 7761 4.1.2, 4.1.5), and the home of the group's flows."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

from pimd.core.interfaces import Interface
from pimd.core.membership import Membership
from pimd.core.rpf import NO_PATH, Lookup, Path
from pimd.core.sm import upstream
from pimd.core.sm.asserts import INFINITE, Metric
from pimd.core.sm.tables import EMPTY
from pimd.core.sm.tree import Tree
from pimd.wire import pim
from pimd.wire.address import ANY, Address, format_address

if TYPE_CHECKING:
    from pimd.core.sm.flow import Flow
    from pimd.core.sm.tib import Tib


class Group(Tree):
    """In the SSM range it has no RP and no state of its own, so all its macros are empty."""

    __slots__ = ("_lookup", "_rp_changed", "flows", "members", "rp", "ssm")

    def __init__(self, tib: Tib, group: Address) -> None:
        super().__init__(tib, ANY, group)
        self.flows: dict[Address, Flow] = {}
        self.members: Mapping[Interface, Membership] = EMPTY
        self.ssm = tib.context.config.is_ssm(group)
        self.rp: Address | None = None
        self._rp_changed = False
        self._lookup: Lookup | None = None
        if not self.ssm:
            self._follow(tib.rp(group))

    @property
    def i_am_rp(self) -> bool:
        """I_am_RP(G)."""
        return self.path.local

    def mark_changed(self) -> None:
        self.tib.changed_groups[self] = None
        for flow in self.flows.values():
            flow.mark_changed()

    def join_prune_source(self) -> pim.Source:
        return pim.Source(self.rp or ANY, wildcard=True, rpt=True)

    def remap(self) -> None:
        """Ask again which RP serves the group."""
        rp = self.tib.rp(self.group)
        if rp != self.rp:
            self._follow(rp)
            self._rp_changed = True
            self.emit_event("rp", rp=rp and format_address(rp))
            self.mark_changed()

    def path_changed(self) -> None:
        self._read_path()
        self.mark_changed()

    def local_receiver_include(self, interface: Interface) -> bool:
        """local_receiver_include(*,G,I)."""
        members = self.members.get(interface)
        return members is not None and members.any_source and not self.ssm

    def lost_assert(self) -> set[int]:
        """lost_assert(*,G)."""
        rpf = self.path.interface
        return {i for i, m in self.asserts.items() if not m.won and m.interface is not rpf}

    def pim_include(self, source: Address = ANY) -> set[int]:
        """pim_include(*,G), less pim_exclude(S,G) if a source is given."""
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
        """immediate_olist(*,G)."""
        return (self.joins.keys() | self.pim_include()) - self.lost_assert()

    def could_assert(self, interface: Interface) -> bool:
        downstream = interface.index in self.joins or interface.index in self.pim_include()
        return downstream and not interface.same_link(self.path.interface)

    def assert_tracking_desired(self, interface: Interface) -> bool:
        return (
            self.could_assert(interface)
            or (
                self.local_receiver_include(interface)
                and (interface.i_am_dr or self.won_assert(interface))
            )
            or (interface is self.path.interface and bool(self.immediate_olist()))
        )

    def my_assert_metric(self, interface: Interface) -> Metric:
        return self.assert_metric(interface) if self.could_assert(interface) else INFINITE

    def review(self) -> None:
        """Show the machines the macros as they are now."""
        if self.ssm:
            return
        self._review_asserts()
        self.upstream.review(bool(self.immediate_olist()))
        if self._rp_changed:
            self._rp_changed = False
            self.upstream.on(upstream.Event.RP_CHANGED)

    @property
    def unused(self) -> bool:
        return not (self.flows or self.members or self.joins or self.asserts)

    def close(self) -> None:
        self._follow(None)

    def _follow(self, rp: Address | None) -> None:
        rpf = self.tib.rpf
        if self._lookup:
            rpf.unfollow(self._lookup, self)
        self.rp = rp
        self._lookup = rpf.follow(rp, self) if rp else None
        self._read_path()

    def _read_path(self) -> None:
        path = self._lookup.path if self._lookup else NO_PATH
        # At the RP the shared tree comes out of the Register tunnel, not from an interface.
        self.path = Path(local=True) if path.local else self._within_boundary(path)
