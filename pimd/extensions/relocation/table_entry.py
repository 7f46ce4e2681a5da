"""One group's entry in a router's relocation state table (Table 2 and section 4.1 of the paper).

A router does not use a new RP as soon as it learns of it. It first sends RP Ask to its next hop
toward that RP. The next hop does the same, until the request reaches a router that has the lease
(the hashed RP's confirmation that the new RP is the RP, for a limited time).
The answer is a NEW_RP, which travels back along the same path. Renewals of the lease also come down
that path. If a renewal is late, the router sends RP Ask again.
"""

from collections.abc import Callable
from math import inf

from msgspec.structs import replace

from pimd.core.interfaces import Peer
from pimd.core.rpf import Lookup
from pimd.core.sm import upstream
from pimd.core.sm.group import Group
from pimd.extensions.interface_ids import peer_id
from pimd.extensions.relocation.lease import Lease
from pimd.extensions.relocation.messages import CAPABILITY, IAmRp, NewRp, RpAsk, RpReport
from pimd.extensions.relocation.services import (
    RETRY_INTERVAL,
    RETRY_TIMEOUT,
    RelocationServices,
    downstream_neighbors,
    neighbor_without_extension,
)
from pimd.wire.address import Address

MIN_CHECK_INTERVAL = 0.02  # the shortest time between two periodic checks of an entry, in seconds
# After a relocation, Joins are repeated this many times. Otherwise, one lost Join would interrupt a
# working tree until the next periodic Join, a minute later.
JOIN_REPEATS = 3
JOIN_REPEAT_INTERVAL = 2 * RETRY_INTERVAL
LATE_AFTER_PERIODS = 1.5  # a renewal is late if none has come for this many refresh periods
# A request is repeated once this fraction of its interval has passed. It is below 1 so that a
# rounding error in the times does not delay the request by a whole interval.
DUE_FRACTION = 0.9


