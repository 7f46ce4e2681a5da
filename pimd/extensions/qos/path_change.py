"""Moves a confirmed reservation to another upstream neighbour (make before break).

There are two reasons to move. An Assert has made another router the forwarder on a LAN, and that
router must reserve the rate there. Or a better path has appeared, and has lasted for one
`qos.refresh`. In both cases the new path is reserved first. The old one is released when tree
recovery stops using it.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

from pimd.core.interfaces import Peer
from pimd.core.sm.asserts import Metric
from pimd.core.sm.flow import Flow
from pimd.extensions.qos.better_route import BetterRoute
from pimd.extensions.qos.messages import MAX_HOPS
from pimd.extensions.qos.route_search import Route, RouteSearch
from pimd.extensions.qos.settings import QosSettings
from pimd.extensions.qos.upstream_join import UpstreamJoin

if TYPE_CHECKING:
    from pimd.extensions.qos.reservation import Reservation
    from pimd.extensions.qos.shared_state import SharedState

ASSERT_DELAY = 0.2  # seconds for an Assert election to end, before the reservation follows it
MAX_BACKOFF = 16  # the longest wait after failed moves, as a multiple of `qos.refresh`
MAX_OVERLAP = 20.0  # seconds after which the old path is released in any case


class PathChange:
    """The move of one reservation.

    `attempt` is the QoS Join on the new path, and `old` is the QoS Join on the previous path.
    """

    def __init__(self, parts: SharedState, reservation: Reservation) -> None:
        self._router, self._links, self._hold_downs = parts.router, parts.links, parts.hold_downs
        self._context = parts.router.context
        self._reservation = reservation
        self._key = reservation.key
        self.attempt: UpstreamJoin | None = None
        self.old: UpstreamJoin | None = None
        self._timer = self._context.timers.timer(self._on_timer)
        self._overlap_timer = self._context.timers.timer(self.release_old)
        self._basis: tuple[object, ...] | None = None  # the state from which a move would start
        self._searched: int | None = None  # the database's `improvements` at the last search
        self._candidate: Route = ()  # the better route that the last search has found
        self._backoff = 1
        # The confirmed Join whose neighbour we have already made take part in an Assert election.
        self._challenged: UpstreamJoin | None = None

    def assert_winner(self) -> Peer | None:
        """The router that forwards on a LAN of this reservation without having reserved it.

        The LAN is the upstream link, or a link with local members.
        """
        confirmed, request = self._reservation.confirmed, self._reservation.request
        flow = self._router.tib.find(*self._key)
        if not (confirmed and flow and flow.asserts):
            return None
        members = request.interfaces if request and not request.refused else ()
        winners = map(flow.assert_winner, (confirmed.peer.interface, *members))
        return next((each for each in winners if each and each != confirmed.peer), None)

    def review(self, increasing: bool) -> None:
        """Start again if the reservation has changed. It does not move while it is `increasing`."""
        confirmed, winner = self._reservation.confirmed, self.assert_winner()
        basis = None
        if confirmed and not increasing:
            basis = confirmed, confirmed.rate, winner, None if winner else confirmed.path
        if basis != self._basis:
            self._basis, self._searched, self._candidate = basis, None, ()
            self._cancel_attempt()
            self._timer.stop()
            if basis:
                self._timer.start(ASSERT_DELAY if winner else self._period)
        if confirmed is None:
            self.release_old()

    def flow_settled(self, flow: Flow) -> None:
        """Release the old path once the forwarding entry no longer accepts packets from it."""
        overlap = flow.entry.old if flow.entry else None
        if self.old and not (overlap and overlap.iif == self.old.peer.interface.index):
            self.release_old()
        tried = self._challenged
        if tried and flow.assert_winner(tried.peer.interface) == tried.peer:
            self._challenged = None

    def link_state_changed(self) -> None:
        """Forget a better route that has not lasted."""
        if self._candidate and self._search().find() != self._candidate:
            self._searched, self._candidate = None, ()

    # The two QoS Joins

    def keep_old(self, old: UpstreamJoin) -> None:
        """Keep the previous path reserved for the packets that still arrive on it."""
        self.release_old()
        self.old = old
        self._overlap_timer.start(MAX_OVERLAP if self._router.tib.find(*self._key) else 0)

    def release_old(self) -> None:
        self._overlap_timer.stop()
        if self.old:
            self.old.release()
            self.old = None

    def supersede(self, peer: Peer) -> None:
        """Forget our QoS Joins to a neighbour without a release, because a new one follows."""
        for sent in self.attempt, self.old:
            if sent and sent.peer == peer:
                sent.timer.stop()
        self.attempt = self.attempt if self.attempt and self.attempt.peer != peer else None
        self.old = self.old if self.old and self.old.peer != peer else None

    def on_confirmed(self, sent: UpstreamJoin) -> None:
        """Use the attempt's path if it leads to the Assert winner, or really is better."""
        if sent is not self.attempt:
            return
        if sent.peer == self.assert_winner() or self._search().is_better(sent):
            self.attempt, self._backoff = None, 1
            self._reservation.move_to(sent)
        else:
            self.on_failure(sent)

    def on_failure(self, sent: UpstreamJoin) -> None:
        """Handle a refusal of one of the two QoS Joins."""
        if sent is self.old:
            self.release_old()
        elif sent is self.attempt:
            self._cancel_attempt()
            self._attempt_failed()

    # Deciding to move

    def _on_timer(self) -> None:
        if winner := self.assert_winner():
            self._follow_assert(winner)
        else:
            self._look_for_better_path()
        self._reservation.reconcile()

    def _look_for_better_path(self) -> None:
        """Move to a route that two searches in a row have found."""
        self._timer.start(self._period)
        if not QosSettings.of(self._context.config).reoptimize or self._shares_lan_with_members():
            return
        search, improvements = self._search(), self._links.database.improvements
        if self._candidate or self._searched != improvements or search.shorter_exits():
            before, self._candidate, self._searched = self._candidate, search.find(), improvements
            if before and before == self._candidate:
                self._start_attempt(before)

    def _shares_lan_with_members(self) -> bool:
        """Whether the upstream neighbour is the Assert winner on a LAN of our own members."""
        confirmed, request = self._reservation.confirmed, self._reservation.request
        return bool(confirmed and request and confirmed.peer.interface in request.interfaces)

    def _follow_assert(self, winner: Peer) -> None:
        """Ask the Assert winner to reserve, unless our upstream neighbour can take its place."""
        confirmed, flow = self._reservation.confirmed, self._router.tib.find(*self._key)
        assert confirmed
        assert flow
        machine = flow.asserts[winner.interface.index]
        reserved = Metric(False, 0, len(confirmed.path) - 1, confirmed.peer.address)
        upstream = winner.interface is confirmed.peer.interface
        if upstream and reserved.beats(machine.winner) and self._challenged is not confirmed:
            # Our Joins go to the winner, so the neighbour that has reserved takes no part in the
            # election. A Join makes it forward, and it then wins.
            self._challenged = confirmed
            machine.clear()
            flow.upstream.timer.at_most(0)
            return
        on_lan = [winner.interface.address, *(each.address for each in winner.interface.neighbors)]
        search = RouteSearch(self._router, self._links, self._key, confirmed.rate, on_lan)
        self._start_attempt(search.through(winner.address))

    def _start_attempt(self, route: Route) -> None:
        confirmed, peer = self._reservation.confirmed, self._reservation.selector.first_hop(route)
        assert confirmed
        self._timer.stop()
        self._candidate = ()
        held = self._hold_downs.applies(self._key, route[0]) and peer != self.assert_winner()
        if held or not (peer and peer.interface.admits(self._key[1]) and len(route) <= MAX_HOPS):
            self._attempt_failed()
            return
        self.supersede(peer)
        unanswered = self._reservation.on_unanswered
        self.attempt = UpstreamJoin(self._context, self._key, peer, route[1:], unanswered)
        self.attempt.request_rate(confirmed.rate, (self._links.router_id,))

    def _attempt_failed(self) -> None:
        if winner := self.assert_winner():
            self._reservation.on_unreserved_forwarder(winner)
        else:
            self._searched, self._backoff = None, min(2 * self._backoff, MAX_BACKOFF)
            self._timer.start(self._backoff * self._period)

    def _cancel_attempt(self) -> None:
        if self.attempt:
            self.attempt.release()
            self.attempt = None

    def _search(self) -> BetterRoute:
        assert self._reservation.confirmed
        return BetterRoute(self._router, self._links, self._key, self._reservation.confirmed)

    @property
    def _period(self) -> float:
        return QosSettings.of(self._context.config).refresh
