"""The settings of protected flows. The extension runs if `protect.groups` is not empty."""

from typing import Annotated

from msgspec import Meta

from pimd.config.checks import Fail
from pimd.config.extended import Table
from pimd.config.model import DURATION, Config, GroupRange, Limit
from pimd.core.extension import Platform
from pimd.wire.address import Address


class ProtectSettings(Table, frozen=True, kw_only=True):
    """The table `protect`."""

    table = "protect"

    groups: tuple[GroupRange, ...] = ()  # protection is off if this is empty
    link_state: bool = True  # whether to flood link state, and to find second paths in it
    # For how many seconds the path in use may be silent while the other path delivers. This applies
    # only on a plane that cannot merge the packets of the two paths (ipmr).
    timeout: Annotated[float, Meta(ge=0.01, le=60, extra=DURATION)] = 0.03

    def covers(self, group: Address) -> bool:
        return any(prefix.covers(group) for prefix in self.groups)


class ProtectLimits(Table, frozen=True, kw_only=True):
    """The setting of protected flows in the `[limits]` section of the configuration."""

    table = "limits"

    protected_flows: Limit = 256


SETTINGS = (ProtectSettings, ProtectLimits)


def enabled(config: Config, platform: Platform) -> bool:
    return bool(ProtectSettings.of(config).groups)


def check(config: Config, fail: Fail) -> None:
    """Refuse groups whose trees do not follow the unicast routes hop by hop."""
    # These extensions may not be installed.
    linkcast, interdomain = (getattr(config, key, None) for key in ("linkcast", "interdomain"))
    for position, groups in enumerate(ProtectSettings.of(config).groups):
        if interdomain and interdomain.domain is not None:
            cause = "trees between domains cannot be protected; remove this or interdomain.domain"
            fail(cause, "protect", "groups")
        for other in linkcast.groups if linkcast else ():
            if other.includes(groups) or groups.includes(other):
                cause = f"a Linkcast group cannot be protected, and linkcast.groups has {other}"
                fail(cause, "protect", "groups", position)