class TableEntry:
    """The RP that this router uses for one group, and the lease that names this RP.

    `changed` is called when the lease has changed or ended.
    """

    def __init__(
        self, services: RelocationServices, group: Address, changed: Callable[["TableEntry"], None]
    ) -> None:
        self._services = services
        self._context = services.context
        self.group = group
        self._changed = changed
        self.lease: Lease | None = None
        # A newer lease that our next hop has not confirmed yet. Its `expires` is the time at which
        # we stop asking.
        self.unconfirmed: Lease | None = None
        self._serving_old_tree = False  # true at the old RP while it still forwards on the old tree
        # The neighbours that have sent RP Ask, and until when each gets our updates.
        self._subscribers: dict[Peer, float] = {}
        self._learned_from: Peer | None = None  # the neighbour that sent the last lease
        self._last_asked = -inf
        self._join_repeats_left = 0
        self._join_repeat_timer = self._context.timers.timer(self._join_again)
        # While both RPs forward: the group's (*,G) state at the time of the move, and the old RP.
        self._former: tuple[Group, Address] | None = None
        self._lookup: Lookup | None = None  # our subscription to the route to the lease's RP
        self.timer = self._context.timers.timer(self._check)

    def rp(self, hashed: Address | None) -> Address | None:
        """RP(G): the RP of a valid lease, or else the hashed RP."""
        lease = self.lease
        if lease is None or not self._valid(lease):
            return hashed
        return lease.old if self._serving_old_tree else lease.rp

    @property
    def former_rp(self) -> Address | None:
        """The old RP while it still forwards, or None.

        It is also None if this router's (*,G) state was created after the move.
        """
        star_g, rp = self._former or (None, None)
        return rp if star_g is self._services.tib.groups.get(self.group) else None

    def close(self) -> None:
        self.timer.stop()
        self._join_repeat_timer.stop()
        self.lease = self.unconfirmed = None
        self._watch_route_to_rp()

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

        The lease comes from an upstream neighbour, from an RP of the group, or from an RP Ask.
        """
        if self.is_newer(received):
            is_another_lease = self.unconfirmed is None or self.unconfirmed.order != received.order
            self.unconfirmed = received._replace(expires=self._context.now() + RETRY_TIMEOUT)
            if is_another_lease:
                self._last_asked = -inf
            self.schedule_check()

    def is_newer(self, received: Lease) -> bool:
        return self.lease is None or received.order > self.lease.order

    def is_upstream(self, peer: Peer) -> bool:
        """Whether the neighbour is our next hop toward the current or the unconfirmed RP."""
        leases = filter(None, (self.lease, self.unconfirmed))
        return any(self._next_hop(lease) == peer for lease in leases)

    def on_ask(self, peer: Peer, their_lease: Lease) -> None:
        """Handle RP Ask: subscribe the neighbour, and answer if our lease is more recent."""
        self._subscribers[peer] = self._context.now() + max(their_lease.holdtime, RETRY_TIMEOUT)
        if self.is_newer(their_lease):
            self.request_confirmation(their_lease)
        elif self.lease and self._supersedes(self.lease, their_lease):
            self.send_new_rp(peer)
        self.schedule_check()

    def send_new_rp(self, peer: Peer) -> None:
        """Send our lease to a neighbour in a NEW_RP."""
        if self.lease and peer.offers(CAPABILITY):
            peer.send(self.lease.to_message(NewRp, self._context.now()))

    def adopt(self, lease: Lease, sender: Peer | None = None) -> None:
        """Use a confirmed lease, and pass it on downstream.

        The lease comes from `sender`, the next hop toward its RP. If this router is that RP, the
        lease comes from the hashed RP, and `sender` is None.
        """
        before, star_g = self.lease, self._services.tib.groups.get(self.group)
        if before and lease.order < before.order:
            return
        moved = before is None or before.order != lease.order
        if self.unconfirmed and self.unconfirmed.order <= lease.order:
            self.unconfirmed = None
        if not moved and sender != self._learned_from and star_g:
            star_g.upstream.on(upstream.Event.RP_CHANGED)  # the sender may lack our Join
        self._learned_from = sender
        if moved:
            was_rp = star_g is not None and star_g.i_am_rp and star_g.rp == lease.old
            self._serving_old_tree = was_rp and not self._services.owns(lease.rp)
        if before is None or self._supersedes(lease, before):
            self.lease = lease
            for peer in dict.fromkeys((*self._subscribers, *downstream_neighbors(star_g))):
                if peer != sender:
                    self.send_new_rp(peer)
        if moved:
            self._update_core()
        self.schedule_check()

    # Renewal and expiry

    def _check(self) -> None:
        """Expire old state, ask for leases that are late or unconfirmed, and set the timer."""
        now, lease = self._context.now(), self.lease
        self._subscribers = {peer: end for peer, end in self._subscribers.items() if end > now}
        if self.unconfirmed and not self._valid(self.unconfirmed):
            self.unconfirmed = None
        if lease and not self._valid(lease):
            self.lease, self._serving_old_tree, self._learned_from = None, False, None
            self._update_core()
        elif lease and now >= lease.overlap_until and (self._serving_old_tree or self.former_rp):
            self._serving_old_tree = False
            self._update_core()
        if not (self.lease or self.unconfirmed):
            self._changed(self)
            return
        lease = self.lease
        delays = [RETRY_INTERVAL] if self.unconfirmed else []  # the shortest sets the next check
        if lease:
            delays += (time - now for time in (lease.expires, lease.overlap_until) if time > now)
        if lease and lease.relocated and self._must_renew(lease):
            # Check twice in each refresh period. If the renewal is late or must come from another
            # neighbour, it is urgent: check and ask at least four times in each period.
            late = lease.expires - now < lease.holdtime - LATE_AFTER_PERIODS * lease.period
            urgent = late or self._learned_from != self._next_hop(lease)
            check_interval = min(RETRY_INTERVAL, lease.period / 4) if urgent else lease.period / 2
            ask_interval = DUE_FRACTION * check_interval if urgent else lease.period
            delays.append(check_interval)
            if now - self._last_asked >= ask_interval:
                self._ask(lease)
        # If we also have a confirmed lease, `_last_asked` may be the time of a request to renew it.
        # In that case, ask for the unconfirmed lease at every check.
        retry_due = now - self._last_asked >= DUE_FRACTION * RETRY_INTERVAL
        if self.unconfirmed and (self.lease or retry_due):
            self._ask(self.unconfirmed._replace(expires=now))
        self.timer.at_most(max(MIN_CHECK_INTERVAL, min(delays, default=RETRY_INTERVAL)))

    def _ask(self, lease: Lease) -> None:
        """Ask for a lease to be confirmed or renewed.

        The lease's RP sends I_AM_RP to the hashed RP. Every other router sends RP Ask to its next
        hop. A neighbour that lacks the extension is reported to the RP.
        """
        services, now, peer = self._services, self._context.now(), self._next_hop(lease)
        self._last_asked = now
        unsupported_neighbor = neighbor_without_extension(services.tib.groups.get(self.group))
        if services.owns(lease.rp):
            if lease is self.lease:
                services.unicast(lease.to_message(IAmRp, now), lease.hashed, lease.rp)
        elif peer and peer.offers(CAPABILITY):
            peer.send(replace(lease.to_message(RpAsk, now), overlap=0))
        # A return to the hashed RP needs no confirmation from a router without the extension.
        elif peer and not lease.relocated:
            self.adopt(lease._replace(expires=now + lease.holdtime))
        elif peer:
            unsupported_neighbor = peer_id(peer)
        if unsupported_neighbor and lease.relocated:
            services.unicast(RpReport(self.group, 0, unsupported_neighbor, blocked=True), lease.rp)

    def _update_core(self) -> None:
        """Make the core re-evaluate RP(G) after the lease has changed."""
        self._watch_route_to_rp()
        if star_g := self._services.tib.groups.get(self.group):
            lease = self.lease
            overlaps = lease and self._context.now() < lease.overlap_until and lease.old != lease.rp
            self._former = (star_g, lease.old) if lease and overlaps else None
            star_g.remap()
        if self.lease:
            self._join_repeats_left = JOIN_REPEATS
            self._join_repeat_timer.start(JOIN_REPEAT_INTERVAL)
            self._changed(self)

    def _join_again(self) -> None:
        self._join_repeats_left -= 1
        if self._join_repeats_left:
            self._join_repeat_timer.start(JOIN_REPEAT_INTERVAL)
        if star_g := self._services.tib.groups.get(self.group):
            for tree in star_g, *star_g.flows.values():
                tree.upstream.on(upstream.Event.JOIN_TIMER)

    def _watch_route_to_rp(self) -> None:
        """Subscribe to changes of the route to the lease's RP."""
        rpf = self._services.router.rpf
        if self._lookup:
            rpf.unfollow(self._lookup, self)
        self._lookup = rpf.follow(self.lease.rp, self) if self.lease else None

    def _must_renew(self, lease: Lease) -> bool:
        """Whether this router must keep the lease renewed.

        The RP lets its lease expire once the group is idle, even if it still has subscribers.
        """
        star_g, owns = self._services.tib.groups.get(self.group), self._services.owns
        flows = star_g.flows.values() if star_g else ()
        sending = any(flow.register or (flow.star_g.i_am_rp and flow.keepalive) for flow in flows)
        if sending or (star_g and star_g.immediate_olist()):
            return True
        return not owns(lease.rp) and (owns(lease.hashed) or bool(self._subscribers))

    def _next_hop(self, lease: Lease) -> Peer | None:
        return self._services.router.rpf.path(lease.rp).peer

    def _valid(self, lease: Lease) -> bool:
        """Whether the lease has not expired, and its RP and hashed RP agree with our RP-Set."""
        services = self._services
        same_hash = lease.hashed == services.hashed(self.group)
        in_rp_set = same_hash and lease.rp in services.candidates(self.group)
        return in_rp_set and self._context.now() < lease.expires

    @staticmethod
    def _supersedes(lease: Lease, other: Lease) -> bool:
        """Whether `lease` is newer than `other`, or a renewal of it.

        To count as a renewal, `lease` must expire more than a quarter of a refresh period after
        `other`, because message delay alone causes small differences.
        """
        return lease.order > other.order or lease.expires > other.expires + lease.period / 4
