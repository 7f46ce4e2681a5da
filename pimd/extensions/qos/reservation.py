"""The state machine of one flow's reservation at one router (Kato et al., sections 3.1 and 3.2).

The downstream state is a `Branch` for each neighbour, and a `LocalRequest` if our own members want
a rate. The upstream state has two `UpstreamJoin`s: the confirmed one, and the attempt, which asks
for a first or a higher rate and has no answer yet. Every event ends in `reconcile`, which adjusts
the upstream state to the downstream state.

A QoS Join's `trail` lists the routers that the request has passed. A Confirm's `path` lists the
routers of the reserved path, starting at the source's router.

The attempt and the confirmed Join may go to different neighbours. Two rules prevent loops:

- The attempt asks for a higher rate than has been confirmed to any router downstream of us. So if
  it reaches one of those routers, that router cannot confirm it.
- A router refuses a QoS Join whose `trail` has its own ID, and a Confirm whose `path` has it. This
  is needed when messages are lost, or when `path_change` moves a reservation at the same rate. To
  keep the paths correct, a router whose path has changed confirms its branches again.
"""

from collections.abc import Iterator
from typing import Literal, NamedTuple

from pimd.core.interfaces import Interface, Peer
from pimd.core.sm.flow import Flow
from pimd.extensions.advert import UNLIMITED
from pimd.extensions.interface_ids import interface_id, peer_id
from pimd.extensions.linkstate.settings import LinkSettings
from pimd.extensions.nack import NackReason
from pimd.extensions.qos.admission import FlowKey
from pimd.extensions.qos.branch import Branch
from pimd.extensions.qos.local_request import LocalRequest
from pimd.extensions.qos.messages import MAX_HOPS, JoinNack, QosConfirm, QosJoin
from pimd.extensions.qos.path_change import PathChange
from pimd.extensions.qos.sending import send
from pimd.extensions.qos.settings import QosSettings
from pimd.extensions.qos.shared_state import SharedState
from pimd.extensions.qos.upstream import UpstreamSelector
from pimd.extensions.qos.upstream_join import UpstreamJoin
from pimd.wire.address import Address, format_address

PRUNE_DELAY = 1.0  # A reservation ends this many seconds after a Prune.


class Status(NamedTuple):
    """The state of a local request, as `pimd show reservations` names it."""

    state: str
    reason: str | None = None


