"""The state and the macros that (*,G) and (S,G) have in common (RFC 7761 4.1.2, 4.1.3)."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import TYPE_CHECKING

from pimd.core.interfaces import Interface, Peer
from pimd.core.io import Event
from pimd.core.rpf import NO_PATH, Lookup, Path
from pimd.core.sm import downstream
from pimd.core.sm.asserts import AssertMachine, Metric, infinite_assert_metric
from pimd.core.sm.downstream import Downstream
from pimd.core.sm.tables import EMPTY
from pimd.core.sm.upstream import Upstream
from pimd.wire import pim
from pimd.wire.address import Address, format_address

if TYPE_CHECKING:
    from pimd.core.sm.quotas import Quota
    from pimd.core.sm.tib import Tib


class Tree(ABC):
    """The base class of `Group` and `Flow`. The tree's root is the RP or the source.

    `joins` and `asserts` hold the downstream and Assert state machines by interface index. A
    machine in the NoInfo state is not stored, so the keys of `joins` are the macros of RFC 7761
    4.1.5:

        joins(*,G) = all I where DownstreamJPState(*,G,I) is Join or Prune-Pending
        joins(S,G) = all I where DownstreamJPState(S,G,I) is Join or Prune-Pending

    Every macro that gives a set of interfaces gives their indexes.
    """

    __slots__ = ("asserts", "group", "joins", "path", "quota", "source", "tib", "upstream")

    def __init__(self, tib: Tib, source: Address, group: Address) -> None:
        self.tib = tib  # the Tree Information Base, which holds all trees of the router
        self.source = source  # ANY for (*,G)
        self.group = group
        self.path: Path = NO_PATH  # toward the root: the source or the RP
        self.joins: Mapping[int, Downstream] = EMPTY
        self.asserts: Mapping[int, AssertMachine] = EMPTY
        self.quota: Quota | None = None  # of whoever caused this state; see quotas.py
        self.upstream = Upstream(self)

    @abstractmethod
    def mark_changed(self) -> None:
        """Mark the tree, so that the next `Tib.review` re-evaluates its macros."""

    @abstractmethod
    def path_changed(self) -> None:
        """Read the path toward the root again."""

    @property
    @abstractmethod
    def equal_cost_paths(self) -> tuple[Path, ...]:
        """The paths toward the root through PIM neighbours, or () unless there are at least two."""

    @abstractmethod
    def join_prune_source(self) -> pim.Source:
        """The Encoded-Source address that stands for this tree in a Join/Prune message."""

    @abstractmethod
    def could_assert(self, interface: Interface) -> bool: ...

    @abstractmethod
    def assert_tracking_desired(self, interface: Interface) -> bool: ...

    @abstractmethod
    def my_assert_metric(self, interface: Interface) -> Metric: ...

    @property
    def rpf_interface(self) -> Interface | None:
        """RPF_interface(S) or RPF_interface(RP(G)) of RFC 7761 4.1.5. It leads toward the root."""
        return self.path.interface

    def downstream_jp_state(self, interface: Interface) -> downstream.State:
        """DownstreamJPState(*,G,I) or DownstreamJPState(S,G,I) of RFC 7761 4.5.1 and 4.5.2."""
        machine = self.joins.get(interface.index)
        return machine.state if machine else downstream.State.NO_INFO

    def i_am_assert_loser(self, interface: Interface | None) -> bool:
        """I_Am_Assert_Loser(*,G,I) or I_Am_Assert_Loser(S,G,I) of RFC 7761 4.1.5.

        It is true if the Assert state machine on the interface is in the Loser state.
        """
        return self.assert_winner(interface) is not None

    def assert_winner_metric(self, interface: Interface) -> Metric:
        """AssertWinnerMetric(*,G,I) or AssertWinnerMetric(S,G,I) of RFC 7761 4.6.5.

        It is infinite if the interface has no Assert state.
        """
        machine = self.asserts.get(interface.index)
        return machine.winner if machine else infinite_assert_metric()

    def lost_assert(self) -> set[int]:
        """The interfaces where another router forwards this tree in our place (RFC 7761 4.1.5).

        lost_assert(*,G) = all I with lost_assert(*,G,I)
        lost_assert(S,G) = all I with lost_assert(S,G,I)
        """
        if not self.asserts:
            return set()
        return {i for i, machine in self.asserts.items() if self.lost_assert_on(machine.interface)}

    @abstractmethod
    def lost_assert_on(self, interface: Interface) -> bool: ...

    def assert_winner(self, interface: Interface | None) -> Peer | None:
        """AssertWinner(*,G,I) or AssertWinner(S,G,I) of RFC 7761 4.6.5, if it is another router.

        The result is None if there is no winner, and also if this router has won. Use `won_assert`
        to test whether this router has won.
        """
        machine = self.asserts.get(interface.index) if interface else None
        return machine.lost_to if machine else None

    def rpf_prime(self) -> Peer | None:
        """RPF' ("RPF prime"): the neighbour that Joins for this tree go to (RFC 7761 4.1.5).

        RPF'(*,G) = AssertWinner(*,G,I) if I_Am_Assert_Loser(*,G,I),
            else NBR(I, MRIB.next_hop(RP(G))), where I = RPF_interface(RP(G))
        RPF'(S,G) = AssertWinner(S,G,I) if I_Am_Assert_Loser(S,G,I),
            else NBR(I, MRIB.next_hop(S)), where I = RPF_interface(S)
        """
        if not self.asserts:
            return self.path.peer
        return self.assert_winner(self.path.interface) or self.path.peer

    def serves_hosts(self, interface: Interface, lost: set[int]) -> bool:
        """Whether this router forwards for the members on an interface.

        `lost` is the result of `lost_assert()`. This is the common condition of pim_include and
        pim_exclude (RFC 7761 4.1.5). pimd adds one case: if a program on this router has joined on
        the RPF interface, the result is true even if another router is the DR. The router then
        joins the tree itself, so that the packets reach that link.
        """
        if interface is self.path.interface and self.group in interface.members.local:
            return True
        return (interface.i_am_dr and interface.index not in lost) or self.won_assert(interface)

    def won_assert(self, interface: Interface) -> bool:
        """Whether this router is the Assert winner. The RFC writes "AssertWinner == me"."""
        machine = self.asserts.get(interface.index)
        return machine is not None and machine.won

    def clear(self, interface: Interface) -> None:
        """Delete the Join, Prune and Assert state on an interface."""
        for machines in (self.joins, self.asserts):
            if machine := machines.get(interface.index):
                machine.clear()

    def emit_event(self, event: str, **fields: object) -> None:
        """Report a change of this tree's state to the log and to `pimd events`."""
        context = self.tib.context
        source = format_address(self.source) if self.source else "*"
        fields = {"source": source, "group": format_address(self.group), **fields}
        context.outputs.append(Event(context.now(), event, fields))

    def _unicast_path(self, lookup: Lookup) -> Path:
        """The lookup's path. Among equal-cost paths, extensions may choose another."""
        path = lookup.path
        if lookup.equal_cost_paths:
            for extension in self.tib.hooks.equal_cost_path_for:
                path = extension.equal_cost_path_for(self, lookup.equal_cost_paths, path)
        return path

    def _within_boundary(self, path: Path) -> Path:
        """The path, or no path if its interface is a boundary for the group."""
        return path if not path.interface or path.interface.admits(self.group) else NO_PATH

    def _review_asserts(self) -> None:
        for machine in self.asserts.values():
            machine.review()
