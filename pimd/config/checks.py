"""What no single value of a configuration shows to be wrong."""

import re
from typing import NoReturn, Protocol

from pimd.config.errors import quoted
from pimd.config.model import Config
from pimd.config.units import format_duration
from pimd.wire.address import is_routable_group

LONGEST_DEVICE_NAME = 15
LINKCAST_RESERVES_NOTHING = (
    "a Linkcast group has no state in transit routers to reserve for; "
    "take it out of linkcast.groups"
)


class Fail(Protocol):
    def __call__(self, cause: str, *keys: str | int) -> NoReturn: ...


def check(config: Config, fail: Fail) -> None:
    for part in _timers, _wishes, _interfaces, _peers, _linkcast, _plane:
        part(config, fail)


def _timers(config: Config, fail: Fail) -> None:
    timers, igmp = config.timers, config.igmp
    for section, key, value, limit, of in (
        (
            "timers",
            "register_probe_time",
            timers.register_probe_time,
            timers.register_suppression_time / 2,
            "half of register_suppression_time",
        ),
        (
            "timers",
            "assert_override_interval",
            timers.assert_override_interval,
            timers.assert_time,
            "assert_time",
        ),
        (
            "igmp",
            "query_response_interval",
            igmp.query_response_interval,
            igmp.query_interval,
            "query_interval",
        ),
    ):
        if value >= limit:
            shown = format_duration(value), format_duration(limit)
            fail(f"{shown[0]} must be less than {of}, which is {shown[1]}", section, key)
    if config.spt.trial >= 2 * config.spt.coordination:
        fail("must be less than twice spt.coordination, by when an answer is due", "spt", "trial")


def _wishes(config: Config, fail: Fail) -> None:
    for position, requirement in enumerate(config.spt.requirements):
        if config.spt.policy != "coordinated":
            fail('they have no effect without spt.policy = "coordinated"', "spt", "requirements")
        if config.is_ssm(requirement.group):
            fail(
                "a group in the SSM range has only the source's tree",
                "spt",
                "requirements",
                position,
            )
    for position, request in enumerate(config.qos.requests):
        if not config.qos.enabled:
            fail("nothing is reserved without qos.enabled = true", "qos", "requests")
        if not is_routable_group(request.group):
            fail("routers never forward 224.0.0.0/24", "qos", "requests", position)
        if config.linkcast.covers(request.group):
            fail(LINKCAST_RESERVES_NOTHING, "qos", "requests", position)


def _interfaces(config: Config, fail: Fail) -> None:
    for name, interface in config.interfaces.items():
        if not 0 < len(name.encode()) <= LONGEST_DEVICE_NAME or re.search(r"[\s/:]", name):
            fail(
                f"{quoted(name)} cannot be a Linux device's name; see `ip link`", "interfaces", name
            )
        if interface.igmp_min_version > interface.igmp_version:
            cause = "hosts answer in the version of our Queries, so it cannot be above igmp_version"
            fail(cause, "interfaces", name, "igmp_min_version")
        for position, join in enumerate(interface.joins):
            where = ("interfaces", name, "joins", position)
            if not is_routable_group(join.group):
                fail("routers never forward 224.0.0.0/24", *where)
            if join.source is None and config.is_ssm(join.group):
                fail("a group in the SSM range needs a source", *where)


def _peers(config: Config, fail: Fail) -> None:
    own = config.interdomain
    if own.domain is None and (own.peers or own.networks or own.groups):
        fail("this has no effect without the router's own interdomain.domain", "interdomain")
    if own.bgp_port == own.bgmp_port:
        fail("BGP has this port; give each its own", "interdomain", "bgmp_port")
    if own.address and config.qos.enabled and own.address != config.qos.router_id:
        fail(
            "reservations know a border by its qos.router_id; set that to the same",
            "interdomain",
            "address",
        )
    for position, peer in enumerate(own.peers):
        where, earlier = ("interdomain", "peers", position), own.peers[:position]
        interface = config.interfaces.get(peer.interface or "")
        if any(other.address == peer.address for other in earlier):
            fail("this address was already given; keep one of them", *where)
        if peer.domain == own.domain:
            if peer.interface:
                fail(
                    "only a peer of another domain has an interface; remove it", *where, "interface"
                )
        elif peer.interface is None:
            fail('a peer of another domain needs its link, such as interface = "eth1"', *where)
        elif not (interface and interface.passive):
            fix = f"give [interfaces.{peer.interface}] passive = true"
            fail(f"PIM must not cross a domain's border; {fix}", *where, "interface")
        elif peer.bgmp and any(o.bgmp and o.interface == peer.interface for o in earlier):
            fail("an interface takes one BGMP peer", *where, "interface")


def _linkcast(config: Config, fail: Fail) -> None:
    for position, groups in enumerate(config.linkcast.groups):
        if not any(ssm.includes(groups) for ssm in config.ssm_groups):
            cause = f"Linkcast is for source-specific groups; add {groups} to ssm_groups"
            fail(cause, "linkcast", "groups", position)


def _plane(config: Config, fail: Fail) -> None:
    if (config.forwarding, config.recovery.scheme) == ("ipmr", "complete"):
        cause = 'ipmr cannot recognise a packet\'s second copy; use forwarding = "ebpf"'
        fail(cause, "recovery", "scheme")
