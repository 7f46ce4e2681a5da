"""Directs the PIM Joins for another domain's source to the right border router, hop by hop.

The unicast route may lead to any border router. The right one is the one through which the flow
should enter the domain. A router that knows it names it in a Join Via message before it sends its
Join, and the next hop does the same.

A source-specific branch is a path between domains that (S,G) Joins have built (RFC 3913). If one
neighbour asks for a branch and another for the shared tree, the branch wins. A branch thus gets its
packets only from other branches, all the way to the source. So no loop can form in which each
router waits for packets from the next.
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

# A changed Join Via is sent this many times, this many seconds apart, in case of loss.
REPEATS, REPEAT_INTERVAL = 3, 0.5


class Target(NamedTuple):
    """The border router to join toward, and whether that is for a source-specific branch."""

    branch: bool
    border: Address


@dataclass(slots=True)
class _Request:
    """A Join Via that a downstream neighbour has sent."""

    target: Target
    until: float
    joined: bool = False  # the neighbour's Join has followed
    # The neighbour has sent a Prune. Its request still applies unless another neighbour has made
    # one, because we may have caused that Prune. That happens if we received the flow from this
    # neighbour, and sent it a Prune when we followed its request. The neighbour then has no
    # downstream router left, and so sends a Prune too.
    pruned: bool = False


class JoinViaState:
    """One flow's Join Via state: what neighbours have requested, and what we have sent.

    `key` is the source and the group. `on_unused` is called when the state can be deleted.
    """

    def __init__(
        self, router: Router, key: tuple[Address, Address], on_unused: Callable[[], object]
    ) -> None:
        self._router = router
        self._context = router.context
        self._key = key
        self._on_unused = on_unused
        self._requests: dict[Peer, _Request] = {}
        self.registering_border: Address = ANY  # at the RP: the border router that sends Registers
        self._target: Target | None = None
        self._lookup: Lookup | None = None  # our subscription to the route to the target
        # Our last Join Via: its recipient, and its target, which is None for a withdrawal.
        self._sent: tuple[Peer, Target | None] | None = None
        self._repeats_left = 0
        self._resend_timer = self._context.timers.timer(self._send)
        self._expiry_timer = self._context.timers.timer(self._expire)

    @property
    def requested(self) -> Target | None:
        """The request to follow. Prefer one that is not pruned, and then one for a branch."""
        best = max(
            self._requests.values(),
            key=lambda request: (not request.pruned, request.target),
            default=None,
        )
        return best.target if best else None

    def on_join_via(self, peer: Peer, via: JoinVia) -> None:
        before = self.requested
        known = self._requests.pop(peer, None)
        if via.border:
            until = self._context.now() + via.holdtime
            self._requests[peer] = _Request(
                Target(via.branch, via.border), until, bool(known and known.joined)
            )
        self._expiry_timer.at_most(via.holdtime)
        if self.requested != before:
            self.path_changed()

    def set_target(self, target: Target | None) -> Path | None:
        """Set the border router to join toward, and return the path to it."""
        rpf = self._router.rpf
        old_border = self._target.border if self._target else None
        new_border = target.border if target else None
        if new_border != old_border:
            if self._lookup:
                rpf.unfollow(self._lookup, self)
            self._lookup = rpf.follow(target.border, self) if target else None
        self._target = target
        return self._lookup.path._replace(connected=False) if self._lookup else None

    def path_changed(self) -> None:
        if flow := self._router.tib.find(*self._key):
            flow.path_changed()

    def flow_settled(self, flow: Flow) -> None:
        """Note which requests have a Join, and send our own Join Via if it has changed."""
        before = self.requested
        for neighbor, request in list(self._requests.items()):
            joined = neighbor.interface.index in flow.joins
            request.pruned = not joined and (request.joined or request.pruned)
            request.joined = joined
            if request.pruned and not flow.upstream.joined:
                del self._requests[neighbor]
        if self.requested != before:
            flow.path_changed()
            return
        peer = flow.upstream.peer if flow.upstream.joined else None
        # Without a target, a Join Via is needed only to withdraw an earlier one.
        sent_earlier = self._sent is not None and self._sent[0] == peer
        needed = self._target or sent_earlier
        to_send = (peer, self._target) if needed and peer and peer.offers(CAPABILITY) else None
        if to_send != self._sent:
            self._sent, self._repeats_left = to_send, REPEATS
            self._send()
        if flow.unused and not self._requests:
            self._on_unused()

    def neighbor_restarted(self, peer: Peer) -> None:
        """Send our Join Via again if the upstream neighbour has restarted."""
        if self._sent and self._sent[0] == peer:
            self._repeats_left = REPEATS
            self._send()

    def close(self) -> None:
        self.set_target(None)
        self._resend_timer.stop()
        self._expiry_timer.stop()

    def _send(self) -> None:
        self._resend_timer.stop()
        if self._sent is None:
            return
        (peer, target), (source, group) = self._sent, self._key
        period = self._context.config.timers.join_prune_period
        branch, border = target or (False, ANY)
        peer.send(JoinVia(group, source, border, branch, holdtime(period)))
        self._repeats_left = max(0, self._repeats_left - 1)
        if self._repeats_left or target:
            self._resend_timer.start(REPEAT_INTERVAL if self._repeats_left else period)

    def _expire(self) -> None:
        now = self._context.now()
        flow = self._router.tib.find(*self._key)
        for request in self._requests.values():
            if request.pruned and flow and flow.activity:  # the path still delivers
                request.until = now + self._context.config.timers.join_prune_period
        self._requests = {
            peer: request for peer, request in self._requests.items() if request.until > now
        }
        if self._requests:
            self._expiry_timer.start(
                min(request.until for request in self._requests.values()) - now
            )
        if flow:
            self.path_changed()
        elif not self._requests:
            self._on_unused()
