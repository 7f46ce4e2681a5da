"""The intervals of RFC 5059 5, all derived from the two periods that can be configured.

The RFC's fixed delays suit its period of a minute. With a shorter period they shrink in
proportion, so one setting makes the whole mechanism fast enough for a lab.
"""

from math import ceil, log2
from typing import NamedTuple

from pimd.core.context import Context
from pimd.wire.address import BITS, Address

DEFAULT_PERIOD = 60.0


class Weight(NamedTuple):
    """RFC 5059 3.1: the heavier BSR wins."""

    priority: int
    address: Address


class Timing:
    def __init__(self, context: Context) -> None:
        self._context = context

    @property
    def period(self) -> float:
        """BS_Period."""
        return self._context.config.timers.bootstrap_period

    @property
    def timeout(self) -> float:
        """BS_Timeout."""
        return 2 * self.period + self._scaled(10)

    @property
    def min_interval(self) -> float:
        """BS_Min_Interval."""
        return self._scaled(10)

    @property
    def zone_timeout(self) -> float:
        """SZ_Timeout."""
        return 10 * self.timeout

    @property
    def least_rp_holdtime(self) -> int:
        """RFC 5059 3.3: a mapping outlasts 2.5 periods."""
        return int(2.5 * self.period) + 1

    @property
    def advertisement_period(self) -> float:
        """C_RP_Adv_Period."""
        return self._context.config.timers.candidate_rp_period

    @property
    def advertisement_holdtime(self) -> int:
        return ceil(2.5 * self.advertisement_period)

    def advertisement_backoff(self) -> float:
        """C_RP_Adv_Backoff."""
        return self._scaled(self._context.rng.uniform(0, 3))

    def override(self, mine: Weight, stored: Weight | None) -> float:
        """BS_Rand_Override: the better a candidate is, the sooner it speaks."""
        stored = stored or mine
        priority_delay = 2 * log2(1 + max(0, stored.priority - mine.priority))
        if stored.priority <= mine.priority:
            address_delay = log2(1 + max(0, stored.address - mine.address)) / (BITS / 2)
        else:
            address_delay = 2 - mine.address / (1 << BITS - 1)
        return self._scaled(5 + priority_delay + address_delay)

    def _scaled(self, seconds: float) -> float:
        return seconds * min(1.0, self.period / DEFAULT_PERIOD)