class Reservation:
    """One flow's reservation. It removes itself when nothing downstream needs it."""

    def __init__(self, shared: SharedState, key: FlowKey) -> None:
        self._router, self._links, self._admission, self._hold_downs, self._all_reservations = (
            shared
        )
        self._context = shared.router.context
        self.selector = UpstreamSelector(shared.router, shared.links, key)
        self.key = key
        self.branches: dict[Peer, Branch] = {}
        self.request: LocalRequest | None = None
        self.confirmed: UpstreamJoin | None = None
        self._attempt: UpstreamJoin | None = None
        self._attempt_for: Branch | LocalRequest | None = None  # who needs the attempt's rate
        self._reserved: dict[Interface, int] = {}  # the rates that admission control has recorded
        self._assert_winners: list[tuple[Interface, Peer | None]] = []  # as last seen
        self._last_status: Status | None = None
        self.path_change = PathChange(shared, self)

    # From downstream

    def set_local_request(self, rate: int, interfaces: tuple[Interface, ...]) -> None:
        """Set the rate that the members on these interfaces request. A rate of 0 removes it."""
        request = self.request
        if request and (request.rate, request.interfaces) == (rate, interfaces):
            return
        if request:
            request.retry_timer.stop()
        self.request = LocalRequest(self._context, rate, self.reconcile) if rate else None
        if self.request:
            self.request.interfaces = interfaces
        self.reconcile()

    def on_join(self, peer: Peer, join: QosJoin) -> None:
        """Create, refresh or release a neighbour's branch."""
        branch = self.branches.get(peer)
        if join.rate == 0:
            self._remove_branch(branch)
        else:
            if branch is None:
                timer = self._context.timers.timer
                expiry = timer(lambda: self.remove_peer(peer, also_upstream=False))
                prune_timer = timer(lambda: self.evict(peer.interface, NackReason.PATH_LOST))
                branch = self.branches[peer] = Branch(peer, join, expiry, prune_timer)
            if join.number != branch.join.number:  # a new request, and not a refresh
                branch.joined, branch.avoid = False, []
                branch.prune_timer.stop()
            branch.join = join
            branch.expiry.start(join.holdtime)
            self._admit(branch)
        self.reconcile()

    def update_from_joins(self, flow: Flow) -> None:
        """End the branches on a link whose PIM Join has been pruned or has expired.

        They end after `PRUNE_DELAY`. While downstream routers move to the reserved path, the Prune
        on their old path can arrive before the Join on the new one.
        """
        for branch in self.branches.values():
            joined = branch.peer.interface.index in flow.joins
            if joined:
                branch.prune_timer.stop()
                lost_assert = flow.assert_winner(branch.peer.interface) is not None
                if lost_assert != branch.lost_assert:
                    branch.lost_assert = lost_assert
                    flow.mark_changed()
            elif branch.joined:
                branch.prune_timer.start(PRUNE_DELAY)
            branch.joined = joined and branch.granted > 0 and not branch.lost_assert
        self.path_change.flow_settled(flow)
        winners = [(each.interface, each.lost_to) for each in flow.asserts.values()]
        if winners != self._assert_winners:
            self._assert_winners = winners
            self.reconcile()

    def evict(self, interface: Interface, reason: NackReason) -> None:
        """End every branch on the interface with a Join-NACK."""
        for branch in list(self.branches.values()):
            if branch.peer.interface is interface:
                branch.granted = 0
                self._refuse(branch, reason, interface_id(interface))
        self.reconcile()

    # From upstream

    def on_confirm(self, peer: Peer, confirm: QosConfirm) -> None:
        join = self._find_join(peer, confirm.number)
        if join is None or confirm.rate < join.rate:
            return
        if self._links.router_id in confirm.path or len(confirm.path) >= MAX_HOPS:
            self._fail(join, NackReason.LOOP, join.link)
        else:
            before = join.path
            join.confirmed(confirm.path)
            if join is self._attempt:
                self._attempt = None
                self._set_upstream(join)
            elif join is not self.confirmed:
                self.path_change.on_confirmed(join)
            elif before != join.path:
                self._path_changed()
                self._confirm_again()
        self.reconcile()

    def on_nack(self, peer: Peer, nack: JoinNack) -> None:
        join, confirmed = self._find_join(peer, nack.number), self.confirmed
        if join is None:
            return
        # A Join-NACK for an increase also says how much the neighbour still has reserved for us.
        if (
            confirmed
            and confirmed is not join
            and confirmed.peer == peer
            and nack.held < confirmed.rate
        ):
            self._fail(confirmed, NackReason.PATH_LOST, nack.link)
        self._fail(join, nack.reason, nack.link)
        self.reconcile()

    def remove_peer(self, peer: Peer, also_upstream: bool = True) -> None:
        """Remove a neighbour's branch and, with `also_upstream`, our QoS Joins to it."""
        self._remove_branch(self.branches.get(peer))
        for join in self._upstream_joins() if also_upstream else ():
            if join.peer == peer:
                self._fail(join, NackReason.PATH_LOST, join.link)
        self.reconcile()

    def on_unanswered(self, join: UpstreamJoin) -> None:
        self._fail(join, NackReason.NO_ANSWER, join.link)
        self.reconcile()

    # From `path_change`

    def move_to(self, join: UpstreamJoin) -> None:
        """Replace the confirmed Join with one that has the same rate on another path."""
        self._set_upstream(join)
        self._emit("reservation-moved", "info", path=list(map(format_address, self.path)))

    def on_winner_cannot_reserve(self, winner: Peer) -> None:
        """Handle an Assert winner that cannot reserve the rate on its LAN.

        If the LAN is our upstream link, the confirmed Join fails. Otherwise the local request does.
        """
        assert self.confirmed
        lan, peer = winner.interface, self.confirmed.peer
        where = {"interface": lan.name, "winner": format_address(winner.address)}
        self._emit("assert-winner-not-reserved", "warning", **where)
        if lan is peer.interface:
            self._hold_downs.start(self.key, self.confirmed.link)
            self._fail(self.confirmed, NackReason.NOT_ALLOWED, self.confirmed.link)
        elif self.request:
            self.request.give_up(NackReason.NOT_ALLOWED)

    def end(self) -> None:
        """Remove all state, because the extension stops."""
        for branch in list(self.branches.values()):
            branch.granted = 0
            self._refuse(branch, NackReason.PATH_LOST, interface_id(branch.peer.interface))
        self.set_local_request(0, ())

    # Adjusting the upstream state to the downstream state

    def reconcile(self) -> None:
        """Answer downstream, request or release upstream, and update admission control."""
        while self._step():
            pass
        self.path_change.review(increasing=self._attempt is not None)
        self._update_admission()
        self._emit_status()
        if not (self.branches or self.request):
            self._all_reservations.pop(self.key, None)

    def _step(self) -> bool:
        """Take the next action that is due. Return True if another may be due."""
        request = self.request if self.request and not self.request.refused else None
        if request and not self._admits_members(request):
            request.give_up(NackReason.NO_BANDWIDTH)
            return True
        # Answer the branches and the local request, as far as the upstream rate allows.
        available = self._upstream_rate()
        for branch in self.branches.values():
            if branch.granted > available:  # The source is no longer directly connected.
                branch.granted = 0
                self._refuse(branch, NackReason.PATH_LOST, interface_id(branch.peer.interface))
                return True
            if branch.granted < branch.requested <= available:
                branch.granted = branch.requested
                self._confirm(branch)
        if request and request.rate <= available and not self.path_change.assert_winner():
            request.on_granted()
        # Raise, lower or release the upstream rate, so that it equals the highest requested rate.
        rates: dict[Branch | LocalRequest, int] = {
            each: each.requested for each in self.branches.values()
        }
        rates |= {request: request.rate} if request else {}
        attempt = self._attempt
        still_wanted = self._attempt_for and rates.get(self._attempt_for)
        if attempt and (still_wanted != attempt.rate or attempt.rate <= available):
            self._cancel_attempt()
        highest = max(rates.values(), default=0)
        if self._attempt is None and highest > available:
            self._start_attempt(max(rates, key=rates.__getitem__), highest)
            return self._attempt is None  # true if it was refused at once
        if self.confirmed and (not highest or available == UNLIMITED):
            self._set_upstream(None)
        elif self.confirmed and self.confirmed.rate > highest and self._attempt is None:
            self.confirmed.request_rate(highest, (self._links.router_id,))
        return False

    def _upstream_rate(self) -> int:
        """The rate that is reserved from the source to here. It is unlimited at the first hop."""
        if self._router.rpf.path(self.key[0]).connected:
            return UNLIMITED
        return self.confirmed.rate if self.confirmed else 0

    def _forwarding_interfaces(self, request: LocalRequest) -> list[Interface]:
        """The members' interfaces on which this router has not lost an Assert."""
        flow = self._router.tib.find(*self.key)
        return [each for each in request.interfaces if not (flow and flow.assert_winner(each))]

    def _admits_members(self, request: LocalRequest) -> bool:
        """Whether the members' interfaces have room for the request.

        Until the path is reserved, this includes the interfaces on which we have lost an Assert.
        With the reserved path, this router may win that Assert. If it then had to give up the path
        for lack of room, packets would be duplicated.
        """
        reserved = request.rate <= self._upstream_rate()
        interfaces = self._forwarding_interfaces(request) if reserved else request.interfaces
        return all(
            LinkSettings.of(interface.config).reservable is None
            or self._admission.admits(interface, self.key, request.rate)
            for interface in interfaces
        )

    def _admit(self, branch: Branch) -> None:
        """Apply admission control to a branch's QoS Join."""
        interface, join = branch.peer.interface, branch.join
        branch.granted = min(branch.granted, join.rate)
        if self._links.router_id in join.trail or len(join.trail) >= MAX_HOPS:
            self._refuse(branch, NackReason.LOOP, interface_id(interface))
        elif not interface.admits(join.group):
            self._refuse(branch, NackReason.NOT_ALLOWED, interface_id(interface))
        elif not self._admission.admits(interface, self.key, join.rate):
            self._refuse(branch, NackReason.NO_BANDWIDTH, interface_id(interface))
        else:
            branch.requested = join.rate
            if branch.granted == join.rate:
                self._confirm(branch)

    def _start_attempt(self, requester: Branch | LocalRequest, rate: int) -> None:
        """Send a QoS Join upstream for this requester, or refuse it if there is no route."""
        trail = requester.join.trail if isinstance(requester, Branch) else ()
        route, better_border = self.selector.route(requester, rate)
        peer = self.selector.first_hop(route)
        if peer and self._hold_downs.applies(self.key, peer_id(peer)):
            self._pass_refusal(requester, NackReason.NOT_ALLOWED, peer_id(peer))
        elif peer and peer.interface.admits(self.key[1]) and len(route) <= MAX_HOPS:
            self.path_change.forget_joins_to(peer)
            self._attempt = UpstreamJoin(
                self._context, self.key, peer, route[1:], self.on_unanswered
            )
            self._attempt_for = requester
            if self.confirmed and self.confirmed.peer == peer:
                self.confirmed.timer.stop()  # The attempt also refreshes the confirmed rate.
            self._attempt.request_rate(rate, (*trail, self._links.router_id))
        elif route:
            self._pass_refusal(requester, NackReason.NO_PATH, route[0])
        elif isinstance(requester, Branch) and better_border:
            self._refuse(requester, NackReason.OTHER_BORDER, better_border)
        elif isinstance(requester, Branch):
            self._refuse(
                requester,
                requester.reason if requester.avoid else NackReason.NO_PATH,
                self.selector.link_to_avoid(requester),
            )
        else:
            requester.give_up(
                requester.reason if requester.avoid and requester.reason else NackReason.NO_PATH
            )

    def _set_upstream(self, join: UpstreamJoin | None) -> None:
        """Replace the confirmed Join.

        The old one is released: at once, or by `path_change` after the move to the new path. No
        release is sent to a neighbour that has a newer Join from us, because it would end that too.
        """
        old, self.confirmed = self.confirmed, join
        if old and any(other and other.peer == old.peer for other in (join, self._attempt)):
            old.timer.stop()
        elif old and join:
            self.path_change.keep_old(old)
        elif old:
            old.release()
        self._path_changed()
        if old and join and old.path != join.path:
            self._confirm_again()

    def _confirm_again(self) -> None:
        """Send the new path to the branches that wait for no other answer."""
        for branch in self.branches.values():
            if branch.granted == branch.requested:
                self._confirm(branch)

    def _path_changed(self) -> None:
        if flow := self._router.tib.find(*self.key):
            flow.path_changed()

    def _cancel_attempt(self) -> None:
        attempt, self._attempt = self._attempt, None
        assert attempt
        if self.confirmed and self.confirmed.peer == attempt.peer:
            attempt.timer.stop()
            self.confirmed.request_rate(self.confirmed.rate, (self._links.router_id,))
        else:
            attempt.release()

    def _fail(self, join: UpstreamJoin, reason: int, link: Address) -> None:
        """Handle the failure of the attempt or of the confirmed Join. `link` is to be avoided."""
        if join is self._attempt:
            self._cancel_attempt()
            assert self._attempt_for
            self._pass_refusal(self._attempt_for, reason, link)
        elif join is self.confirmed:
            self._set_upstream(None)
            for branch in [branch for branch in self.branches.values() if branch.granted]:
                branch.granted = 0
                self._refuse(branch, NackReason.PATH_LOST, link)
        else:
            self.path_change.on_failure(join)

    def _upstream_joins(self) -> list[UpstreamJoin]:
        joins = self.confirmed, self._attempt, self.path_change.attempt, self.path_change.old
        return list(filter(None, joins))

    def _find_join(self, peer: Peer, number: int) -> UpstreamJoin | None:
        """The Join of ours to which an answer with this sender and number belongs."""
        joins = self._upstream_joins()
        return next((each for each in joins if (each.peer, each.number) == (peer, number)), None)

    def _pass_refusal(self, requester: Branch | LocalRequest, reason: int, link: Address) -> None:
        """Report a failed attempt to its requester.

        A border router first tries its other exits from the domain, within the limit `qos.tries`.
        """
        if isinstance(requester, LocalRequest):
            requester.on_refusal(reason, link)
        elif self.branches.get(requester.peer) is not requester:
            pass  # the branch has been removed
        elif not self.selector.must_select_exit(requester):
            self._refuse(requester, reason, link)
        elif len(requester.avoid) + 1 >= QosSettings.of(self._context.config).tries:
            self._refuse(requester, reason, self.selector.link_to_avoid(requester))
        else:  # Crankback (section 3.2): this border router tries another exit.
            requester.avoid.append(link)
            requester.reason = reason

    def _confirm(self, branch: Branch) -> None:
        source, group = self.key
        confirm = QosConfirm(branch.join.number, group, source, branch.granted, self.path)
        send(self._context, branch.peer, confirm)

    def _refuse(self, branch: Branch, reason: int, link: Address) -> None:
        """Send a Join-NACK and free the requested rate. A rate that was granted earlier stays."""
        source, group = self.key
        branch.requested = branch.granted
        nack = JoinNack(branch.join.number, group, source, reason, link, branch.granted)
        send(self._context, branch.peer, nack)
        if not branch.granted:
            self._remove_branch(branch)

    def _remove_branch(self, branch: Branch | None) -> None:
        if branch:
            branch.expiry.stop()
            branch.prune_timer.stop()
            del self.branches[branch.peer]
            if branch.lost_assert:
                self._path_changed()

    def _update_admission(self) -> None:
        """Reserve on each interface the highest rate that is requested there."""
        rates: dict[Interface, int] = {}
        for interface, _, rate, _ in self.downstream_requests():
            rates[interface] = max(rate, rates.get(interface, 0))
        for interface in self._reserved | rates:
            self._admission.reserve(interface, self.key, rates.get(interface, 0))
        self._reserved = rates

    def downstream_requests(self) -> Iterator[tuple[Interface, Address | None, int, bool]]:
        """Yield (interface, neighbour, rate, confirmed). The neighbour is None for our members."""
        for peer, branch in self.branches.items():
            yield peer.interface, peer.address, branch.requested, branch.granted == branch.requested
        if (request := self.request) and not request.refused:
            for interface in self._forwarding_interfaces(request):
                if LinkSettings.of(interface.config).reservable is not None:
                    yield interface, None, request.rate, request.rate <= self._upstream_rate()

    def status(self) -> Status | None:
        """The state of the local members' request, if there is one."""
        if (request := self.request) is None:
            return None
        if request.refused:
            return Status("refused", NackReason.name_of(request.reason or 0))
        reserved = request.rate <= self._upstream_rate() and not self.path_change.assert_winner()
        return Status("reserved" if reserved else "pending")

    @property
    def path(self) -> tuple[Address, ...]:
        """The router IDs of the reserved path, from the source's router to this one."""
        return *(self.confirmed.path if self.confirmed else ()), self._links.router_id

    def _emit_status(self) -> None:
        """Emit the event `reservation` if the request's state has changed."""
        status = self.status()
        if status != self._last_status:
            self._last_status = status
            state, reason = status or Status("released")
            self._emit("reservation", "info", state=state, reason=reason)

    def _emit(self, event: str, level: Literal["info", "warning"], **fields: object) -> None:
        source, group = map(format_address, self.key)
        self._context.event(event, level, source=source, group=group, **fields)
