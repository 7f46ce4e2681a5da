"""Decides which local members Linkcast serves, and which are left to PIM."""

from collections.abc import Iterator
from functools import partial
from typing import Any

from pimd.core.interfaces import Interface
from pimd.core.membership import Membership
from pimd.core.router import Router
from pimd.extensions.linkcast.links import Links
from pimd.extensions.linkcast.receiver import Receiver
from pimd.extensions.linkcast.requests import Decapsulate
from pimd.extensions.linkcast.settings import LinkcastSettings
from pimd.wire.address import Address, format_address


class Members:
    """The local members of Linkcast groups.

    For each source that they have joined, there is one `Receiver`. That is not a host, but this
    router's Join state toward the source.
    """

    def __init__(self, router: Router, links: Links) -> None:
        self._router = router
        self._context, self._tib = router.context, router.tib
        # The virtual links to the neighbours that run Linkcast.
        self._links = links
        self.receivers: dict[Address, Receiver] = {}  # by source
        self._memberships: dict[Address, dict[Interface, Membership]] = {}  # by group
        # By group and source: the indexes of the interfaces to which Linkcast delivers. A source
        # that has fallen back to ordinary SSM is in `_joined`, but not here.
        self._served: dict[Address, dict[Address, frozenset[int]]] = {}
        # By group: the sources toward which we send Linkcast Joins.
        self._joined: dict[Address, set[Address]] = {}
        self._joined_count = 0  # the number of (source, group) pairs in `_joined`

    def update(self, interface: Interface, group: Address, membership: Membership) -> Membership:
        """Record an interface's membership of a group, and return the part that PIM must serve."""
        memberships = self._memberships.setdefault(group, {})
        memberships[interface] = membership
        if not (membership.included and LinkcastSettings.of(self._context.config).covers(group)):
            del memberships[interface]
        if not memberships:
            del self._memberships[group]
        self.update_group(group)
        return self._left_to_pim(interface, group, membership)

    def update_group(self, group: Address) -> None:
        """Recompute the group's Joins, its decapsulation entries, and what is left to PIM."""
        memberships = self._memberships.get(group, {})
        # By source: the indexes of the members' interfaces that Linkcast should serve. An interface
        # counts only if we are its DR and all its routers run Linkcast.
        oifs: dict[Address, set[int]] = {}
        for interface, membership in memberships.items():
            if not (interface.i_am_dr and self._all_run_linkcast(interface)):
                continue
            for source in membership.included:
                if not self._pim_forwards(source, group, interface):
                    oifs.setdefault(source, set()).add(interface.index)
        joined_before = self._joined.pop(group, set())
        room = self._context.config.limits.routes - self._joined_count
        # Keep the joined sources that still have members. Add new ones up to `limits.routes`.
        added = sorted(oifs.keys() - joined_before)[: max(0, room)]
        joined = (joined_before & oifs.keys()) | set(added)
        self._joined_count += len(joined) - len(joined_before)
        for source in sorted(joined_before ^ joined):
            self._receiver(source).set_joined(group, source in joined)
        served = {s: frozenset(oifs[s]) for s in sorted(joined) if self.receivers[s].uses(group)}
        served_before = self._served.pop(group, {})
        if joined:
            self._joined[group], self._served[group] = joined, served
        for source in served_before | served:
            if served_before.get(source) != served.get(source):
                self._context.outputs.append(
                    Decapsulate(source, group, served.get(source, frozenset()))
                )
        # If what Linkcast delivers has changed, update the members that PIM serves.
        if served_before != served:
            for interface, membership in memberships.items():
                for_pim = self._left_to_pim(interface, group, membership)
                self._tib.set_members(interface, group, for_pim)

    def has_members(self, source: Address, group: Address) -> bool:
        """Whether a local member has joined this source, in a Linkcast group."""
        return group in self._memberships and any(
            source in each.included for each in self._memberships[group].values()
        )

    def close(self) -> None:
        """Leave every tree, and return all members to PIM."""
        for receiver in self.receivers.values():
            receiver.close()
        for group, served in self._served.items():
            self._context.outputs += (Decapsulate(source, group, frozenset()) for source in served)
        for group, memberships in self._memberships.items():
            for interface, membership in memberships.items():
                self._tib.set_members(interface, group, membership)

    def rows(self) -> Iterator[dict[str, Any]]:
        """The rows of `pimd show linkcast` with the role `receiver`."""
        for group, sources in sorted(self._joined.items()):
            for source in sorted(sources):
                links = self._served[group].get(source, ())
                yield {
                    "source": format_address(source),
                    "group": format_address(group),
                    "role": "receiver",
                    "state": "linkcast" if links else "ssm",
                    "interfaces": list(map(self._router.interfaces.name, sorted(links))),
                    "codings": [],
                    "code_bytes": [],
                    "paths": [],
                }

    def _all_run_linkcast(self, interface: Interface) -> bool:
        """Whether every neighbour on the interface runs Linkcast.

        If one does not, only PIM's Asserts can prevent two routers from forwarding onto the link.
        """
        return len(self._links.on(interface)) == len(interface.neighbors)

    def _pim_forwards(self, source: Address, group: Address, interface: Interface) -> bool:
        """Whether the flow is already on this link, because of a neighbour's PIM Join or ours."""
        flow = self._tib.find(source, group)
        return flow is not None and (
            interface.index in flow.joins
            or (flow.upstream.joined and flow.path.interface is interface)
        )

    def _left_to_pim(
        self, interface: Interface, group: Address, membership: Membership
    ) -> Membership:
        """The membership without the sources that Linkcast delivers to this interface."""
        if (
            group in self._memberships
            and not interface.i_am_dr
            and self._all_run_linkcast(interface)
        ):
            # Only the DR serves these members, so hide them from PIM on this router. Otherwise PIM
            # would forward to them for as long as this router is the winner of an earlier Assert.
            return membership._replace(included=frozenset())
        served = self._served.get(group, {})
        taken = {
            source for source in membership.included if interface.index in served.get(source, ())
        }
        return membership._replace(included=membership.included - taken) if taken else membership

    def _receiver(self, source: Address) -> Receiver:
        if source not in self.receivers:
            self.receivers[source] = Receiver(
                self._router, self._links, source, partial(self._changed, source)
            )
        return self.receivers[source]

    def _changed(self, source: Address, group: Address) -> None:
        """Update a group after its `Receiver` has changed. Delete a `Receiver` with no groups."""
        self.update_group(group)
        if self.receivers[source].idle:
            self.receivers.pop(source).close()
