"""The settings of QoS Join, which `qos.enabled = true` turns on."""

from typing import Annotated, Literal

from msgspec import Meta

from pimd.config.checks import Fail
from pimd.config.extended import Table
from pimd.config.model import Bandwidth, Config, Group, Period, Port, Section, Unicast
from pimd.core.extension import Platform
from pimd.wire.address import Address, is_routable_group


class QosRequest(Section, frozen=True, kw_only=True):
    """One entry of `qos.requests`: a rate to reserve while the group has local members."""

    group: Group
    source: Unicast | None = None  # None: each source that the members receive
    rate: Bandwidth


class QosSettings(Table, frozen=True, kw_only=True):
    """The table `qos`. It also has the settings of the link-state service."""

    table = "qos"

    enabled: bool = False
    requests: tuple[QosRequest, ...] = ()
    carrier: Literal["builtin", "ospf"] = "builtin"  # the protocol that floods the link state
    # The TCP port of ospfd's API, for the carrier "ospf".
    ospf_port: Port = 2607
    # Link state is exchanged only between neighbours that have the same number here.
    domain: Annotated[int, Meta(ge=0, le=2**32 - 1)] = 0
    router_id: Unicast | None = None  # None: the machine's highest address
    # A request tries this many paths, one after another. If all refuse it, it waits for about
    # `retry` seconds and starts again.
    tries: Annotated[int, Meta(ge=1, le=32)] = 4
    retry: Period = 30.0
    # The time between two QoS Joins that keep a reservation alive.
    refresh: Period = 10.0
    reoptimize: bool = True  # whether a reservation moves to a better path


SETTINGS = (QosSettings,)


def enabled(config: Config, platform: Platform) -> bool:
    return QosSettings.of(config).enabled


def check_vrf(config: Config, fail: Fail) -> None:
    """Refuse the carrier ospf in a VRF, because ospfd's API serves the default VRF."""
    if QosSettings.of(config).carrier == "ospf":
        fail('ospf works only in the default VRF; use "builtin"', "qos", "carrier")


def check(config: Config, fail: Fail) -> None:
    """Report requests that could never be reserved."""
    settings = QosSettings.of(config)
    for position, request in enumerate(settings.requests):
        if not settings.enabled:
            fail("nothing is reserved without qos.enabled = true", "qos", "requests")
        if why := why_unreservable(config, request.group):
            fail(why, "qos", "requests", position)


def why_unreservable(config: Config, group: Address) -> str | None:
    """The reason why no rate can be reserved for a group, or None if one can."""
    if not is_routable_group(group):
        return "routers never forward 224.0.0.0/24"
    linkcast = getattr(config, "linkcast", None)  # that extension may not be installed
    if linkcast and linkcast.covers(group):
        return (
            "a Linkcast group has no state in transit routers to reserve for; "
            "take it out of linkcast.groups"
        )
    return None
