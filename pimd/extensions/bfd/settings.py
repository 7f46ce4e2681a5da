"""The settings of BFD. The table `bfd` has the defaults, and each interface can override them."""

from typing import Annotated

from msgspec import Meta

from pimd.config.checks import Fail
from pimd.config.extended import Table
from pimd.config.model import DURATION, Config, InterfaceConfig, Limit
from pimd.core.extension import Platform

Interval = Annotated[float, Meta(ge=0.01, le=60, extra=DURATION)]
# With a multiplier of 1, one lost or late packet would remove a neighbour.
Multiplier = Annotated[int, Meta(ge=2, le=255)]


class BfdSettings(Table, frozen=True, kw_only=True):
    """The table `bfd`: the values for every interface that has none of its own."""

    table = "bfd"

    enabled: bool = False
    transmit_interval: Interval = 0.3  # Desired Min TX Interval, while the session is Up
    receive_interval: Interval = 0.3  # Required Min RX Interval
    multiplier: Multiplier = 3  # Detect Mult


class BfdInterfaceSettings(Table, frozen=True, kw_only=True):
    """The BFD settings in each `[interfaces.NAME]`. None selects the value in the table `bfd`."""

    table = "interfaces"

    bfd: bool | None = None
    bfd_transmit_interval: Interval | None = None
    bfd_receive_interval: Interval | None = None
    bfd_multiplier: Multiplier | None = None


class BfdLimits(Table, frozen=True, kw_only=True):
    """The BFD setting in `[limits]`."""

    table = "limits"

    bfd_sessions: Limit = 128  # on all interfaces together


SETTINGS = (BfdSettings, BfdInterfaceSettings, BfdLimits)


def on_interface(config: Config, interface: InterfaceConfig) -> BfdSettings:
    """Return the values that apply to one interface. A passive one has no neighbours to watch."""
    default, own = BfdSettings.of(config), BfdInterfaceSettings.of(interface)
    return BfdSettings(
        enabled=(default.enabled if own.bfd is None else own.bfd) and not interface.passive,
        transmit_interval=own.bfd_transmit_interval or default.transmit_interval,
        receive_interval=own.bfd_receive_interval or default.receive_interval,
        multiplier=own.bfd_multiplier or default.multiplier,
    )


def enabled(config: Config, platform: Platform) -> bool:
    return any(on_interface(config, each).enabled for each in config.interfaces.values())


def check(config: Config, fail: Fail) -> None:
    """Refuse `bfd = true` on an interface that can have no session."""
    for name, interface in config.interfaces.items():
        if interface.passive and BfdInterfaceSettings.of(interface).bfd:
            fail("a passive interface has no PIM neighbours to watch", "interfaces", name, "bfd")
