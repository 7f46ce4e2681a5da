"""Section 4.3: the hashed RP, which alone grants terms, and renews them while their RP asks."""

from collections.abc import Callable

from msgspec.structs import replace

from pimd.extensions.relocation.domain import OVERLAP, RETRY, Domain
from pimd.extensions.relocation.lease import PERIODS, Lease
from pimd.extensions.relocation.messages import IAmRp, NewRp, RpConfirm, RpReport
from pimd.extensions.relocation.settings import RelocationSettings
from pimd.wire import ip, pim
from pimd.wire.address import Address

STUBBORN = 5.0  # seconds of Registers, despite NEW_RP, that show a DR without the extension
MOST_DRS = 1024


class Anchor:
    def __init__(
        self,
        domain: Domain,
        group: Address,
        own: Address,
        granted: Callable[[Lease], None],
        ended: Callable[[], object],
    ) -> None:
        self._domain = domain
        self._context = domain.context
        self._granted = granted
        self.own = own
        self._lease = Lease(group, own, own, 0, own, 0, 0, 0)
        self._appointed: tuple[Address, int] | None = None  # by the current RP; with the epoch
        self._redirected: dict[Address, tuple[float, float]] = {}  # by DR: first and last time
        self.timer = self._context.timers.timer(ended)  # it outlasts all that it has granted
        self.timer.start(2 * self._holdtime)

    @property
    def current(self) -> Address:
        lease = self._lease
        listed = lease.rp in self._domain.candidates(lease.group)
        return lease.rp if listed and self._context.now() < lease.expires else self.own

    @property
    def epoch(self) -> int:
        return self._lease.epoch

    def on_appointment(self, sender: Address, appointment: NewRp) -> None:
        if sender == self.current and appointment.epoch > self.epoch:
            self._appointed = appointment.rp, appointment.epoch
            self.timer.at_least(2 * self._holdtime)

    def on_claim(self, claim: IAmRp) -> None:
        """Whatever was claimed, the answer says how things are."""
        lease, now, term = self._lease, self._context.now(), (claim.rp, claim.epoch)
        if term == self._appointed and claim.old == self.current:
            self._appointed = None
            self._grant(claim.rp, claim.epoch, claim.old)
            self._domain.unicast(self._lease.tell(RpConfirm, now), claim.old, self.own)
        elif term == (self.current, lease.epoch):
            self._renew(lease._replace(expires=now + self._holdtime, holdtime=self._holdtime))
        elif not claim.holdtime:
            return  # a successor whose appointment has yet to reach us
        elif claim.epoch >= lease.epoch or self.current != lease.rp:
            # A term that we have forgotten, or have seen end. A later one must outbid it.
            self._grant(self.current, (max(claim.epoch, lease.epoch) + 1) % 2**32, claim.rp)
        self._domain.unicast(self._lease.tell(RpConfirm, now), claim.rp, self.own)

    def redirect(self, outer: ip.Packet, register: pim.Register) -> None:
        """A late source's packets are passed on, until its DR has followed the NEW_RP."""
        now, lease, dr = self._context.now(), self._lease, outer.source
        if not register.null and self._domain.reaches(lease.rp, lease.group, register.name):
            self._context.unicast(register, lease.rp, self.own, outer.tos)
        first, last = self._redirected.pop(dr, (now, -STUBBORN))
        if now - last >= RETRY / 2:
            lapsed = now - last > self._context.config.timers.register_suppression_time
            first, last = now if lapsed or first < lease.overlap_until else first, now
            self._domain.unicast(replace(lease.tell(NewRp, now), lifetime=0), dr, self.own)
            if now - first > STUBBORN:
                self._domain.unicast(RpReport(lease.group, 0, dr, True), lease.rp, self.own)
        self._redirected[dr] = first, last
        if len(self._redirected) > MOST_DRS:
            del self._redirected[next(iter(self._redirected))]

    @property
    def _holdtime(self) -> float:
        return PERIODS * RelocationSettings.of(self._context.config).refresh

    def _grant(self, rp: Address, epoch: int, old: Address) -> None:
        now, hold = self._context.now(), self._holdtime
        self._redirected.clear()
        self._renew(
            Lease(self._lease.group, self.own, rp, epoch, old, hold, now + hold, now + OVERLAP)
        )

    def _renew(self, lease: Lease) -> None:
        self._lease = lease
        self.timer.start(2 * self._holdtime)
        self._granted(lease)
