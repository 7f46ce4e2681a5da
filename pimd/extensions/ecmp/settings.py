"""The settings of equal-cost multipath, which `ecmp.enabled = true` turns on."""

from pimd.config.checks import Fail
from pimd.config.extended import Table
from pimd.config.model import Config
from pimd.core.extension import Platform


class EcmpSettings(Table, frozen=True, kw_only=True):
    """The table `ecmp`."""

    table = "ecmp"

    enabled: bool = False


SETTINGS = (EcmpSettings,)


def enabled(config: Config, platform: Platform) -> bool:
    return EcmpSettings.of(config).enabled


def check(config: Config, fail: Fail) -> None:
    """Refuse the mechanisms that expect all trees toward an address to use one next hop."""
    if not EcmpSettings.of(config).enabled:
        return
    # These extensions may not be installed.
    relocation, interdomain = (getattr(config, key, None) for key in ("relocation", "interdomain"))
    for setting, is_on in (
        ('spt.policy = "coordinated"', str(config.spt.policy) == "coordinated"),
        ("relocation.enabled", relocation and relocation.enabled),
        ("interdomain.domain", interdomain and interdomain.domain is not None),
    ):
        if is_on:
            cause = f"{setting} needs all trees toward an address to use one next hop"
            fail(f"{cause}; turn one of the two off", "ecmp", "enabled")
