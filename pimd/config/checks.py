"""Checks the rules of a configuration that types cannot express. Most involve several settings."""

import re
from typing import NoReturn, Protocol

from pimd.config import families, vrfs
from pimd.config.errors import quoted
from pimd.config.extended import settings_modules
from pimd.config.model import Config
from pimd.config.units import format_duration
from pimd.wire.address import family_of, is_routable_group

LONGEST_DEVICE_NAME = 15  # bytes: Linux's IFNAMSIZ without the final zero byte


class Fail(Protocol):
    """A function that raises InputError. `keys` is the path of the invalid setting in the file."""

    def __call__(self, cause: str, *keys: str | int) -> NoReturn: ...


def check(config: Config, fail: Fail) -> None:
    """Run the core's checks and those of the extensions. The first error calls `fail`."""
    families.check(config, fail)
    _check_timers(config, fail)
    _check_interfaces(config, fail)
    for module in settings_modules(config.extensions).values():
        if hasattr(module, "check"):
            module.check(config, fail)
    for name in config.vrfs:
        _check_vrf(config, name, fail)


def _check_vrf(config: Config, name: str, fail: Fail) -> None:
    if name == vrfs.DEFAULT:
        fail("the default VRF's settings go at the top of the file", "vrfs", name)
    if name == vrfs.ALL or not _is_device_name(name):
        fail(f"{quoted(name)} cannot be a Linux VRF's name; see `ip vrf`", "vrfs", name)

    def fail_in_vrf(cause: str, *keys: str | int) -> NoReturn:
        if keys and keys[0] not in config.vrfs[name].__struct_fields__:
            fail(f"in the VRF {name}: {cause}", *keys)
        fail(cause, "vrfs", name, *keys)

    own = vrfs.for_vrf(config, name)
    families.check(own, fail_in_vrf)
    modules = settings_modules(config.extensions).values()
    for function in "check_vrf", "check":
        for module in modules:
            if hasattr(module, function):
                getattr(module, function)(own, fail_in_vrf)


def _is_device_name(name: str) -> bool:
    return 0 < len(name.encode()) <= LONGEST_DEVICE_NAME and not re.search(r"[\s/:]", name)


def _check_timers(config: Config, fail: Fail) -> None:
    """Check the three timers whose upper limit depends on another timer."""
    timers, igmp = config.timers, config.igmp
    for section, key, value, limit, limit_name in (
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
            value_text, limit_text = format_duration(value), format_duration(limit)
            fail(
                f"{value_text} must be less than {limit_name}, which is {limit_text}", section, key
            )


def _check_interfaces(config: Config, fail: Fail) -> None:
    # An interface can be in any VRF.
    in_each_vrf = [vrfs.for_vrf(config, name) for name in (vrfs.DEFAULT, *config.vrfs)]
    for name, interface in config.interfaces.items():
        if not _is_device_name(name):
            fail(
                f"{quoted(name)} cannot be a Linux device's name; see `ip link`", "interfaces", name
            )
        if interface.igmp_min_version > interface.igmp_version:
            cause = "hosts answer in the version of our Queries, so it cannot be above igmp_version"
            fail(cause, "interfaces", name, "igmp_min_version")
        if interface.mld_min_version > interface.mld_version:
            cause = "hosts answer in the version of our Queries, so it cannot be above mld_version"
            fail(cause, "interfaces", name, "mld_min_version")
        for position, join in enumerate(interface.joins):
            where = ("interfaces", name, "joins", position)
            if not is_routable_group(join.group):
                fail(f"routers never forward {family_of(join.group).unrouted_groups}", *where)
            if join.source is None and all(each.is_ssm(join.group) for each in in_each_vrf):
                fail("a group in the SSM range needs a source", *where)
