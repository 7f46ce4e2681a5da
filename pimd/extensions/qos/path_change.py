"""Moves a confirmed reservation to another upstream neighbour (make before break).

There are two reasons to move. An Assert has made another router the forwarder on a LAN, and that
router must reserve the rate there. Or a better path has appeared, and has lasted for one refresh
interval (`qos.refresh`). In both cases the new path is reserved first. The old one is released when
the forwarding entry stops accepting packets from it.

The confirmed QoS Join is the one on the path in use, which the upstream neighbour has answered with
a QoS Confirm.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

from pimd.core.interfaces import Peer
from pimd.core.sm.asserts import Metric
from pimd.core.sm.flow import Flow
from pimd.extensions.interface_ids import interface_id, peer_id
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

    def __init__(self, shared: SharedState, reservation: Reservation) -> None:
        self._router, self._links, self._hold_downs = shared.router, shared.links, shared.hold_downs
        self._context = shared.router.context
        self._reservation = reservation
        self._key = reservation.key
        self.attempt: UpstreamJoin | None = None
        self.old: UpstreamJoin | None = None
        self._timer = self._context.timers.timer(self._on_timer)
        self._overlap_timer = self._context.timers.timer(self.release_old)
        # The state from which a move would start. If it changes, the move is cancelled.
        self._starting_state: tuple[object, ...] | None = None
        # The link-state database's counter `improvements` at the last search. While the counter
        # stays the same, no path in the domain has become better. None forces a search.
        self._improvements_seen: int | None = None
        self._candidate: Route = ()  # the better route that the last search has found
        self._backoff = 1  # the wait after a failed move, as a multiple of `qos.refresh`
        # `_follow_assert` can restart an Assert election, so that the neighbour that has confirmed
        # our QoS Join takes part. It then stores that QoS Join here, and does not restart the
        # election again if the neighbour loses.
        self._forced_into_election: UpstreamJoin | None = None

    def assert_winner(self) -> Peer | None:
        """The Assert winner that forwards the flow onto a LAN without a reservation, or None.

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
        """If the reservation has changed, cancel any move, and restart the wait for a new move.

        `increasing` says that a request for a higher rate still awaits its answer. The reservation
        does not move during that time.
        """
        confirmed, winner = self._reservation.confirmed, self.assert_winner()
        state = None
        if confirmed and not increasing:
            state = confirmed, confirmed.rate, winner, None if winner else confirmed.path
        if state != self._starting_state:
            self._starting_state, self._improvements_seen, self._candidate = state, None, ()
            self._cancel_attempt()
            self._timer.stop()
            if state:
                self._timer.start(ASSERT_DELAY if winner else self._period)
        if confirmed is None:
            self.release_old()

    def flow_settled(self, flow: Flow) -> None:
        """Release the old path once the forwarding entry no longer accepts packets from it."""
        overlap = flow.entry.old if flow.entry else None
        if self.old and not (overlap and overlap.iif == self.old.peer.interface.index):
            self.release_old()
        forced = self._forced_into_election
        if forced and flow.assert_winner(forced.peer.interface) == forced.peer:
            self._forced_into_election = None

    def link_state_changed(self) -> None:
        """Forget the better route if it is no longer the best one."""
        if self._candidate and self._search().find() != self._candidate:
            self._improvements_seen, self._candidate = None, ()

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

    def forget_joins_to(self, peer: Peer) -> None:
        """Forget our QoS Joins to a neighbour. Send no release, because a new QoS Join follows."""
        for join in self.attempt, self.old:
            if join and join.peer == peer:
                join.timer.stop()
        if self.attempt and self.attempt.peer == peer:
            self.attempt = None
        if self.old and self.old.peer == peer:
            self.old = None

    def on_confirmed(self, join: UpstreamJoin) -> None:
        """Use the attempt's path if it leads to the Assert winner, or is better than the old path.

        The paths are compared again, because the confirmed path can differ from the requested one.
        """
        if join is not self.attempt:
            return
        if join.peer == self.assert_winner() or self._search().is_better(join):
            self.attempt, self._backoff = None, 1
            self._reservation.move_to(join)
        else:
            self.on_failure(join)

    def on_failure(self, join: UpstreamJoin) -> None:
        """Handle a refusal of the QoS Join `attempt` or `old`."""
        if join is self.old:
            self.release_old()
        elif join is self.attempt:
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
        if self._candidate or self._improvements_seen != improvements or search.shorter_exits():
            before, self._candidate, self._improvements_seen = (
                self._candidate,
                search.find(),
                improvements,
            )
            if before and before == self._candidate:
                self._start_attempt(before)

    def _shares_lan_with_members(self) -> bool:
        """Whether the upstream link is also a LAN whose local members request this reservation.

        The upstream neighbour is then the Assert winner there, and no better path is looked for.
        """
        confirmed, request = self._reservation.confirmed, self._reservation.request
        return bool(confirmed and request and confirmed.peer.interface in request.interfaces)

    def _follow_assert(self, winner: Peer) -> None:
        """Ask the Assert winner to reserve the rate.

        If the neighbour that has already reserved it would win the Assert, restart the election
        instead.
        """
        confirmed, flow = self._reservation.confirmed, self._router.tib.find(*self._key)
        assert confirmed
        assert flow
        machine = flow.asserts[winner.interface.index]
        # A router with a reservation uses the length of its reserved path as its Assert metric
        # (see `with_assert_metric`). The neighbour's path is one router shorter than ours.
        neighbor_metric = Metric(False, 0, len(confirmed.path) - 1, confirmed.peer.address)
        on_upstream_link = winner.interface is confirmed.peer.interface
        neighbor_would_win = on_upstream_link and neighbor_metric.beats(machine.winner)
        if neighbor_would_win and self._forced_into_election is not confirmed:
            # Our PIM Joins go to the winner, so the neighbour that has reserved takes no part in
            # the election. Forget the winner and send a PIM Join. The neighbour then forwards and
            # wins.
            self._forced_into_election = confirmed
            machine.clear()
            flow.upstream.timer.at_most(0)
            return
        lan = winner.interface
        on_lan = [interface_id(lan), *(peer_id(Peer(lan, each.address)) for each in lan.neighbors)]
        search = RouteSearch(self._router, self._links, self._key, confirmed.rate, on_lan)
        self._start_attempt(search.through(peer_id(winner)))

    def _start_attempt(self, route: Route) -> None:
        confirmed, peer = self._reservation.confirmed, self._reservation.selector.first_hop(route)
        assert confirmed
        self._timer.stop()
        self._candidate = ()
        held_down = self._hold_downs.applies(self._key, route[0]) and peer != self.assert_winner()
        if held_down or not (
            peer and peer.interface.admits(self._key[1]) and len(route) <= MAX_HOPS
        ):
            self._attempt_failed()
            return
        self.forget_joins_to(peer)
        unanswered = self._reservation.on_unanswered
        self.attempt = UpstreamJoin(self._context, self._key, peer, route[1:], unanswered)
        self.attempt.request_rate(confirmed.rate, (self._links.router_id,))

    def _attempt_failed(self) -> None:
        if winner := self.assert_winner():
            self._reservation.on_winner_cannot_reserve(winner)
        else:
            self._improvements_seen, self._backoff = None, min(2 * self._backoff, MAX_BACKOFF)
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
