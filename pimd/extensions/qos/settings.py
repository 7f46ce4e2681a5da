"""The settings of QoS Join. The extension runs if `qos.enabled` is true."""

from typing import Annotated, Literal

from msgspec import Meta

from pimd.config.checks import Fail
from pimd.config.extended import Table
from pimd.config.model import Bandwidth, Config, Group, Period, Port, Section, Unicast
from pimd.core.extension import Platform
from pimd.wire.address import IPV4, IPV6, Address, Family, family_of, is_routable_group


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
    carrier: Literal["builtin", "ospf"] = "builtin"  # what floods IPv4's link state
    # The TCP port of ospfd's API, for the carrier "ospf".
    ospf_port: Port = 2607
    # Link state is exchanged only between neighbours that have the same number here.
    domain: Annotated[int, Meta(ge=0, le=2**32 - 1)] = 0
    # The router ID. It applies only to its own address family. If a family has no configured ID,
    # the machine's highest address is used.
    router_id: Unicast | None = None
    ipv6_router_id: Unicast | None = None  # for IPv6, if `router_id` is IPv4's
    # A request tries this many paths, one after another. If all refuse it, it waits for about
    # `retry` seconds and starts again.
    tries: Annotated[int, Meta(ge=1, le=32)] = 4
    retry: Period = 30.0
    # The seconds between two QoS Joins that keep a reservation alive.
    refresh: Period = 10.0
    reoptimize: bool = True  # whether a reservation moves to a better path

    def router_id_in(self, family: Family) -> Address | None:
        """The configured router ID of one family, or None."""
        configured = filter(None, (self.ipv6_router_id, self.router_id))
        return next((each for each in configured if family_of(each) is family), None)


SETTINGS = (QosSettings,)


def enabled(config: Config, platform: Platform) -> bool:
    return QosSettings.of(config).enabled


def check_vrf(config: Config, fail: Fail) -> None:
    """Refuse the carrier ospf in a VRF, because ospfd's API serves the default VRF."""
    if QosSettings.of(config).carrier == "ospf":
        fail('ospf works only in the default VRF; use "builtin"', "qos", "carrier")


def check(config: Config, fail: Fail) -> None:
    """Report requests that could never be reserved, and router IDs of the wrong family."""
    settings = QosSettings.of(config)
    if settings.ipv6_router_id and (
        family_of(settings.ipv6_router_id) is IPV4 or family_of(settings.router_id or 0) is IPV6
    ):
        fail("it must be IPv6, and router_id must then be IPv4", "qos", "ipv6_router_id")
    for position, request in enumerate(settings.requests):
        if not settings.enabled:
            fail("nothing is reserved without qos.enabled = true", "qos", "requests")
        if why := why_unreservable(config, request.group, request.source):
            fail(why, "qos", "requests", position)


def why_unreservable(config: Config, group: Address, source: Address | None = None) -> str | None:
    """The reason why no rate can be reserved for a flow, or None if one can."""
    if not is_routable_group(group):
        return f"routers never forward {family_of(group).unrouted_groups}"
    if source and family_of(source) is not family_of(group):
        return "the source and the group must be of one address family"
    linkcast = getattr(config, "linkcast", None)  # that extension may not be installed
    if linkcast and linkcast.covers(group):
        return (
            "a Linkcast group has no state in transit routers to reserve for; "
            "take it out of linkcast.groups"
        )
    return None
