"""The measurement that a benchmark yields."""

from math import inf
from typing import NamedTuple


class Figure(NamedTuple):
    """A measurement, and its target if it has one."""

    what: str
    value: float
    unit: str
    least: float = -inf
    most: float = inf

    @property
    def met(self):
        return self.least <= self.value <= self.most

    def __str__(self):
        bounds = [("at least", self.least), ("at most", self.most)]
        target = ", ".join(f"{word} {bound:g}" for word, bound in bounds if abs(bound) != inf)
        verdict = f"{'met' if self.met else 'MISSED'}: {target}" if target else ""
        value = format(self.value, ",.0f" if self.value >= 1000 else ".4g")
        return f"  {self.what:<58}{value:>9} {self.unit:<7}{verdict}".rstrip()
