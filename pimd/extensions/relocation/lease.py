"""The lease that makes a router a group's RP for a limited time."""

from typing import NamedTuple, TypeVar

from pimd.extensions.relocation.messages import LeaseMessage
from pimd.wire.address import Address

HOLDTIME_PERIODS = 3.5  # a holdtime is this many times `relocation.refresh`
MAX_HOLDTIME = 3600.0  # seconds; a longer holdtime in a message is reduced to this

T = TypeVar("T", bound=LeaseMessage)


class Lease(NamedTuple):
    """A lease as one router knows it. The fields are those of `LeaseMessage`.

    `holdtime` is the lease's full duration in seconds. `expires` and `overlap_until` are times on
    this router's clock. Until `overlap_until`, the previous RP (`old`) still forwards.
    """

    group: Address
    hashed: Address
    rp: Address
    epoch: int
    old: Address
    holdtime: float
    expires: float
    overlap_until: float

    @classmethod
    def of(cls, message: LeaseMessage, now: float) -> "Lease":
        """Return the lease that a message carries. `now` is the time at which it arrived."""
        holdtime = min(message.holdtime / 1000, MAX_HOLDTIME)  # a message has milliseconds
        expires = now + min(message.lifetime / 1000, holdtime)
        overlap_until = now + min(message.overlap / 1000, holdtime)
        return cls(
            message.group,
            message.hashed,
            message.rp,
            message.epoch,
            message.old,
            holdtime,
            expires,
            overlap_until,
        )

    @property
    def order(self) -> tuple[int, Address]:
        """The sort key of leases. The lease with the higher key replaces the other."""
        return self.epoch, self.rp

    @property
    def period(self) -> float:
        """The seconds between two renewals."""
        return self.holdtime / HOLDTIME_PERIODS

    @property
    def relocated(self) -> bool:
        """Whether the RP is a router other than the hashed RP. RPIM-SM calls this rFlag."""
        return self.rp != self.hashed

    def to_message(self, kind: type[T], now: float) -> T:
        """A message of the given type that carries this lease."""
        durations = self.holdtime, self.expires - now, self.overlap_until - now
        hold, lifetime, overlap = (max(0, int(seconds * 1000)) for seconds in durations)
        return kind(self.group, self.hashed, self.rp, self.epoch, self.old, hold, lifetime, overlap)
