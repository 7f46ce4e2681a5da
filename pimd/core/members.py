"""The group members on one interface.

There are three kinds: hosts that report by IGMP, static joins in the configuration, and programs on
this machine. Their union is the input to local_receiver_include and local_receiver_exclude (RFC
7761 4.1.5).
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

from pimd.core.context import Context
from pimd.core.igmp.router import Igmp
from pimd.core.membership import NOBODY, Membership
from pimd.wire.address import Address

if TYPE_CHECKING:
    from pimd.core.interfaces import Interface


class Members:
    """Merges the three kinds of members, and reports each change to `Interface.listener`."""

    def __init__(self, context: Context, interface: Interface) -> None:
        self._context = context
        self._interface = interface
        self._from_igmp: dict[Address, Membership] = {}
        self.static: dict[Address, Membership] = {}  # the configured joins, by group
        self.local: dict[Address, Membership] = {}  # the groups of programs on this machine
        # `local` before the groups for which the interface is a boundary are removed.
        self._local_unfiltered: Mapping[Address, Membership] = {}
        self.igmp: Igmp | None = None

    def groups(self) -> list[Address]:
        """The groups that have members of any kind."""
        return list(self._from_igmp | self.static | self.local)

    def of(self, group: Address) -> Membership:
        """Return the merged membership of one group."""
        members = self._from_igmp.get(group, NOBODY)
        for more in self.static.get(group), self.local.get(group):
            if more:
                members = _union(members, more)
        return members

    def only_local(self, group: Address) -> bool:
        """Whether sockets on this machine are the group's only members on the interface."""
        return group in self.local and group not in self._from_igmp and group not in self.static

    def set_local(self, members: Mapping[Address, Membership]) -> None:
        """Replace the groups that programs on this machine have joined on the interface."""
        self._local_unfiltered = members
        before = self.local
        self.local = {g: each for g, each in members.items() if self._interface.admits(g)}
        self._report_changes(before, self.local)

    def reconfigure(self) -> None:
        """Apply the interface's settings for IGMP, static joins and boundaries."""
        interface = self._interface
        if not interface.config.igmp:
            self._stop_igmp()
        elif self.igmp:
            self.igmp.reconfigure()
        else:
            self.igmp = Igmp(self._context, interface, self._on_igmp_change)
        static: dict[Address, Membership] = {}
        for join in interface.config.joins:
            if interface.admits(join.group):
                joined = (
                    Membership(any_source=True)
                    if join.source is None
                    else Membership(included=frozenset([join.source]))
                )
                static[join.group] = _union(static.get(join.group, NOBODY), joined)
        self._set_static(static)
        self.set_local(self._local_unfiltered)

    def stop(self) -> None:
        self._stop_igmp()
        self._set_static({})
        self.set_local({})

    def _stop_igmp(self) -> None:
        if self.igmp:
            self.igmp.stop()
            self.igmp = None

    def _set_static(self, static: dict[Address, Membership]) -> None:
        before, self.static = self.static, static
        self._report_changes(before, static)

    def _report_changes(
        self, before: dict[Address, Membership], after: dict[Address, Membership]
    ) -> None:
        for group in before | after:
            if before.get(group) != after.get(group):
                self._report(group)

    def _on_igmp_change(self, group: Address, membership: Membership) -> None:
        if membership == NOBODY:
            self._from_igmp.pop(group, None)
        else:
            self._from_igmp[group] = membership
        self._report(group)

    def _report(self, group: Address) -> None:
        self._interface.listener.members_changed(self._interface, group, self.of(group))


def _union(one: Membership, other: Membership) -> Membership:
    """Merge two memberships.

    The result excludes a source if `one` excludes it and `other` does not want it. `other.excluded`
    is ignored.
    """
    excluded = frozenset() if other.any_source else one.excluded - other.included
    return Membership(one.any_source or other.any_source, one.included | other.included, excluded)
