"""The hashed RP's part in a relocation (section 4.3 of the paper cited in `__init__.py`).

Only the hashed RP grants leases. It renews a lease for as long as the current RP sends I_AM_RP. The
appointed RP is the router that the current RP has selected to take over.
"""

from collections.abc import Callable
from math import inf

from msgspec.structs import replace

from pimd.extensions.relocation.lease import HOLDTIME_PERIODS, Lease
from pimd.extensions.relocation.messages import IAmRp, NewRp, RpConfirm, RpReport
from pimd.extensions.relocation.services import OVERLAP, RETRY_INTERVAL, RelocationServices
from pimd.wire import ip, pim
from pimd.wire.address import Address

# If a DR still sends its Registers to the hashed RP this many seconds after a NEW_RP, the DR is
# taken to lack the extension.
REDIRECT_TIMEOUT = 5.0
MAX_DRS = 1024  # the number of redirected DRs that are remembered


class HashedRp:
    """The state of one group at its hashed RP. `own` is this router's RP address.

    `granted` is called with each new or renewed lease. `ended` is called when this state expires.
    """

    def __init__(
        self,
        services: RelocationServices,
        group: Address,
        own: Address,
        granted: Callable[[Lease], None],
        ended: Callable[[], object],
    ) -> None:
        self._services = services
        self._context = services.context
        self._on_granted = granted
        self.own = own
        # The first lease names this router, has epoch 0, and has already expired.
        self._lease = Lease(group, own, own, 0, own, 0, 0, 0)
        # The next RP and its epoch, as the current RP has announced them.
        self._appointed: tuple[Address, int] | None = None
        # For each DR, the times of the first and the last NEW_RP that we sent to it.
        self._redirected: dict[Address, tuple[float, float]] = {}
        # This state must outlast every lease that it has granted, so it lives for two holdtimes.
        self.timer = self._context.timers.timer(ended)
        self.timer.start(2 * self._holdtime)

    @property
    def current(self) -> Address:
        """The RP that holds a valid lease, or this router if there is none."""
        lease = self._lease
        is_candidate = lease.rp in self._services.candidates(lease.group)
        return lease.rp if is_candidate and self._context.now() < lease.expires else self.own

    @property
    def epoch(self) -> int:
        return self._lease.epoch

    def on_appointment(self, sender: Address, appointment: NewRp) -> None:
        """Record which router the current RP has selected as the next RP."""
        if sender == self.current and appointment.epoch > self.epoch:
            self._appointed = appointment.rp, appointment.epoch
            self.timer.at_least(2 * self._holdtime)

    def on_i_am_rp(self, request: IAmRp) -> None:
        """Handle I_AM_RP: grant a lease to the appointed RP, or renew that of the current RP.

        The answer, RP_CONFIRM, names the actual RP, which may differ from the sender.
        """
        lease, now, rp_and_epoch = self._lease, self._context.now(), (request.rp, request.epoch)
        if rp_and_epoch == self._appointed and request.old == self.current:
            self._appointed = None
            self._grant(request.rp, request.epoch, request.old)
            self._services.unicast(self._lease.to_message(RpConfirm, now), request.old, self.own)
        elif rp_and_epoch == (self.current, lease.epoch):
            self._renew(lease._replace(expires=now + self._holdtime, holdtime=self._holdtime))
        elif not request.holdtime:
            # The sender has no lease yet, and the NEW_RP that appoints it has not reached us.
            return
        elif request.epoch >= lease.epoch or self.current != lease.rp:
            # The sender's lease has expired, or this router has restarted and forgotten it. Replace
            # it with a lease of a higher epoch. The epoch is a 32-bit field, so it wraps around.
            self._grant(self.current, (max(request.epoch, lease.epoch) + 1) % 2**32, request.rp)
        self._services.unicast(self._lease.to_message(RpConfirm, now), request.rp, self.own)

    def redirect(self, outer: ip.Packet, register: pim.Register) -> None:
        """Forward a Register to the current RP, and send NEW_RP to the DR that sent it here.

        `outer` is the IP packet that carried the Register.
        """
        now, lease, dr = self._context.now(), self._lease, outer.source
        if not register.null and self._services.reaches(lease.rp, lease.group, register.name):
            self._context.unicast(register, lease.rp, self.own, outer.tos)
        first, last = self._redirected.pop(dr, (now, -inf))
        # Limit the rate of NEW_RP messages to each DR.
        if now - last >= RETRY_INTERVAL / 2:
            after_pause = now - last > self._context.config.timers.register_suppression_time
            # Count REDIRECT_TIMEOUT from now if the DR had stopped registering. Do the same if the
            # first NEW_RP was sent while both RPs forwarded, because a DR then registers with both.
            if after_pause or first < lease.overlap_until:
                first = now
            last = now
            # With a lifetime of 0, a NEW_RP names the RP, but the DR must ask for the lease itself.
            self._services.unicast(replace(lease.to_message(NewRp, now), lifetime=0), dr, self.own)
            if now - first > REDIRECT_TIMEOUT:  # report that this DR lacks the extension
                report = RpReport(lease.group, number=0, address=dr, blocked=True)
                self._services.unicast(report, lease.rp, self.own)
        self._redirected[dr] = first, last
        if len(self._redirected) > MAX_DRS:
            del self._redirected[next(iter(self._redirected))]  # the oldest

    @property
    def _holdtime(self) -> float:
        return HOLDTIME_PERIODS * self._services.settings.refresh

    def _grant(self, rp: Address, epoch: int, old: Address) -> None:
        now, hold = self._context.now(), self._holdtime
        self._redirected.clear()
        self._renew(
            Lease(self._lease.group, self.own, rp, epoch, old, hold, now + hold, now + OVERLAP)
        )

    def _renew(self, lease: Lease) -> None:
        self._lease = lease
        self.timer.start(2 * self._holdtime)
        self._on_granted(lease)
