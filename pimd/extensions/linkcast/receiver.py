"""Section 3.2 at a members' router: Joins toward one source, and ordinary SSM where those fail."""

from collections.abc import Callable, Collection
from math import inf

from pimd.core.router import Router
from pimd.extensions.linkcast.links import Links
from pimd.extensions.linkcast.messages import MAX_GROUPS, Accept, Hop, Join, Leave, LinkcastMessage
from pimd.extensions.linkcast.settings import LinkcastSettings
from pimd.wire.address import Address

PERIODS = 3.5  # in a holdtime: three Joins may be missed, but not a fourth
RETRY = 0.25  # of the period, while a Join has had no answer


class Receiver:
    def __init__(
        self, router: Router, links: Links, source: Address, changed: Callable[[Address], None]
    ) -> None:
        self._router = router
        self._context = router.context
        self._links = links
        self._source = source
        self._changed = changed
        self.groups: dict[Address, float] = {}  # until when each counts on Linkcast
        self.refused: set[Address] = set()
        self._unanswered: set[Address] = set()
        self._due: dict[Address, None] = {}
        self._leaving: dict[Address, None] = {}
        self._lookup = router.rpf.follow(source, self)
        timer = self._context.timers.timer
        self._soon, self._retry, self._refresh = (
            timer(self._send),
            timer(self._again),
            timer(self._renew),
        )
        self._refresh.start(self._period)

    @property
    def possible(self) -> bool:
        """Not for a source on a link of ours, or behind a neighbour without Linkcast."""
        path = self._lookup.path
        return not path.connected and (path.peer is None or path.peer in self._links.ids)

    def uses(self, group: Address) -> bool:
        return self.possible and group in self.groups and group not in self.refused

    def want(self, group: Address, wanted: bool) -> None:
        if wanted and group not in self.groups:
            self.groups[group] = self._context.now() + PERIODS * self._period
            self._leaving.pop(group, None)
            self._unanswered.add(group)
            self._join(group)
        elif not wanted and group in self.groups:
            del self.groups[group]
            self.refused.discard(group)
            self._unanswered.discard(group)
            self._due.pop(group, None)
            self._leaving[group] = None
            self._soon.at_most(0)

    def on_answer(self, answer: LinkcastMessage) -> None:
        for group in filter(self.groups.__contains__, answer.groups):
            self._unanswered.discard(group)
            if isinstance(answer, Accept):
                self.groups[group] = self._context.now() + PERIODS * self._period
            self._set_refused(group, not isinstance(answer, Accept))

    def path_changed(self) -> None:
        self._unanswered.update(self.groups)
        self._join(*self.groups)
        for group in list(self.groups):
            self._changed(group)

    def close(self) -> None:
        self._leaving |= dict.fromkeys(self.groups)
        self._say(Leave, self._leaving)
        self._router.rpf.unfollow(self._lookup, self)
        for timer in self._soon, self._retry, self._refresh:
            timer.stop()

    @property
    def idle(self) -> bool:
        return not (self.groups or self._leaving)

    @property
    def _period(self) -> float:
        return LinkcastSettings.of(self._context.config).refresh

    def _join(self, *groups: Address) -> None:
        self._due |= dict.fromkeys(groups)
        self._soon.at_most(0)

    def _send(self) -> None:
        leaving, due, self._leaving, self._due = self._leaving, self._due, {}, {}
        self._say(Leave, leaving)
        self._say(Join, due)
        self._retry.at_most(RETRY * self._period if self._unanswered - self.refused else inf)
        if leaving:
            self._changed(next(iter(leaving)))  # we may be idle now

    def _again(self) -> None:
        self._join(*sorted(self._unanswered - self.refused))

    def _renew(self) -> None:
        self._refresh.start(self._period * self._context.rng.uniform(0.9, 1))
        self._unanswered.update(self.groups)
        self._join(*self.groups)
        for group, until in list(self.groups.items()):
            if until < self._context.now():
                self._set_refused(group, True)

    def _set_refused(self, group: Address, refused: bool) -> None:
        if refused != (group in self.refused):
            self.refused ^= {group}
            self._changed(group)

    def _say(self, kind: type[LinkcastMessage], groups: Collection[Address]) -> None:
        peer, listed = self._lookup.path.peer, tuple(groups)
        if not (peer and self.possible):
            return
        link = peer.interface
        hop = Hop(
            self._router.interfaces.highest_address,
            link.address,
            0,
            self._links.ids[peer],
            min(link.mtu, 0xFFFF),
        )
        holdtime = round(PERIODS * self._period * 1000)
        for at in range(0, len(listed), MAX_GROUPS):
            peer.send(kind(self._source, listed[at : at + MAX_GROUPS], holdtime, (hop,)))
