"""Leads the Joins for another domain's source to the right border router, hop by hop.

The unicast route may point at any border. So a router that knows better says so ahead of its Join,
and the next one does the same. A source-specific branch prevails over the shared tree: it then
depends on nothing but other branches, all the way to the source, and no loop can starve.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from pimd.core.hello import holdtime
from pimd.core.interfaces import Peer
from pimd.core.router import Router
from pimd.core.rpf import Lookup, Path
from pimd.core.sm.flow import Flow
from pimd.extensions.interdomain.messages import CAPABILITY, JoinVia
from pimd.wire.address import ANY, Address

REPEATS, REPEAT = 3, 0.5  # of a new one, against loss


class Aim(NamedTuple):
    branch: bool
    border: Address


def speaks(peer: Peer) -> bool:
    return peer.offers(CAPABILITY)


@dataclass(slots=True)
class _Ask:
    aim: Aim
    until: float
    joined: bool = False  # its Join has followed
    # Pruned. It still holds while nobody says otherwise, since our following it may be the very
    # reason: the asker's only customer was this router.
    over: bool = False


class Steering:
    """Of one flow."""

    def __init__(
        self, router: Router, key: tuple[Address, Address], idle: Callable[[], object]
    ) -> None:
        self._router = router
        self._context = router.context
        self._key = key
        self._idle = idle
        self._asked: dict[Peer, _Ask] = {}
        self.registered: Address = ANY  # at the RP: the border router that has sent Registers
        self._aim: Aim | None = None
        self._lookup: Lookup | None = None
        self._said: tuple[Peer, Aim | None] | None = None
        self._repeats = 0
        self._again = self._context.timers.timer(self._say)
        self._expiry = self._context.timers.timer(self._expire)

    @property
    def asked(self) -> Aim | None:
        best = max(self._asked.values(), key=lambda ask: (not ask.over, ask.aim), default=None)
        return best.aim if best else None

    def on_via(self, peer: Peer, via: JoinVia) -> None:
        before = self.asked
        known = self._asked.pop(peer, None)
        if via.border:
            until = self._context.now() + via.holdtime
            self._asked[peer] = _Ask(
                Aim(via.branch, via.border), until, bool(known and known.joined)
            )
        self._expiry.at_most(via.holdtime)
        if self.asked != before:
            self.path_changed()

    def aim(self, aim: Aim | None) -> Path | None:
        """Head for this border router from now on, and give the path there."""
        rpf = self._router.rpf
        if (aim and aim.border) != (self._aim and self._aim.border):
            if self._lookup:
                rpf.unfollow(self._lookup, self)
            self._lookup = rpf.follow(aim.border, self) if aim else None
        self._aim = aim
        return self._lookup.path._replace(connected=False) if self._lookup else None

    def path_changed(self) -> None:
        if flow := self._router.tib.find(*self._key):
            flow.path_changed()

    def settled(self, flow: Flow) -> None:
        before = self.asked
        for asker, ask in list(self._asked.items()):
            joined = asker.interface.index in flow.joins
            ask.joined, ask.over = joined, not joined and (ask.joined or ask.over)
            if ask.over and not flow.upstream.joined:
                del self._asked[asker]
        if self.asked != before:
            flow.path_changed()
            return
        peer = flow.upstream.peer if flow.upstream.joined else None
        takes_back = self._said is not None and self._said[0] == peer
        saying = (peer, self._aim) if peer and speaks(peer) and (self._aim or takes_back) else None
        if saying != self._said:
            self._said, self._repeats = saying, REPEATS
            self._say()
        if flow.unused and not self._asked:
            self._idle()

    def restarted(self, peer: Peer) -> None:
        if self._said and self._said[0] == peer:
            self._repeats = REPEATS
            self._say()

    def close(self) -> None:
        self.aim(None)
        self._again.stop()
        self._expiry.stop()

    def _say(self) -> None:
        self._again.stop()
        if self._said is None:
            return
        (peer, aim), (source, group) = self._said, self._key
        period = self._context.config.timers.join_prune_period
        branch, border = aim or (False, ANY)
        peer.send(JoinVia(group, source, border, branch, holdtime(period)))
        self._repeats = max(0, self._repeats - 1)
        if self._repeats or aim:
            self._again.start(REPEAT if self._repeats else period)

    def _expire(self) -> None:
        now = self._context.now()
        flow = self._router.tib.find(*self._key)
        for ask in self._asked.values():
            if ask.over and flow and flow.activity:  # the way still delivers
                ask.until = now + self._context.config.timers.join_prune_period
        self._asked = {peer: ask for peer, ask in self._asked.items() if ask.until > now}
        if self._asked:
            self._expiry.start(min(ask.until for ask in self._asked.values()) - now)
        if flow:
            self.path_changed()
        elif not self._asked:
            self._idle()
