"""One group's entry in a router's relocation state table (Table 2 and section 4.1).

A router does not use a new RP as soon as it learns of it. It sends RP Ask to its next hop toward
that RP, which does the same, and it accepts the NEW_RP that comes back. Renewals of the lease come
down the same path. If one is late, the router asks again.
"""

from collections.abc import Callable
from math import inf

from msgspec.structs import replace

from pimd.core.interfaces import Peer
from pimd.core.rpf import Lookup
from pimd.core.sm import upstream
from pimd.core.sm.group import Group
from pimd.extensions.relocation.common import (
    RETRY_INTERVAL,
    RETRY_TIMEOUT,
    Common,
    downstream_neighbors,
    neighbor_without_extension,
)
from pimd.extensions.relocation.lease import Lease
from pimd.extensions.relocation.messages import CAPABILITY, IAmRp, NewRp, RpAsk, RpReport
from pimd.wire.address import Address

MIN_TICK = 0.02
# Joins are repeated this often after a relocation. Otherwise, one lost Join would interrupt a
# working tree for a minute.
REJOINS = 3


class TableEntry:
    """The RP that this router uses for one group, and the lease that says so."""

    def __init__(
        self, common: Common, group: Address, changed: Callable[["TableEntry"], None]
    ) -> None:
        self._common = common
        self._context = common.context
        self.group = group
        self._changed = changed
        self.lease: Lease | None = None
        # A newer lease that our next hop has not confirmed; it expires when we stop asking.
        self.unconfirmed: Lease | None = None
        self._serving_old_tree = False  # true at the old RP while it still forwards on the old tree
        # The neighbours that have sent RP Ask, and until when each gets our updates.
        self._subscribers: dict[Peer, float] = {}
        self._learned_from: Peer | None = None  # the neighbour that sent the last lease
        self._last_asked = -inf
        self._rejoins = 0
        self._rejoin = self._context.timers.timer(self._join_again)
        self._former: tuple[Group, Address] | None = None
        self._lookup: Lookup | None = None
        self.timer = self._context.timers.timer(self._tick)

    def rp(self, hashed: Address | None) -> Address | None:
        """RP(G): the RP of a valid lease, or else the hashed RP."""
        lease = self.lease
        if lease is None or not self._valid(lease):
            return hashed
        return lease.old if self._serving_old_tree else lease.rp

    @property
    def former_rp(self) -> Address | None:
        """The old RP during the overlap, if the group has had state here since the move."""
        star_g, rp = self._former or (None, None)
        return rp if star_g is self._common.tib.groups.get(self.group) else None

    def close(self) -> None:
        self.timer.stop()
        self._rejoin.stop()
        self.lease = self.unconfirmed = None
        self._follow_route()

    def path_changed(self) -> None:
        self.schedule_check()

    def schedule_check(self) -> None:
        """Schedule an immediate check of this entry."""
        self.timer.at_most(0)

    def neighbor_restarted(self, peer: Peer) -> None:
        """Ask for the lease again if the neighbour that sent it has restarted."""
        if peer == self._learned_from:
            self._learned_from, self._last_asked = None, -inf
            self.schedule_check()

    # Received leases

    def request_confirmation(self, received: Lease) -> None:
        """If this lease is newer than ours, start to ask the next hop to confirm it.

        The caller has checked that the sender is in a position to know the RP.
        """
        if self.is_newer(received):
            fresh = self.unconfirmed is None or self.unconfirmed.order != received.order
            self.unconfirmed = received._replace(expires=self._context.now() + RETRY_TIMEOUT)
            if fresh:
                self._last_asked = -inf
            self.schedule_check()

    def is_newer(self, received: Lease) -> bool:
        return self.lease is None or received.order > self.lease.order

    def is_upstream(self, peer: Peer) -> bool:
        leases = filter(None, (self.lease, self.unconfirmed))
        return any(self._next_hop(wanted) == peer for wanted in leases)

    def on_ask(self, peer: Peer, theirs: Lease) -> None:
        """Handle RP Ask: subscribe the neighbour, and answer if our lease is more recent."""
        self._subscribers[peer] = self._context.now() + max(theirs.holdtime, RETRY_TIMEOUT)
        if self.is_newer(theirs):
            self.request_confirmation(theirs)
        elif self.lease and self._outdates(self.lease, theirs):
            self.send_new_rp(peer)
        self.schedule_check()

    def send_new_rp(self, peer: Peer) -> None:
        """Send our lease to a neighbour in a NEW_RP."""
        if self.lease and peer.offers(CAPABILITY):
            peer.send(self.lease.to_message(NewRp, self._context.now()))

    def adopt(self, lease: Lease, sender: Peer | None = None) -> None:
        """Use a confirmed lease, and pass it on downstream.

        It comes from the next hop toward its RP or, if this router is that RP, from the hashed RP.
        """
        before, star_g = self.lease, self._common.tib.groups.get(self.group)
        if before and lease.order < before.order:
            return
        moved = before is None or before.order != lease.order
        if self.unconfirmed and self.unconfirmed.order <= lease.order:
            self.unconfirmed = None
        if not moved and sender != self._learned_from and star_g:
            star_g.upstream.on(upstream.Event.RP_CHANGED)  # it may have dropped our Join
        self._learned_from = sender
        if moved:
            was_rp = star_g is not None and star_g.i_am_rp and star_g.rp == lease.old
            self._serving_old_tree = was_rp and not self._common.owns(lease.rp)
        if before is None or self._outdates(lease, before):
            self.lease = lease
            for peer in dict.fromkeys((*self._subscribers, *downstream_neighbors(star_g))):
                if peer != sender:
                    self.send_new_rp(peer)
        if moved:
            self._apply()
        self.schedule_check()

    # Renewal and expiry

    def _tick(self) -> None:
        """Expire old state, ask for leases that are late or unconfirmed, and set the timer."""
        now, lease = self._context.now(), self.lease
        self._subscribers = {peer: end for peer, end in self._subscribers.items() if end > now}
        if self.unconfirmed and not self._valid(self.unconfirmed):
            self.unconfirmed = None
        if lease and not self._valid(lease):
            self.lease, self._serving_old_tree, self._learned_from = None, False, None
            self._apply()
        elif lease and now >= lease.overlap_until and (self._serving_old_tree or self.former_rp):
            self._serving_old_tree = False
            self._apply()
        if not (self.lease or self.unconfirmed):
            self._changed(self)
            return
        lease, due = self.lease, [RETRY_INTERVAL] if self.unconfirmed else []
        if lease:
            due += (time - now for time in (lease.expires, lease.overlap_until) if time > now)
        if lease and lease.relocated and self._needed(lease):
            late = lease.expires - now < lease.holdtime - 1.5 * lease.period
            next_hop_changed = self._learned_from != self._next_hop(lease)
            due.append(
                min(RETRY_INTERVAL, lease.period / 4)
                if late or next_hop_changed
                else lease.period / 2
            )
            if now - self._last_asked >= (
                0.9 * due[-1] if late or next_hop_changed else lease.period
            ):
                self._ask(lease)
        if self.unconfirmed and (self.lease or now - self._last_asked >= 0.9 * RETRY_INTERVAL):
            self._ask(self.unconfirmed._replace(expires=now))
        self.timer.at_most(max(MIN_TICK, min(due, default=RETRY_INTERVAL)))

    def _ask(self, wanted: Lease) -> None:
        """Ask for a lease to be confirmed or renewed: by I_AM_RP at its RP, else by RP Ask.

        A neighbour that lacks the extension is reported to the RP.
        """
        common, now, peer = self._common, self._context.now(), self._next_hop(wanted)
        self._last_asked = now
        blocker = neighbor_without_extension(common.tib.groups.get(self.group))
        if common.owns(wanted.rp):
            if wanted is self.lease:
                common.unicast(wanted.to_message(IAmRp, now), wanted.hashed, wanted.rp)
        elif peer and peer.offers(CAPABILITY):
            peer.send(replace(wanted.to_message(RpAsk, now), overlap=0))
        # A return to the hashed RP needs no confirmation from a router without the extension.
        elif peer and not wanted.relocated:
            self.adopt(wanted._replace(expires=now + wanted.holdtime))
        elif peer:
            blocker = peer.address
        if blocker and wanted.relocated:
            common.unicast(RpReport(self.group, 0, blocker, blocked=True), wanted.rp)

    def _apply(self) -> None:
        """Make the core re-evaluate RP(G) after the lease has changed."""
        self._follow_route()
        if star_g := self._common.tib.groups.get(self.group):
            lease = self.lease
            overlaps = lease and self._context.now() < lease.overlap_until and lease.old != lease.rp
            self._former = (star_g, lease.old) if lease and overlaps else None
            star_g.remap()
        if self.lease:
            self._rejoins = REJOINS
            self._rejoin.start(2 * RETRY_INTERVAL)
            self._changed(self)

    def _join_again(self) -> None:
        self._rejoins -= 1
        if self._rejoins:
            self._rejoin.start(2 * RETRY_INTERVAL)
        if star_g := self._common.tib.groups.get(self.group):
            for tree in star_g, *star_g.flows.values():
                tree.upstream.on(upstream.Event.JOIN_TIMER)

    def _follow_route(self) -> None:
        """Subscribe to changes of the route to the lease's RP."""
        rpf = self._common.router.rpf
        if self._lookup:
            rpf.unfollow(self._lookup, self)
        self._lookup = rpf.follow(self.lease.rp, self) if self.lease else None

    def _needed(self, lease: Lease) -> bool:
        """Whether this router must keep the lease renewed.

        The RP lets its lease expire once the group is idle, even if it still has subscribers.
        """
        star_g, owns = self._common.tib.groups.get(self.group), self._common.owns
        flows = star_g.flows.values() if star_g else ()
        sending = any(flow.register or (flow.star_g.i_am_rp and flow.keepalive) for flow in flows)
        if sending or (star_g and star_g.immediate_olist()):
            return True
        return not owns(lease.rp) and (owns(lease.hashed) or bool(self._subscribers))

    def _next_hop(self, wanted: Lease) -> Peer | None:
        return self._common.router.rpf.path(wanted.rp).peer

    def _valid(self, wanted: Lease) -> bool:
        common = self._common
        same_hash = wanted.hashed == common.hashed(self.group)
        listed = same_hash and wanted.rp in common.candidates(self.group)
        return listed and self._context.now() < wanted.expires

    @staticmethod
    def _outdates(lease: Lease, other: Lease) -> bool:
        """Whether `lease` is newer than `other`, or a renewal of it.

        A renewal must expire clearly later, because message delay alone causes small differences.
        """
        return lease.order > other.order or lease.expires > other.expires + lease.period / 4
