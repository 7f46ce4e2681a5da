"""The settings of coordinated switching, which `spt.policy = "coordinated"` turns on."""

from typing import Annotated, Literal

from msgspec import Meta

from pimd.config.checks import Fail
from pimd.config.extended import Table
from pimd.config.model import Bandwidth, Config, Delay, Fraction, Group, Period, Section, Unicast
from pimd.core.extension import Platform


class Requirement(Section, frozen=True, kw_only=True):
    """What this router's members of a group need. As a command with no bound, it forgets."""

    group: Group
    source: Unicast | None = None  # None: of each source
    max_delay: Delay | None = None
    min_rate: Bandwidth | None = None
    max_loss: Fraction | None = None


class SwitchingSettings(Table, frozen=True, kw_only=True):
    """Further keys of the core's table `spt`."""

    table = "spt"

    policy: Literal["immediate", "coordinated"] = "immediate"
    requirements: tuple[Requirement, ...] = ()
    rule: Literal["unanimous", "majority"] = "unanimous"
    epsilon: Delay = 0.0  # by which others' delay bounds may be passed
    violation: Delay = 2.0  # how long one must last
    trial: Delay = 1.0  # of the other tree; 0: only its delay is probed
    coordination: Period = 2.0  # how long a switching point waits for answers
    retry: Period = 10.0
    tries: Annotated[int, Meta(ge=1, le=100)] = 3
    rest: Period = 120.0  # after that many requests in vain
    hold_down: Delay = 60.0  # after a switch, at its switching point
    rp_share: Fraction = 0.8  # of an interface's capacity, past which an RP starts switches


class InterfaceCapacity(Table, frozen=True, kw_only=True):
    table = "interfaces"

    reservable: Bandwidth | None = None  # as for QoS: bits a second that may leave here
    capacity: Bandwidth | None = None  # of the link; an RP compares its load with this


SETTINGS = (SwitchingSettings, InterfaceCapacity)
ONLY_SOURCE_TREE = "a group in the SSM range has only the source's tree"


def enabled(config: Config, platform: Platform) -> bool:
    return SwitchingSettings.of(config).policy == "coordinated"


def check(config: Config, fail: Fail) -> None:
    own = SwitchingSettings.of(config)
    if own.trial >= 2 * own.coordination:
        fail("must be less than twice spt.coordination, by when an answer is due", "spt", "trial")
    for position, requirement in enumerate(own.requirements):
        if own.policy != "coordinated":
            fail('they have no effect without spt.policy = "coordinated"', "spt", "requirements")
        if config.is_ssm(requirement.group):
            fail(ONLY_SOURCE_TREE, "spt", "requirements", position)
