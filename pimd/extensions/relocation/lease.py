"""A term of office as one router knows it, with times on its own clock."""

from typing import NamedTuple, TypeVar

from pimd.extensions.relocation.messages import LeaseMessage
from pimd.wire.address import Address

PERIODS = 3.5  # between refreshes, in a holdtime
LONGEST = 3600.0  # that is believed

T = TypeVar("T", bound=LeaseMessage)


class Lease(NamedTuple):
    group: Address
    hashed: Address
    rp: Address
    epoch: int
    old: Address
    holdtime: float
    expires: float
    overlap_until: float

    @classmethod
    def of(cls, term: LeaseMessage, now: float) -> "Lease":
        hold = min(term.holdtime / 1000, LONGEST)
        life, overlap = (now + min(ms / 1000, hold) for ms in (term.lifetime, term.overlap))
        return cls(term.group, term.hashed, term.rp, term.epoch, term.old, hold, life, overlap)

    @property
    def order(self) -> tuple[int, Address]:
        return self.epoch, self.rp

    @property
    def period(self) -> float:
        return self.holdtime / PERIODS

    @property
    def relocated(self) -> bool:
        """The paper's rFlag."""
        return self.rp != self.hashed

    def tell(self, kind: type[T], now: float) -> T:
        spans = self.holdtime, self.expires - now, self.overlap_until - now
        hold, life, overlap = (max(0, int(seconds * 1000)) for seconds in spans)
        return kind(self.group, self.hashed, self.rp, self.epoch, self.old, hold, life, overlap)
