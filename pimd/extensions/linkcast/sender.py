"""A source's router: the members of each of the source's groups, and the codes in the plane."""

from collections.abc import Callable, Iterator
from typing import Any

from pimd.core.router import Router
from pimd.extensions.linkcast.atlas import Atlas, Codes
from pimd.extensions.linkcast.encapsulation import Coding
from pimd.extensions.linkcast.messages import LinkcastMessage
from pimd.extensions.linkcast.requests import Encapsulate
from pimd.extensions.linkcast.settings import LinkcastSettings
from pimd.wire.address import Address, format_address

SWEEP = 0.25  # the least time between two searches for members that have fallen silent


class Sender:
    def __init__(self, router: Router, source: Address, idle: Callable[[], object]) -> None:
        self._router = router
        self._context = router.context
        self._source = source
        self._idle = idle
        self._atlas = Atlas()
        self.members: dict[Address, dict[Address, float]] = {}  # by group and router: until when
        self._told: dict[Address, Encapsulate] = {}
        self._stale: dict[Address, None] = {}
        self._lookup = router.rpf.follow(source, self)
        self._update = self._context.timers.timer(self._program)
        self._expiry = self._context.timers.timer(self._expire)

    def on_join(self, join: LinkcastMessage, link: int, groups: list[Address]) -> None:
        member, seconds = join.hops[0].router, join.holdtime / 1000
        if self._atlas.learn(join.hops, link):
            self.path_changed()
        for group in groups:
            members = self.members.setdefault(group, {})
            if member not in members:
                self._touch(group)
            members[member] = self._context.now() + seconds
        self._expiry.at_most(seconds)

    def on_leave(self, leave: LinkcastMessage) -> None:
        for group in leave.groups:
            if self.members.get(group, {}).pop(leave.hops[0].router, None):
                self._touch(group)

    def path_changed(self) -> None:
        self._touch(*self.members)

    def close(self) -> None:
        self._router.rpf.unfollow(self._lookup, self)
        self._update.stop()
        self._expiry.stop()
        self._context.outputs += (Encapsulate(self._source, group) for group in self._told)

    def rows(self) -> Iterator[dict[str, Any]]:
        for group, told in sorted(self._told.items()):
            ways = [self._atlas.way(member) for member in sorted(self.members[group])]
            yield {
                "source": format_address(self._source),
                "group": format_address(group),
                "role": "source",
                "state": "linkcast",
                "interfaces": [self._router.interfaces.name(told.iif)],
                "codings": [header.coding.name.lower() for _, header in told.headers],
                "code_bytes": [len(header.code) for _, header in told.headers],
                "paths": [
                    [format_address(self._atlas.edges[r].address) for r in way] for way in ways
                ],
            }

    def _touch(self, *groups: Address) -> None:
        self._stale |= dict.fromkeys(groups)
        self._update.at_most(0)

    def _program(self) -> None:
        settings, path = LinkcastSettings.of(self._context.config), self._lookup.path
        codings = list(Coding) if settings.coding == "auto" else [Coding[settings.coding.upper()]]
        made: dict[frozenset[Address], Codes] = {}  # many groups have the same members
        stale, self._stale = self._stale, {}
        for group in stale:
            members, entry = (
                frozenset(self.members.get(group, ())),
                Encapsulate(self._source, group),
            )
            if members and path.connected and path.interface and settings.covers(group):
                codes = made[members] = made.get(members) or self._atlas.codes(members, codings)
                entry = Encapsulate(self._source, group, path.interface.index, *codes)
            else:
                self.members.pop(group, None)
            if entry != self._told.pop(group, Encapsulate(self._source, group)):
                self._context.outputs.append(entry)
            if entry.iif:
                self._told[group] = entry
        if not self.members:
            self._idle()

    def _expire(self) -> None:
        now = self._context.now()
        left: dict[Address, float] = {}  # the members that stay, with their earliest ends
        for group, members in self.members.items():
            for member, until in list(members.items()):
                if until <= now:
                    del members[member]
                    self._touch(group)
                else:
                    left[member] = min(until, left.get(member, until))
        self._atlas.keep(left)
        if left:
            self._expiry.start(max(SWEEP, min(left.values()) - now))
        self._update.at_most(0)
