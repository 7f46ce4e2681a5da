"""Which of our hosts' channels Linkcast serves, and which are left to PIM."""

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
    def __init__(self, router: Router, links: Links) -> None:
        self._router = router
        self._context, self._tib = router.context, router.tib
        self._links = links
        self.receivers: dict[Address, Receiver] = {}  # by source
        self._wishes: dict[Address, dict[Interface, Membership]] = {}  # by group
        self._served: dict[Address, dict[Address, frozenset[int]]] = {}  # by group and source
        self._wanted: dict[Address, set[Address]] = {}  # the sources that we send Joins for
        self._size = 0

    def update(self, interface: Interface, group: Address, wish: Membership) -> Membership:
        """Gives what is left to PIM."""
        wishes = self._wishes.setdefault(group, {})
        wishes[interface] = wish
        if not (wish.included and LinkcastSettings.of(self._context.config).covers(group)):
            del wishes[interface]
        if not wishes:
            del self._wishes[group]
        self.review(group)
        return self._left(interface, group, wish)

    def review(self, group: Address) -> None:
        wishes = self._wishes.get(group, {})
        links: dict[Address, set[int]] = {}
        for interface, wish in wishes.items():
            for source in wish.included if interface.i_am_dr and self._is_linked(interface) else ():
                if not self._is_native(source, group, interface):
                    links.setdefault(source, set()).add(interface.index)
        before = self._wanted.pop(group, set())
        room = self._context.config.limits.routes - self._size
        wanted = (before & links.keys()) | set(sorted(links.keys() - before)[: max(0, room)])
        self._size += len(wanted) - len(before)
        for source in sorted(before ^ wanted):
            self._receiver(source).want(group, source in wanted)
        served = {s: frozenset(links[s]) for s in sorted(wanted) if self.receivers[s].uses(group)}
        earlier = self._served.pop(group, {})
        if wanted:
            self._wanted[group], self._served[group] = wanted, served
        for source in earlier | served:
            if earlier.get(source) != served.get(source):
                self._context.outputs.append(
                    Decapsulate(source, group, served.get(source, frozenset()))
                )
        for interface, wish in wishes.items() if earlier != served else ():
            self._tib.set_members(interface, group, self._left(interface, group, wish))

    def serves(self, source: Address, group: Address) -> bool:
        return group in self._wishes and any(
            source in w.included for w in self._wishes[group].values()
        )

    def close(self) -> None:
        for receiver in self.receivers.values():
            receiver.close()
        for group, served in self._served.items():
            self._context.outputs += (Decapsulate(source, group, frozenset()) for source in served)
        for group, wishes in self._wishes.items():
            for interface, wish in wishes.items():
                self._tib.set_members(interface, group, wish)

    def rows(self) -> Iterator[dict[str, Any]]:
        for group, sources in sorted(self._wanted.items()):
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

    def _is_linked(self, interface: Interface) -> bool:
        """Where there is a router without Linkcast, only PIM can keep two forwarders apart."""
        linked = {peer.address for peer in self._links.ids if peer.interface is interface}
        return len(linked) == len(interface.neighbors)

    def _is_native(self, source: Address, group: Address, interface: Interface) -> bool:
        """Whether we have PIM's copy on that link anyway."""
        flow = self._tib.find(source, group)
        return flow is not None and (
            interface.index in flow.joins
            or (flow.upstream.joined and flow.path.interface is interface)
        )

    def _left(self, interface: Interface, group: Address, wish: Membership) -> Membership:
        if group in self._wishes and not interface.i_am_dr and self._is_linked(interface):
            return wish._replace(included=frozenset())  # or an Assert once won would keep us at it
        served = self._served.get(group, {})
        taken = {source for source in wish.included if interface.index in served.get(source, ())}
        return wish._replace(included=wish.included - taken) if taken else wish

    def _receiver(self, source: Address) -> Receiver:
        if source not in self.receivers:
            self.receivers[source] = Receiver(
                self._router, self._links, source, partial(self._changed, source)
            )
        return self.receivers[source]

    def _changed(self, source: Address, group: Address) -> None:
        self.review(group)
        if self.receivers[source].idle:
            self.receivers.pop(source).close()
