"""What (*,G) and (S,G) state have in common (RFC 7761 4.1.2, 4.1.3)."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import TYPE_CHECKING

from pimd.core.interfaces import Interface, Peer
from pimd.core.io import Event
from pimd.core.rpf import NO_PATH, Path
from pimd.core.sm.asserts import AssertMachine, Metric
from pimd.core.sm.downstream import Downstream
from pimd.core.sm.tables import EMPTY
from pimd.core.sm.upstream import Upstream
from pimd.wire import pim
from pimd.wire.address import ANY, Address, format_address

if TYPE_CHECKING:
    from pimd.core.sm.shares import Share
    from pimd.core.sm.tib import Tib


class Tree(ABC):
    """Sets of interfaces hold indexes. A machine in its NoInfo state is not stored."""

    __slots__ = ("asserts", "group", "joins", "path", "share", "source", "tib", "upstream")

    def __init__(self, tib: Tib, source: Address, group: Address) -> None:
        self.tib = tib
        self.source = source  # ANY for (*,G)
        self.group = group
        self.path: Path = NO_PATH  # toward the root: the source or the RP
        self.joins: Mapping[int, Downstream] = EMPTY
        self.asserts: Mapping[int, AssertMachine] = EMPTY
        self.share: Share | None = None  # of the sender that caused this route
        self.upstream = Upstream(self)

    @abstractmethod
    def mark_changed(self) -> None:
        """Something that the macros depend on has changed."""

    @abstractmethod
    def path_changed(self) -> None:
        """Read the path toward the root again."""

    @abstractmethod
    def join_prune_source(self) -> pim.Source:
        """This tree's entry in a Join/Prune message."""

    @abstractmethod
    def could_assert(self, interface: Interface) -> bool: ...

    @abstractmethod
    def assert_tracking_desired(self, interface: Interface) -> bool: ...

    @abstractmethod
    def my_assert_metric(self, interface: Interface) -> Metric: ...

    def assert_metric(self, interface: Interface) -> Metric:
        """spt_assert_metric(S,I) or rpt_assert_metric(G,I)."""
        return Metric.of(self.source == ANY, self.path, interface.address)

    def assert_winner(self, interface: Interface | None) -> Peer | None:
        """The router that we lost an Assert to on this interface."""
        machine = self.asserts.get(interface.index) if interface else None
        return machine.lost_to if machine else None

    def rpf_prime(self) -> Peer | None:
        """RPF'(*,G) or RPF'(S,G)."""
        if not self.asserts:
            return self.path.peer
        return self.assert_winner(self.path.interface) or self.path.peer

    def serves_hosts(self, interface: Interface, lost: set[int]) -> bool:
        """Whether the members on this interface are ours to serve (RFC 7761 4.1.5).

        A program on this router that has joined on the RPF interface is served whoever the DR is.
        """
        if interface is self.path.interface and self.group in interface.members.local:
            return True
        return (interface.i_am_dr and interface.index not in lost) or self.won_assert(interface)

    def won_assert(self, interface: Interface) -> bool:
        machine = self.asserts.get(interface.index)
        return machine is not None and machine.won

    def clear(self, interface: Interface) -> None:
        """Forget what routers on an interface have told us."""
        for machines in (self.joins, self.asserts):
            if machine := machines.get(interface.index):
                machine.clear()

    def emit_event(self, event: str, **fields: object) -> None:
        context = self.tib.context
        source = format_address(self.source) if self.source else "*"
        fields = {"source": source, "group": format_address(self.group), **fields}
        context.outputs.append(Event(context.now(), event, fields))

    def _within_boundary(self, path: Path) -> Path:
        return path if not path.interface or path.interface.admits(self.group) else NO_PATH

    def _review_asserts(self) -> None:
        for machine in self.asserts.values():
            machine.review()
