"""The receiver's router, which sends periodic Joins toward one source.

See Bag-Mohammadi et al., section 3.2. A group falls back to ordinary SSM while its Joins are
refused or unanswered.
"""

from collections.abc import Callable, Collection
from math import inf

from pimd.core.interfaces import Peer
from pimd.core.router import Router
from pimd.extensions.linkcast.links import Links
from pimd.extensions.linkcast.messages import (
    IPV6_GROUPS,
    MAX_GROUPS,
    Accept,
    Join,
    Leave,
    LinkcastMessage,
)
from pimd.extensions.linkcast.settings import LinkcastSettings
from pimd.extensions.linkcast.upstream import Upstream
from pimd.wire.address import IPV4, Address

# A Join's holdtime, in refresh periods. It outlasts three periods without a Join, but not four.
HOLDTIME_PERIODS = 3.5
RETRY_FRACTION = 0.25  # An unanswered Join is repeated after this fraction of the period.


class Receiver:
    """Joins the groups of one source. It calls `changed` when a group's state may have changed."""

    def __init__(
        self, router: Router, links: Links, source: Address, changed: Callable[[Address], None]
    ) -> None:
        self._router = router
        self._context = router.context
        self._links = links
        self._source = source
        self._changed = changed
        # For each joined group, the time at which it falls back to SSM unless an Accept arrives.
        self.groups: dict[Address, float] = {}
        self.refused: set[Address] = set()  # the groups that have fallen back to SSM
        self._unanswered: set[Address] = set()
        self._joining: dict[Address, None] = {}  # the groups of the next Join
        self._leaving: dict[Address, None] = {}  # the groups of the next Leave
        self._lookup = router.rpf.follow(source, self)
        self._upstream = Upstream(router.context, links, self._lookup)
        # The sequence number counts changes of the path, so that the source's router can ignore a
        # late Join from an old path. It runs from 1 to 255.
        self._sequence = 1
        self._needs_new_sequence = False
        timer = self._context.timers.timer
        self._send_timer = timer(self._send_queued)
        self._retry_timer = timer(self._retry)
        self._refresh_timer = timer(self._refresh)
        self._refresh_timer.start(self._period)

    @property
    def can_use_linkcast(self) -> bool:
        """False if the source is directly connected, or the RPF neighbour lacks Linkcast."""
        path = self._lookup.path
        return not path.connected and (path.peer is None or path.peer in self._links.ids)

    def uses(self, group: Address) -> bool:
        """Whether the group is received by Linkcast, and not by ordinary SSM."""
        return self.can_use_linkcast and group in self.groups and group not in self.refused

    def set_joined(self, group: Address, joined: bool) -> None:
        if joined and group not in self.groups:
            self.groups[group] = self._context.now() + HOLDTIME_PERIODS * self._period
            self._leaving.pop(group, None)
            self._unanswered.add(group)
            self._queue_join(group)
        elif not joined and group in self.groups:
            del self.groups[group]
            self.refused.discard(group)
            self._unanswered.discard(group)
            self._joining.pop(group, None)
            self._leaving[group] = None
            self._send_timer.at_most(0)

    def on_answer(self, peer: Peer, answer: LinkcastMessage) -> None:
        if self._upstream.on_answer(peer):
            self.rejoin()
        for group in filter(self.groups.__contains__, answer.groups):
            self._unanswered.discard(group)
            if isinstance(answer, Accept):
                self.groups[group] = self._context.now() + HOLDTIME_PERIODS * self._period
            self._set_refused(group, not isinstance(answer, Accept))

    def path_changed(self) -> None:
        """Handle a change of our route toward the source, or of the link to the RPF neighbour."""
        peer = self._lookup.path.peer
        if peer and peer not in self._links.ids:
            # The core reports a new RPF neighbour to this method before it calls the hook
            # `neighbor_changed`, so create the virtual link now. Without that link, the groups
            # would fall back to SSM for a moment, and lose packets.
            self._links.update(peer.interface)
        self._upstream.path_changed()
        self.rejoin()
        for group in list(self.groups):
            self._changed(group)

    def rejoin(self) -> None:
        """Join every group again, because the path toward the source may have changed."""
        self._needs_new_sequence = True
        self._unanswered.update(self.groups)
        self._queue_join(*self.groups)

    def close(self) -> None:
        self._leaving |= dict.fromkeys(self.groups)
        self._send_message(Leave, self._leaving)
        self._router.rpf.unfollow(self._lookup, self)
        for timer in self._send_timer, self._retry_timer, self._refresh_timer:
            timer.stop()

    @property
    def idle(self) -> bool:
        return not (self.groups or self._leaving)

    @property
    def _period(self) -> float:
        return LinkcastSettings.of(self._context.config).refresh

    def _queue_join(self, *groups: Address) -> None:
        self._joining |= dict.fromkeys(groups)
        self._send_timer.at_most(0)

    def _send_queued(self) -> None:
        leaving, joining, self._leaving, self._joining = self._leaving, self._joining, {}, {}
        if self._needs_new_sequence:
            self._sequence, self._needs_new_sequence = self._sequence % 255 + 1, False
        self._send_message(Leave, leaving)
        self._send_message(Join, joining)
        if not self._links.router_id:  # no Join could be sent
            for group in filter(self.groups.__contains__, joining):
                self._set_refused(group, True)
        awaits_answers = bool(self._unanswered - self.refused)
        self._retry_timer.at_most(RETRY_FRACTION * self._period if awaits_answers else inf)
        if leaving:
            self._changed(next(iter(leaving)))  # lets `Members` delete an idle `Receiver`

    def _retry(self) -> None:
        self._queue_join(*sorted(self._unanswered - self.refused))

    def _refresh(self) -> None:
        """Send the periodic Joins, and fall back to SSM for groups whose holdtime has passed."""
        # The period is up to 10% shorter, at random, so that routers do not send all at once.
        self._refresh_timer.start(self._period * self._context.rng.uniform(0.9, 1))
        self._unanswered.update(self.groups)
        self._queue_join(*self.groups)
        for group, until in list(self.groups.items()):
            if until < self._context.now():
                self._set_refused(group, True)

    def _set_refused(self, group: Address, refused: bool) -> None:
        if refused != (group in self.refused):
            if refused:
                self.refused.add(group)
            else:
                self.refused.remove(group)
            self._changed(group)

    def _send_message(self, kind: type[LinkcastMessage], groups: Collection[Address]) -> None:
        listed, holdtime = tuple(groups), HOLDTIME_PERIODS * self._period
        if not (listed and self.can_use_linkcast and self._links.can_add_hop()):
            return
        most = MAX_GROUPS if self._router.family is IPV4 else IPV6_GROUPS
        for peer in self._upstream.peers(holdtime):
            holdtime_ms, hops = round(holdtime * 1000), (self._links.hop(None, peer),)
            for at in range(0, len(listed), most):
                part = listed[at : at + most]
                peer.send(kind(self._source, part, holdtime_ms, hops, self._sequence))
