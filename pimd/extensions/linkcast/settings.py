"""The settings of Linkcast. Linkcast is on if `linkcast.groups` has at least one prefix."""

from typing import Annotated, Literal

from msgspec import Meta

from pimd.config.checks import Fail
from pimd.config.extended import Table
from pimd.config.model import DURATION, Config, GroupRange
from pimd.core.extension import Platform
from pimd.wire.address import Address, Prefix


class LinkcastSettings(Table, frozen=True, kw_only=True):
    """The table `linkcast`."""

    table = "linkcast"

    groups: tuple[GroupRange, ...] = ()  # Linkcast is off if this is empty.
    # How the tree is encoded in each packet. "sbm" and "dbm" are the paper's encodings, and
    # "preorder" is pimd's own, which has no pointers. "auto" uses the shortest result.
    coding: Literal["auto", "sbm", "dbm", "preorder"] = "auto"
    # Seconds between two periodic Linkcast Joins.
    refresh: Annotated[float, Meta(ge=0.1, le=3600, extra=DURATION)] = 2.0

    def covers(self, group: Address) -> bool:
        """Whether the group is a Linkcast group."""
        return any(prefix.covers(group) for prefix in self.groups)


SETTINGS = (LinkcastSettings,)


def enabled(config: Config, platform: Platform) -> bool:
    return bool(LinkcastSettings.of(config).groups)


def check_vrf(config: Config, fail: Fail) -> None:
    if LinkcastSettings.of(config).groups:
        fail("Linkcast works only in the default VRF", "linkcast", "groups")


def _is_ssm(config: Config, groups: Prefix) -> bool:
    if ranges := [ssm for ssm in config.ssm_groups if ssm.family is groups.family]:
        return any(ssm.includes(groups) for ssm in ranges)
    return config.is_ssm(groups.address) and config.is_ssm(groups.last)  # the default range


def check(config: Config, fail: Fail) -> None:
    """Report Linkcast groups that are outside the SSM range."""
    for position, groups in enumerate(LinkcastSettings.of(config).groups):
        if not _is_ssm(config, groups):
            cause = f"Linkcast is for source-specific groups; add {groups} to ssm_groups"
            fail(cause, "linkcast", "groups", position)
