"""The settings of nonstop forwarding."""

from typing import Annotated

from msgspec import Meta

from pimd.config.checks import Fail
from pimd.config.extended import Table
from pimd.config.model import DURATION, Config, Period
from pimd.core.extension import Platform


class NonstopSettings(Table, frozen=True, kw_only=True):
    """The table `nonstop`."""

    table = "nonstop"

    enabled: bool = False
    # The seconds for which the kernel goes on forwarding without a daemon. A running daemon starts
    # this time again once a second.
    hold_time: Annotated[float, Meta(ge=3, le=3600, extra=DURATION)] = 60.0
    # The seconds for which a new daemon waits for Joins and Reports. With None, the time is
    # computed from the timers of PIM and IGMP.
    relearn_time: Period | None = None


SETTINGS = (NonstopSettings,)


def enabled(config: Config, platform: Platform) -> bool:
    return NonstopSettings.of(config).enabled


def entry_hold_time(config: Config) -> float:
    """The seconds for which entries outlive the daemon, or 0. See pimd/extensions/restart.py."""
    settings = NonstopSettings.of(config)
    return settings.hold_time if settings.enabled else 0.0


def check_vrf(config: Config, fail: Fail) -> None:
    if NonstopSettings.of(config).enabled:
        fail("nonstop forwarding works only in the default VRF", "nonstop", "enabled")
