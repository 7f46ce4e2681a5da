"""Computes means and their 95% confidence intervals with Student's t distribution."""

from collections.abc import Sequence
from functools import cache
from math import cos, pi, sin, sqrt, tan
from statistics import fmean, stdev
from typing import NamedTuple

CONFIDENCE = 0.95


class Estimate(NamedTuple):
    """A mean with its 95% confidence interval."""

    mean: float | None  # None without samples
    margin: float | None  # half of the interval; None with fewer than two samples


def estimate(samples: Sequence[float]) -> Estimate:
    count = len(samples)
    if count < 2:
        return Estimate(samples[0] if samples else None, None)
    return Estimate(fmean(samples), critical_t(count - 1) * stdev(samples) / sqrt(count))


@cache
def critical_t(degrees: int) -> float:
    """Return the two-sided critical value of t for `CONFIDENCE` and these degrees of freedom.

    It is computed here, so that SciPy is not needed.
    """
    low, high = 0.0, pi / 2
    # This is a bisection. Fifty steps reach about the precision of a float.
    for _ in range(50):
        angle = (low + high) / 2
        low, high = (
            (angle, high) if _probability_within(angle, degrees) < CONFIDENCE else (low, angle)
        )
    return sqrt(degrees) * tan(low)


def _probability_within(angle: float, degrees: int) -> float:
    """Return P(|T| < sqrt(degrees) * tan(angle)), where T has Student's t distribution.

    It is computed by a finite series in powers of cos(angle).
    """
    odd = degrees % 2
    total, term = 0.0, cos(angle) if odd else 1.0
    for power in range(odd, degrees - 1, 2):
        total += term
        term *= cos(angle) ** 2 * (power + 1) / (power + 2)
    return 2 / pi * (angle + sin(angle) * total) if odd else sin(angle) * total
