"""The local members on one interface: what IGMP learns, joined with what is configured."""

from __future__ import annotations

from typing import TYPE_CHECKING

from pimd.core.context import Context
from pimd.core.igmp.router import Igmp
from pimd.core.membership import NOBODY, Membership
from pimd.wire.address import Address

if TYPE_CHECKING:
    from pimd.core.interfaces import Interface


class Members:
    def __init__(self, context: Context, interface: Interface) -> None:
        self._context = context
        self._interface = interface
        self._learnt: dict[Address, Membership] = {}
        self.static: dict[Address, Membership] = {}
        self.igmp: Igmp | None = None

    def groups(self) -> list[Address]:
        return list(self._learnt | self.static)

    def of(self, group: Address) -> Membership:
        learnt, static = self._learnt.get(group, NOBODY), self.static.get(group)
        return _union(learnt, static) if static else learnt

    def reconfigure(self) -> None:
        interface = self._interface
        if not interface.config.igmp:
            self._stop_igmp()
        elif self.igmp:
            self.igmp.reconfigure()
        else:
            self.igmp = Igmp(self._context, interface, self._learn)
        static: dict[Address, Membership] = {}
        for join in interface.config.joins:
            if interface.admits(join.group):
                wish = (
                    Membership(any_source=True)
                    if join.source is None
                    else Membership(included=frozenset([join.source]))
                )
                static[join.group] = _union(static.get(join.group, NOBODY), wish)
        self._configure(static)

    def stop(self) -> None:
        self._stop_igmp()
        self._configure({})

    def _stop_igmp(self) -> None:
        if self.igmp:
            self.igmp.stop()
            self.igmp = None

    def _configure(self, static: dict[Address, Membership]) -> None:
        before, self.static = self.static, static
        for group in before | static:
            if before.get(group) != static.get(group):
                self._report(group)

    def _learn(self, group: Address, membership: Membership) -> None:
        if membership == NOBODY:
            self._learnt.pop(group, None)
        else:
            self._learnt[group] = membership
        self._report(group)

    def _report(self, group: Address) -> None:
        self._interface.listener.members_changed(self._interface, group, self.of(group))


def _union(one: Membership, static: Membership) -> Membership:
    """A static join excludes nothing, so it overrides what the hosts exclude."""
    excluded = frozenset() if static.any_source else one.excluded - static.included
    return Membership(one.any_source or static.any_source, one.included | static.included, excluded)
