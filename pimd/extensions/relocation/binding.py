"""Table 2 and section 4.1: which RP one router uses for a group, and how it learns of a new one.

News of another RP is only a rumour. The router asks its next hop toward that RP, which asks in
turn, and believes the NEW_RP that comes back. Renewals come down the same way, and are asked for
again when they fail to.
"""

from collections.abc import Callable
from math import inf

from msgspec.structs import replace

from pimd.core.interfaces import Peer
from pimd.core.rpf import Lookup
from pimd.core.sm import upstream
from pimd.core.sm.group import Group
from pimd.extensions.relocation.domain import PATIENCE, RETRY, Domain, below, speaks, stranger
from pimd.extensions.relocation.lease import Lease
from pimd.extensions.relocation.messages import IAmRp, NewRp, RpAsk, RpReport
from pimd.wire.address import Address

SHORTEST_TICK = 0.02
REJOINS = 3  # after a move: one lost Join would otherwise cost a working tree a minute


class Binding:
    def __init__(
        self, domain: Domain, group: Address, changed: Callable[["Binding"], None]
    ) -> None:
        self._domain = domain
        self._context = domain.context
        self.group = group
        self._changed = changed
        self.lease: Lease | None = None
        self.rumour: Lease | None = None  # it expires when we give up asking
        self._serves_on = False  # we are the old RP, and its tree is still ours
        self._subscribers: dict[Peer, float] = {}  # until when
        self._informant: Peer | None = None  # the last lease came from there
        self._asked = -inf
        self._rejoins = 0
        self._rejoin = self._context.timers.timer(self._join_again)
        self._former: tuple[Group, Address] | None = None
        self._lookup: Lookup | None = None
        self.timer = self._context.timers.timer(self._tick)

    def rp(self, hashed: Address | None) -> Address | None:
        lease = self.lease
        if lease is None or not self._valid(lease):
            return hashed
        return lease.old if self._serves_on else lease.rp

    @property
    def former_rp(self) -> Address | None:
        """The old RP, while it overlaps with the new one and the group has had state throughout."""
        star_g, rp = self._former or (None, None)
        return rp if star_g is self._domain.tib.groups.get(self.group) else None

    def close(self) -> None:
        self.timer.stop()
        self._rejoin.stop()
        self.lease = self.rumour = None
        self._follow()

    def path_changed(self) -> None:
        self.wake()

    def wake(self) -> None:
        self.timer.at_most(0)

    def restarted(self, peer: Peer) -> None:
        if peer == self._informant:
            self._informant, self._asked = None, -inf
            self.wake()

    # What others say

    def hear(self, news: Lease) -> None:
        """Of a later term than ours, and from a side that could know."""
        if self.is_news(news):
            fresh = self.rumour is None or self.rumour.order != news.order
            self.rumour = news._replace(expires=self._context.now() + PATIENCE)
            if fresh:
                self._asked = -inf
            self.wake()

    def is_news(self, news: Lease) -> bool:
        return self.lease is None or news.order > self.lease.order

    def is_upstream(self, peer: Peer) -> bool:
        terms = filter(None, (self.lease, self.rumour))
        return any(self._next_hop(term) == peer for term in terms)

    def on_ask(self, peer: Peer, theirs: Lease) -> None:
        self._subscribers[peer] = self._context.now() + max(theirs.holdtime, PATIENCE)
        if self.is_news(theirs):
            self.hear(theirs)
        elif self.lease and self._outdates(self.lease, theirs):
            self.inform(peer)
        self.wake()

    def inform(self, peer: Peer) -> None:
        if self.lease and speaks(peer):
            peer.send(self.lease.tell(NewRp, self._context.now()))

    def adopt(self, lease: Lease, informant: Peer | None = None) -> None:
        """From the next hop toward its RP, or from the hashed RP at the RP itself."""
        before, star_g = self.lease, self._domain.tib.groups.get(self.group)
        if before and lease.order < before.order:
            return
        moved = before is None or before.order != lease.order
        if self.rumour and self.rumour.order <= lease.order:
            self.rumour = None
        if not moved and informant != self._informant and star_g:
            star_g.upstream.on(upstream.Event.RP_CHANGED)  # it may have dropped our Join
        self._informant = informant
        if moved:
            in_office = star_g is not None and star_g.i_am_rp and star_g.rp == lease.old
            self._serves_on = in_office and not self._domain.owns(lease.rp)
        if before is None or self._outdates(lease, before):
            self.lease = lease
            for peer in dict.fromkeys((*self._subscribers, *below(star_g))):
                if peer != informant:
                    self.inform(peer)
        if moved:
            self._apply()
        self.wake()

    # Keeping it up

    def _tick(self) -> None:
        now, lease = self._context.now(), self.lease
        self._subscribers = {peer: end for peer, end in self._subscribers.items() if end > now}
        if self.rumour and not self._valid(self.rumour):
            self.rumour = None
        if lease and not self._valid(lease):
            self.lease, self._serves_on, self._informant = None, False, None
            self._apply()
        elif lease and now >= lease.overlap_until and (self._serves_on or self.former_rp):
            self._serves_on = False
            self._apply()
        if not (self.lease or self.rumour):
            self._changed(self)
            return
        lease, due = self.lease, [RETRY] if self.rumour else []
        if lease:
            due += (time - now for time in (lease.expires, lease.overlap_until) if time > now)
        if lease and lease.relocated and self._needed(lease):
            late = lease.expires - now < lease.holdtime - 1.5 * lease.period
            unheard = self._informant != self._next_hop(lease)
            due.append(min(RETRY, lease.period / 4) if late or unheard else lease.period / 2)
            if now - self._asked >= (0.9 * due[-1] if late or unheard else lease.period):
                self._ask(lease)
        if self.rumour and (self.lease or now - self._asked >= 0.9 * RETRY):
            self._ask(self.rumour._replace(expires=now))
        self.timer.at_most(max(SHORTEST_TICK, min(due, default=RETRY)))

    def _ask(self, term: Lease) -> None:
        domain, now, peer = self._domain, self._context.now(), self._next_hop(term)
        self._asked = now
        blocker = stranger(domain.tib.groups.get(self.group))
        if domain.owns(term.rp):
            if term is self.lease:
                domain.unicast(term.tell(IAmRp, now), term.hashed, term.rp)
        elif peer and speaks(peer):
            peer.send(replace(term.tell(RpAsk, now), overlap=0))
        elif peer and not term.relocated:  # nobody on the way home needs to be told
            self.adopt(term._replace(expires=now + term.holdtime))
        elif peer:
            blocker = peer.address
        if blocker and term.relocated:
            domain.unicast(RpReport(self.group, 0, blocker, blocked=True), term.rp)

    def _apply(self) -> None:
        self._follow()
        if star_g := self._domain.tib.groups.get(self.group):
            lease = self.lease
            overlaps = lease and self._context.now() < lease.overlap_until and lease.old != lease.rp
            self._former = (star_g, lease.old) if lease and overlaps else None
            star_g.remap()
        if self.lease:
            self._rejoins = REJOINS
            self._rejoin.start(2 * RETRY)
            self._changed(self)

    def _join_again(self) -> None:
        self._rejoins -= 1
        if self._rejoins:
            self._rejoin.start(2 * RETRY)
        if star_g := self._domain.tib.groups.get(self.group):
            for tree in star_g, *star_g.flows.values():
                tree.upstream.on(upstream.Event.JOIN_TIMER)

    def _follow(self) -> None:
        rpf = self._domain.router.rpf
        if self._lookup:
            rpf.unfollow(self._lookup, self)
        self._lookup = rpf.follow(self.lease.rp, self) if self.lease else None

    def _needed(self, lease: Lease) -> bool:
        """The RP gives its office up once the group is idle, whoever may still listen."""
        star_g, owns = self._domain.tib.groups.get(self.group), self._domain.owns
        flows = star_g.flows.values() if star_g else ()
        sending = any(flow.register or (flow.star_g.i_am_rp and flow.keepalive) for flow in flows)
        if sending or (star_g and star_g.immediate_olist()):
            return True
        return not owns(lease.rp) and (owns(lease.hashed) or bool(self._subscribers))

    def _next_hop(self, term: Lease) -> Peer | None:
        return self._domain.router.rpf.path(term.rp).peer

    def _valid(self, term: Lease) -> bool:
        domain = self._domain
        listed = term.hashed == domain.hashed(self.group) and term.rp in domain.candidates(
            self.group
        )
        return listed and self._context.now() < term.expires

    @staticmethod
    def _outdates(lease: Lease, other: Lease) -> bool:
        """A renewal counts once it is more than the time that messages spend on their way."""
        return lease.order > other.order or lease.expires > other.expires + lease.period / 4
