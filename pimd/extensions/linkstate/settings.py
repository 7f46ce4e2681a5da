"""The settings for what a router advertises about its links, and for the database's size."""

from typing import Annotated

from msgspec import Meta

from pimd.config.checks import Fail
from pimd.config.extended import Table
from pimd.config.model import Bandwidth, Config, Delay, Limit
from pimd.core.extension import Platform


class LinkSettings(Table, frozen=True, kw_only=True):
    """The link-state settings in each `[interfaces.NAME]` section of the configuration."""

    table = "interfaces"

    # The outgoing rate that may be reserved, in bit/s. None means no limit and no traffic shaping.
    reservable: Bandwidth | None = None
    cost: Annotated[int, Meta(ge=1, le=65535)] = 1  # the outgoing cost, for reserved paths
    delay: Delay | None = None  # the delay to advertise, in seconds; None: it is measured


class LinkStateLimits(Table, frozen=True, kw_only=True):
    """The link-state setting in the `[limits]` section of the configuration."""

    table = "limits"

    # The most advertisements that the database holds. Each interface in the domain has one.
    link_states: Limit = 16384


SETTINGS = (LinkSettings, LinkStateLimits)


def runs_alone(config: Config) -> bool:
    """Whether protected flows need link state, and the `qos` extension is not there to flood it."""
    # The extensions `protect` and `qos` might not be installed.
    protect, qos = getattr(config, "protect", None), getattr(config, "qos", None)
    return bool(protect and protect.groups and protect.link_state and not (qos and qos.enabled))


def enabled(config: Config, platform: Platform) -> bool:
    return runs_alone(config)


def check(config: Config, fail: Fail) -> None:
    qos = getattr(config, "qos", None)
    if runs_alone(config) and qos and qos.carrier == "ospf":
        fail(
            'ospf carries link state only with qos.enabled = true; use "builtin"', "qos", "carrier"
        )
