"""The settings of RP relocation, which `relocation.enabled = true` turns on.

`__init__.py` cites the paper and explains leases. `cost` has the two cost functions.
"""

from typing import Annotated, Literal

from msgspec import Meta

from pimd.config.extended import Table
from pimd.config.model import DURATION, Config, Fraction, Period
from pimd.core.extension import Platform


class RelocationSettings(Table, frozen=True, kw_only=True):
    """The table `relocation`."""

    table = "relocation"

    enabled: bool = False
    interval: Period = 150.0  # seconds between two selections of an RP (the paper's t_r)
    threshold: Fraction = 0.1  # the paper's q: the fraction by which a move must lower the cost
    # "tree" is the cost of the real distribution tree, and "paper" is the paper's estimate.
    cost: Literal["tree", "paper"] = "tree"
    # With "hops" each link costs 1, and with "route" it costs its route metric.
    metric: Literal["hops", "route"] = "hops"
    # The seconds between two renewals of a lease.
    refresh: Annotated[float, Meta(ge=0.2, le=1000, extra=DURATION)] = 5.0


SETTINGS = (RelocationSettings,)


def enabled(config: Config, platform: Platform) -> bool:
    return RelocationSettings.of(config).enabled
