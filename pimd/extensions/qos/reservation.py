"""One flow's reservation in one router.

Downstream are the `Branch`es of neighbours, and perhaps our own `Request`. Upstream is a lease,
which is a confirmed `Claim`, and at most one attempt at a larger one. Every event ends in `review`,
which makes the upstream side fit the downstream one.

The lease moves to another neighbour only for a larger rate. No router below us holds that much, so
none of them can be the one that confirms it: reserved paths form no loop. The trail in a QoS Join
and the path in a Confirm catch what lost messages leave.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

from pimd.core.interfaces import Interface, Peer
from pimd.core.router import Router
from pimd.core.sm.flow import Flow
from pimd.extensions.advert import UNLIMITED
from pimd.extensions.linkstate.service import LinkStates
from pimd.extensions.linkstate.settings import LinkSettings
from pimd.extensions.nack import NackReason
from pimd.extensions.protocols import external_peer
from pimd.extensions.qos.branch import Branch
from pimd.extensions.qos.choice import Choice, Route
from pimd.extensions.qos.claim import Claim
from pimd.extensions.qos.ledger import FlowKey, Ledger
from pimd.extensions.qos.messages import MAX_HOPS, JoinNack, QosConfirm, QosJoin
from pimd.extensions.qos.request import Request
from pimd.extensions.qos.rows import row
from pimd.extensions.qos.sending import send
from pimd.extensions.qos.settings import QosSettings
from pimd.wire.address import ANY, Address, format_address

REJOIN = 1.0  # seconds that a reservation outlasts a Prune


class Parts(NamedTuple):
    """What all reservations of a router share."""

    router: Router
    links: LinkStates
    ledger: Ledger
    reservations: dict[FlowKey, "Reservation"]


class Reservation:
    def __init__(self, parts: Parts, key: FlowKey) -> None:
        self._router, self._links, self._ledger, self._all = parts
        self._context = parts.router.context
        self.key = key
        self.branches: dict[Peer, Branch] = {}
        self.request: Request | None = None
        self.lease: Claim | None = None
        self._attempt: Claim | None = None
        self._attempt_for: Branch | Request | None = None
        self._booked: dict[Interface, int] = {}
        self._told: tuple[str, str | None] | None = None

    # From downstream

    def want(self, rate: int, interfaces: tuple[Interface, ...]) -> None:
        """What our own members on these interfaces ask; a rate of 0 for nothing."""
        request = self.request
        if request and (request.rate, request.interfaces) == (rate, interfaces):
            return
        if request:
            request.rest.stop()
        self.request = Request(self._context, rate, self.review) if rate else None
        if self.request:
            self.request.interfaces = interfaces
        self.review()

    def on_join(self, peer: Peer, join: QosJoin) -> None:
        branch = self.branches.get(peer)
        if join.rate == 0:
            self._drop(branch)
        else:
            if branch is None:
                timer = self._context.timers.timer
                expiry = timer(lambda: self.peer_gone(peer, upstream=False))
                pruned = timer(lambda: self.evict(peer.interface, NackReason.PATH_LOST))
                branch = self.branches[peer] = Branch(peer, join, expiry, pruned)
            if join.number != branch.join.number:
                branch.joined, branch.avoid = False, []
                branch.pruned.stop()
            branch.join = join
            branch.expiry.start(join.holdtime)
            self._admit(branch)
        self.review()

    def follow_joins(self, flow: Flow) -> None:
        """A Prune, or the expiry of a Join, ends the reservations on its link.

        Not at once: while the routers below move to the reserved path, the Prune along the way
        that they leave can overtake the Join.
        """
        for branch in self.branches.values():
            joined = branch.peer.interface.index in flow.joins
            if joined:
                branch.pruned.stop()
                bypassed = flow.assert_winner(branch.peer.interface) is not None
                if bypassed != branch.bypassed:
                    branch.bypassed = bypassed
                    flow.mark_changed()
            elif branch.joined:
                branch.pruned.start(REJOIN)
            branch.joined = joined and branch.granted > 0 and not branch.bypassed

    def evict(self, interface: Interface, reason: NackReason) -> None:
        for branch in list(self.branches.values()):
            if branch.peer.interface is interface:
                branch.granted = 0
                self._refuse(branch, reason, interface.address)
        self.review()

    # From upstream

    def on_confirm(self, peer: Peer, confirm: QosConfirm) -> None:
        claim = self._answered(peer, confirm.number)
        if claim is None or confirm.rate < claim.rate:
            return
        if self._links.router_id in confirm.path or len(confirm.path) >= MAX_HOPS:
            self._fail(claim, NackReason.LOOP, peer.address)
        else:
            hops = len(claim.path)
            claim.confirmed(confirm.path)
            if claim is self._attempt:
                self._attempt = None
                self._take(claim)
            elif hops != len(claim.path):
                self._path_changed()
        self.review()

    def on_nack(self, peer: Peer, nack: JoinNack) -> None:
        claim, lease = self._answered(peer, nack.number), self.lease
        if claim is None:
            return
        if lease and lease is not claim and lease.peer == peer and nack.held < lease.rate:
            self._fail(lease, NackReason.PATH_LOST, nack.link)
        self._fail(claim, nack.reason, nack.link)
        self.review()

    def peer_gone(self, peer: Peer, upstream: bool = True) -> None:
        self._drop(self.branches.get(peer))
        for claim in (self.lease, self._attempt) if upstream else ():
            if claim and claim.peer == peer:
                self._fail(claim, NackReason.PATH_LOST, peer.address)
        self.review()

    def end(self) -> None:
        for branch in list(self.branches.values()):
            branch.granted = 0
            self._refuse(branch, NackReason.PATH_LOST, branch.peer.interface.address)
        self.want(0, ())

    # Making the two sides fit

    def review(self) -> None:
        while self._step():
            pass
        self._book()
        self._tell()
        if not (self.branches or self.request):
            self._all.pop(self.key, None)

    def _step(self) -> bool:
        """Do the next thing that is due, and say whether there may be more."""
        request = self.request if self.request and not self.request.refused else None
        if request and not all(self._fits(each, request.rate) for each in request.interfaces):
            request.give_up(NackReason.NO_BANDWIDTH)
            return True
        have = self._have()
        for branch in self.branches.values():
            if branch.granted > have:  # we were the source's router, and are no longer
                branch.granted = 0
                self._refuse(branch, NackReason.PATH_LOST, branch.peer.interface.address)
                return True
            if branch.granted < branch.asked <= have:
                branch.granted = branch.asked
                self._confirm(branch)
        if request and request.rate <= have:
            request.granted()
        wishes: dict[Branch | Request, int] = {b: b.asked for b in self.branches.values()}
        wishes |= {request: request.rate} if request else {}
        attempt = self._attempt
        wanted = self._attempt_for and wishes.get(self._attempt_for)
        if attempt and (wanted != attempt.rate or attempt.rate <= have):
            self._withdraw()
        most = max(wishes.values(), default=0)
        if self._attempt is None and most > have:
            self._try(max(wishes, key=wishes.__getitem__), most)
            return self._attempt is None
        if self.lease and (not most or have == UNLIMITED):
            self._take(None)
        elif self.lease and self.lease.rate > most and self._attempt is None:
            self.lease.ask(most, (self._links.router_id,))
        return False

    def _have(self) -> int:
        if self._router.rpf.path(self.key[0]).connected:
            return UNLIMITED
        return self.lease.rate if self.lease else 0

    def _fits(self, interface: Interface, rate: int) -> bool:
        return LinkSettings.of(interface.config).reservable is None or self._ledger.admits(
            interface, self.key, rate
        )

    def _admit(self, branch: Branch) -> None:
        interface, join = branch.peer.interface, branch.join
        branch.granted = min(branch.granted, join.rate)
        if self._links.router_id in join.trail or len(join.trail) >= MAX_HOPS:
            self._refuse(branch, NackReason.LOOP, interface.address)
        elif not interface.admits(join.group):
            self._refuse(branch, NackReason.NOT_ALLOWED, interface.address)
        elif not self._ledger.admits(interface, self.key, join.rate):
            self._refuse(branch, NackReason.NO_BANDWIDTH, interface.address)
        else:
            branch.asked = join.rate
            if branch.granted == join.rate:
                self._confirm(branch)

    def _external_peers(self) -> list[Peer]:
        found = ((link, external_peer(self._context, link)) for link in self._router.interfaces)
        return [Peer(link, external.address) for link, external in found if external]

    def _try(self, wish: Branch | Request, rate: int) -> None:
        trail = wish.join.trail if isinstance(wish, Branch) else ()
        route, better = self._route(wish, rate)
        abroad = self._external_peers()
        peer = next(
            (p for p in (*self._links.peers, *abroad) if route and p.address == route[0]), None
        )
        if peer and peer.interface.admits(self.key[1]) and len(route) <= MAX_HOPS:
            self._attempt = Claim(self._context, self.key, peer, route[1:], self._unanswered)
            self._attempt_for = wish
            if self.lease and self.lease.peer == peer:
                self.lease.timer.stop()  # the attempt refreshes it
            self._attempt.ask(rate, (*trail, self._links.router_id))
        elif route:
            self._turn_down(wish, NackReason.NO_PATH, route[0])
        elif isinstance(wish, Branch) and better:
            self._refuse(wish, NackReason.OTHER_BORDER, better)
        elif isinstance(wish, Branch):
            self._refuse(wish, wish.reason if wish.avoid else NackReason.NO_PATH, self._blame(wish))
        else:
            wish.give_up(wish.reason if wish.avoid and wish.reason else NackReason.NO_PATH)

    def _route(self, wish: Branch | Request, rate: int) -> tuple[Route, Address]:
        """And if there is none, perhaps a border router that has a better way out."""
        choice = Choice(self._router, self._links, self.key, rate, wish.avoid)
        if isinstance(wish, Request):
            return choice.for_us(wish.border), ANY
        if self._chooses_for(wish):
            return choice.for_neighbor(wish.peer, own_exits=bool(wish.join.route))
        return wish.join.route, ANY

    def _chooses_for(self, branch: Branch) -> bool:
        """Whether its route ends here, at a border."""
        border = bool(self._external_peers())
        return border and branch.join.route in ((), (self._links.router_id,))

    def _blame(self, branch: Branch) -> Address:
        """What its sender should avoid, when we find no way on."""
        return self._links.router_id if self._chooses_for(branch) else branch.peer.interface.address

    def _take(self, claim: Claim | None) -> None:
        old, self.lease = self.lease, claim
        if old:
            old.timer.stop()
            if not any(other and other.peer == old.peer for other in (claim, self._attempt)):
                old.release()
        self._path_changed()

    def _path_changed(self) -> None:
        if flow := self._router.tib.find(*self.key):
            flow.path_changed()

    def _withdraw(self) -> None:
        attempt, self._attempt = self._attempt, None
        assert attempt
        if self.lease and self.lease.peer == attempt.peer:
            attempt.timer.stop()
            self.lease.ask(self.lease.rate, (self._links.router_id,))
        else:
            attempt.release()

    def _fail(self, claim: Claim, reason: int, link: Address) -> None:
        if claim is self._attempt:
            self._withdraw()
            assert self._attempt_for
            self._turn_down(self._attempt_for, reason, link)
        elif claim is self.lease:
            self._take(None)
            for branch in [branch for branch in self.branches.values() if branch.granted]:
                branch.granted = 0
                self._refuse(branch, NackReason.PATH_LOST, link)

    def _unanswered(self, claim: Claim) -> None:
        self._fail(claim, NackReason.NO_ANSWER, claim.peer.address)
        self.review()

    def _answered(self, peer: Peer, number: int) -> Claim | None:
        claims = self._attempt, self.lease
        return next((c for c in claims if c and (c.peer, c.number) == (peer, number)), None)

    def _turn_down(self, wish: Branch | Request, reason: int, link: Address) -> None:
        if isinstance(wish, Request):
            wish.turned_down(reason, link)
        elif self.branches.get(wish.peer) is not wish:
            pass
        elif not self._chooses_for(wish):
            self._refuse(wish, reason, link)
        elif len(wish.avoid) + 1 >= QosSettings.of(self._context.config).tries:
            self._refuse(wish, reason, self._blame(wish))
        else:  # 3.2: crankback
            wish.avoid.append(link)
            wish.reason = reason

    def _confirm(self, branch: Branch) -> None:
        source, group = self.key
        path = (*(self.lease.path if self.lease else ()), self._links.router_id)
        send(
            self._context,
            branch.peer,
            QosConfirm(branch.join.number, group, source, branch.granted, path),
        )

    def _refuse(self, branch: Branch, reason: int, link: Address) -> None:
        """Give back what was booked for the request. What was granted before stays."""
        source, group = self.key
        branch.asked = branch.granted
        send(
            self._context,
            branch.peer,
            JoinNack(branch.join.number, group, source, reason, link, branch.granted),
        )
        if not branch.granted:
            self._drop(branch)

    def _drop(self, branch: Branch | None) -> None:
        if branch:
            branch.expiry.stop()
            branch.pruned.stop()
            del self.branches[branch.peer]
            if branch.bypassed:
                self._path_changed()

    def _book(self) -> None:
        """Those who share a link share one reservation, the largest."""
        rates: dict[Interface, int] = {}
        for interface, _, rate, _ in self._shares():
            rates[interface] = max(rate, rates.get(interface, 0))
        for interface in self._booked | rates:
            self._ledger.book(interface, self.key, rates.get(interface, 0))
        self._booked = rates

    def _shares(self) -> Iterator[tuple[Interface, Address | None, int, bool]]:
        """For each: the interface, the neighbour, the rate, and whether it is confirmed."""
        for peer, branch in self.branches.items():
            yield peer.interface, peer.address, branch.asked, branch.granted == branch.asked
        if (request := self.request) and not request.refused:
            for interface in request.interfaces:
                if LinkSettings.of(interface.config).reservable is not None:
                    yield interface, None, request.rate, request.rate <= self._have()

    # Telling

    def _status(self, request: Request) -> tuple[str, str | None]:
        if request.refused:
            return "refused", NackReason.name_of(request.reason or 0)
        return "reserved" if request.rate <= self._have() else "pending", None

    def _tell(self) -> None:
        status = self._status(self.request) if self.request else None
        if status != self._told:
            self._told, (state, reason) = status, status or ("released", None)
            source, group = map(format_address, self.key)
            self._context.event(
                "reservation", "info", source=source, group=group, state=state, reason=reason
            )

    def show(self) -> Iterator[dict[str, Any]]:
        if request := self.request:
            state, reason = self._status(request)
            path = (*(self.lease.path if self.lease else ()), self._links.router_id)
            path_shown = list(map(format_address, path)) if state == "reserved" else []
            yield row(self.key, "request", request.rate, state) | {
                "reason": reason,
                "path": path_shown,
            }
        for interface, neighbor, rate, confirmed in list(self._shares()):
            where = {"interface": interface.name, "neighbor": neighbor and format_address(neighbor)}
            yield row(self.key, "link", rate, "reserved" if confirmed else "pending") | where
