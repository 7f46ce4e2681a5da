"""The settings of tree recovery. It is on unless the scheme is "standard"."""

from typing import Literal

from pimd.config.extended import Table
from pimd.config.model import Config, Delay
from pimd.core.extension import Platform

Scheme = Literal["standard", "first-on-new", "timer", "complete"]

# The most flows that `complete` moves at once, by plane. A plane that is not listed has no limit.
MAX_MOVES = {"ipmr": 64}


class RecoverySettings(Table, frozen=True, kw_only=True):
    """The table `recovery`, which says how long an old incoming interface stays in use."""

    table = "recovery"

    scheme: Literal["auto", Scheme] = "auto"  # "auto" is the best that the plane can run
    # For the scheme "timer": how long the old interface is accepted. None means 100 ms. A lab sets
    # five times the mean delay of its links instead.
    timer: Delay | None = None
    # For the scheme "complete": how much later packets may arrive on the old path than on the new.
    hold: Delay = 0.5


SETTINGS = (RecoverySettings,)


def scheme(config: Config, platform: Platform) -> Scheme:
    """The configured scheme, or for "auto" the best that the forwarding plane can run."""
    configured = RecoverySettings.of(config).scheme
    if configured != "auto":
        return configured
    return "complete" if platform.deduplicate else "timer" if platform.overlap else "standard"


def enabled(config: Config, platform: Platform) -> bool:
    return scheme(config, platform) != "standard"


def plane_problem(config: Config, platform: Platform) -> str | None:
    """Why this forwarding plane cannot run the scheme, or None if it can."""
    wanted = scheme(config, platform)
    possible = platform.deduplicate if wanted == "complete" else platform.overlap
    if possible or wanted == "standard":
        return None
    return (
        f"{platform.plane} lacks one of the kernel modules veth, sch_ingress, cls_bpf, act_mirred "
        f'and act_skbedit, which recovery.scheme = "{wanted}" needs'
    )
