"""The settings of tree recovery. It is on unless the scheme is "standard"."""

from typing import Literal

from pimd.config.checks import Fail
from pimd.config.extended import Table
from pimd.config.model import Config, Delay
from pimd.core.extension import Platform

Scheme = Literal["standard", "first-on-new", "timer", "complete"]


class RecoverySettings(Table, frozen=True, kw_only=True):
    """The table `recovery`, which says how long an old incoming interface stays in use."""

    table = "recovery"

    scheme: Literal["auto", Scheme] = "auto"  # "auto" is the best that the plane can run
    # For the scheme "timer": how long the old interface is accepted. None means 100 ms, or in a lab
    # five times its mean link delay.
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


def check(config: Config, fail: Fail) -> None:
    """Refuse a scheme that the configured forwarding plane can never run."""
    if (config.forwarding, RecoverySettings.of(config).scheme) == ("ipmr", "complete"):
        cause = 'ipmr cannot recognise a packet\'s second copy; use forwarding = "ebpf"'
        fail(cause, "recovery", "scheme")


def plane_problem(config: Config, platform: Platform) -> str | None:
    """Why this forwarding plane cannot run the scheme, or None if it can."""
    wanted = scheme(config, platform)
    if wanted == "complete" and not platform.deduplicate:
        lack = "cannot recognise a packet's second copy"
    elif wanted != "standard" and not platform.overlap:
        lack = "has no second table in this kernel (CONFIG_IP_MROUTE_MULTIPLE_TABLES)"
    else:
        return None
    return f'{platform.plane} {lack}, which recovery.scheme = "{wanted}" needs'
