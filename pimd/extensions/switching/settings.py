"""The settings of coordinated switching, which `spt.policy = "coordinated"` turns on."""

from typing import Annotated, Literal

from msgspec import Meta

from pimd.config.checks import Fail
from pimd.config.extended import Table
from pimd.config.model import Bandwidth, Config, Delay, Fraction, Group, Period, Section, Unicast
from pimd.core.extension import Platform
from pimd.wire.address import family_of


class Requirement(Section, frozen=True, kw_only=True):
    """The QoS that the local members of a group need.

    It comes from `spt.requirements` or from `pimd require`. If that command is given no bound, it
    removes the requirement that an earlier `pimd require` has set.
    """

    group: Group
    source: Unicast | None = None  # None: the requirement holds for each source.
    max_delay: Delay | None = None
    min_rate: Bandwidth | None = None
    max_loss: Fraction | None = None


class SwitchingSettings(Table, frozen=True, kw_only=True):
    """The keys that this extension adds to the table `spt`."""

    table = "spt"

    policy: Literal["immediate", "coordinated"] = "immediate"
    requirements: tuple[Requirement, ...] = ()
    # How many of the receivers' routers must accept a switch: all, or more than half.
    rule: Literal["unanimous", "majority"] = "unanimous"
    # The delay tolerance. After a switch, other receivers' delays may exceed their bounds by this.
    epsilon: Delay = 0.0
    # How long a requirement must stay violated before a Switch Request is sent.
    violation: Delay = 2.0
    # How long a switching point joins the tree that it does not use, in order to measure that tree.
    # With 0 it does not join, and only probes the delay.
    trial: Delay = 1.0
    # How long a switching point waits for the answers to its Switch Coordination.
    coordination: Period = 2.0
    # The time between two Requests. An RP that has invited a flow's receivers to leave the shared
    # tree (see `rp_share`) also waits this long for them to do so.
    retry: Period = 10.0
    # After this many failed Requests in a row, the receiver's router pauses.
    tries: Annotated[int, Meta(ge=1, le=100)] = 3
    # The length of that pause. An RP also waits this long before it invites a flow again.
    rest: Period = 120.0
    hold_down: Delay = 60.0  # how long a switching point refuses to reverse a switch
    # An RP starts switches when its load exceeds this fraction of an interface's capacity.
    rp_share: Fraction = 0.8


class InterfaceCapacity(Table, frozen=True, kw_only=True):
    """The keys that this extension reads from an interface's table."""

    table = "interfaces"

    reservable: Bandwidth | None = None  # the bits a second that may be reserved here, as for QoS
    capacity: Bandwidth | None = None  # the link's rate, with which an RP compares its load


SETTINGS = (SwitchingSettings, InterfaceCapacity)


def enabled(config: Config, platform: Platform) -> bool:
    return SwitchingSettings.of(config).policy == "coordinated"


def check(config: Config, fail: Fail) -> None:
    """Report settings that contradict each other."""
    settings = SwitchingSettings.of(config)
    # A switching point must answer within twice `coordination`. The trial is part of that time.
    if settings.trial >= 2 * settings.coordination:
        fail("must be less than twice spt.coordination, by when an answer is due", "spt", "trial")
    for position, requirement in enumerate(settings.requirements):
        if settings.policy != "coordinated":
            fail('they have no effect without spt.policy = "coordinated"', "spt", "requirements")
        if why := why_impossible(config, requirement):
            fail(why, "spt", "requirements", position)


def why_impossible(config: Config, requirement: Requirement) -> str | None:
    """The reason why no switch could ever serve a requirement, or None if one could."""
    if config.is_ssm(requirement.group):
        return "a group in the SSM range has only the source's tree"
    if requirement.source and family_of(requirement.source) is not family_of(requirement.group):
        return "the source and the group must be of one address family"
    return None
