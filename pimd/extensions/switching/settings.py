"""The settings of coordinated switching, which `spt.policy = "coordinated"` turns on."""

from typing import Annotated, Literal

from msgspec import Meta

from pimd.config.checks import Fail
from pimd.config.extended import Table
from pimd.config.model import Bandwidth, Config, Delay, Fraction, Group, Period, Section, Unicast
from pimd.core.extension import Platform


class Requirement(Section, frozen=True, kw_only=True):
    """The QoS that the local members of a group need.

    As a command, a requirement without bounds removes the one that an earlier command has set.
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
    rule: Literal["unanimous", "majority"] = "unanimous"
    epsilon: Delay = 0.0  # A switch may exceed other receivers' delay bounds by this much.
    violation: Delay = 2.0  # A violation must last this long before a Request is sent.
    trial: Delay = 1.0  # how long the other tree is joined on trial; 0: only its delay is probed
    coordination: Period = 2.0  # how long a switching point waits for answers
    retry: Period = 10.0
    tries: Annotated[int, Meta(ge=1, le=100)] = 3
    rest: Period = 120.0  # the pause after `tries` Requests have failed
    hold_down: Delay = 60.0  # how long a switching point refuses to reverse a switch
    # An RP starts switches when its load exceeds this fraction of an interface's capacity.
    rp_share: Fraction = 0.8


class InterfaceCapacity(Table, frozen=True, kw_only=True):
    """The keys that this extension reads from an interface's table."""

    table = "interfaces"

    reservable: Bandwidth | None = None  # the bits a second that may be reserved here, as for QoS
    capacity: Bandwidth | None = None  # the link's rate, with which an RP compares its load


SETTINGS = (SwitchingSettings, InterfaceCapacity)
ONLY_SOURCE_TREE = "a group in the SSM range has only the source's tree"


def enabled(config: Config, platform: Platform) -> bool:
    return SwitchingSettings.of(config).policy == "coordinated"


def check(config: Config, fail: Fail) -> None:
    """Report settings that contradict each other."""
    settings = SwitchingSettings.of(config)
    if settings.trial >= 2 * settings.coordination:
        fail("must be less than twice spt.coordination, by when an answer is due", "spt", "trial")
    for position, requirement in enumerate(settings.requirements):
        if settings.policy != "coordinated":
            fail('they have no effect without spt.policy = "coordinated"', "spt", "requirements")
        if config.is_ssm(requirement.group):
            fail(ONLY_SOURCE_TREE, "spt", "requirements", position)
