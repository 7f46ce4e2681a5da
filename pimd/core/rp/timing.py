"""The timer values of RFC 5059 section 5, derived from two configured periods.

The settings are `timers.bootstrap_period` and `timers.candidate_rp_period`.

The RFC's fixed delays are meant for its BS_Period of 60 s. With a shorter period they are reduced
in proportion, so that one setting makes the whole mechanism fast enough for a lab.

The formulas, their numbers and names such as BS_Period are the RFC's. BS means Bootstrap, and C_RP
means candidate RP.
"""

from math import ceil, log2
from typing import NamedTuple

from pimd.core.context import Context
from pimd.wire.address import Address

DEFAULT_PERIOD = 60.0  # the RFC's BS_Period, in seconds


class Weight(NamedTuple):
    """The weight of a BSR: its priority, then its address. The highest wins (RFC 5059 3.1)."""

    priority: int
    address: Address


class Timing:
    """Computes each timer value, in seconds, from the current configuration."""

    def __init__(self, context: Context) -> None:
        self._context = context

    @property
    def period(self) -> float:
        """BS_Period: the time between two periodic Bootstrap messages."""
        return self._context.config.timers.bootstrap_period

    @property
    def timeout(self) -> float:
        """BS_Timeout: the time without a Bootstrap message after which the BSR counts as gone."""
        return 2 * self.period + self._scaled(10)

    @property
    def min_interval(self) -> float:
        """BS_Min_Interval: the shortest time between two Bootstrap messages of the BSR."""
        return self._scaled(10)

    @property
    def zone_timeout(self) -> float:
        """SZ_Timeout: the time after which a scope zone without a BSR is forgotten."""
        return 10 * self.timeout

    @property
    def min_rp_holdtime(self) -> int:
        """The shortest RP holdtime that a BSR announces: over 2.5 BS_Periods (RFC 5059 3.3)."""
        return int(2.5 * self.period) + 1

    @property
    def advertisement_period(self) -> float:
        """C_RP_Adv_Period: the time between two periodic Candidate-RP-Advertisements."""
        return self._context.config.timers.candidate_rp_period

    @property
    def advertisement_holdtime(self) -> int:
        return ceil(2.5 * self.advertisement_period)

    def advertisement_backoff(self) -> float:
        """C_RP_Adv_Backoff: the random delay before a triggered advertisement."""
        return self._scaled(self._context.rng.uniform(0, 3))

    def rand_override(self, mine: Weight, stored: Weight | None) -> float:
        """BS_Rand_Override: how long a candidate BSR waits before it declares itself the BSR.

        `stored` is the weight of the last known BSR. A candidate with a higher weight waits less.
        """
        stored = stored or mine
        priority_delay = 2 * log2(1 + max(0, stored.priority - mine.priority))
        family = self._context.family
        if stored.priority <= mine.priority:
            address_delay = log2(1 + max(0, stored.address - mine.address)) / (family.bits / 2)
        else:
            my_address = mine.address - family.everything.address
            address_delay = 2 - my_address / 2 ** (family.bits - 1)
        return self._scaled(5 + priority_delay + address_delay)

    def _scaled(self, seconds: float) -> float:
        """Shorten one of the RFC's fixed delays in proportion to the configured BS_Period."""
        return seconds * min(1.0, self.period / DEFAULT_PERIOD)
