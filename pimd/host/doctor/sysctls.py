"""Checks that unicast forwarding is on, and that rp_filter is not strict."""

from collections.abc import Iterable, Iterator
from shlex import quote

from pimd.host.doctor.machine import Machine
from pimd.host.doctor.model import Finding, Setup, listed


def check(setup: Setup, machine: Machine) -> Iterator[Finding]:
    configured = [each for each, _ in machine.configured(setup)]
    # A passive interface has no PIM neighbours, so its packets come from the direction of their
    # source and pass strict rp_filter.
    yield from strict_rp_filter((each.name for each in configured if not each.passive), machine)
    if not_forwarding := tuple(
        each.name for each in configured if not machine.device_sysctl(each.name, "forwarding")
    ):
        if machine.device_sysctl("all", "forwarding"):
            commands = tuple(_sysctl_command(name, "forwarding", 1) for name in not_forwarding)
        else:
            commands = ("sysctl -w net.ipv4.ip_forward=1",)
        yield Finding(
            "forwarding-off",
            f"Unicast forwarding is off on {listed(not_forwarding)}, so other routers' Registers "
            "cannot pass through.",
            "Turn it on",
            commands,
            not_forwarding,
        )


def strict_rp_filter(names: Iterable[str], machine: Machine) -> Iterator[Finding]:
    """Yield one finding if rp_filter is strict on any of these interfaces.

    The kernel uses the larger of the values for "all" and for the interface. 1 is strict, and 2 is
    loose.
    """
    for_all_devices = machine.device_sysctl("all", "rp_filter")
    if strict := tuple(
        n for n in names if max(for_all_devices, machine.device_sysctl(n, "rp_filter")) == 1
    ):
        yield Finding(
            "rp-filter",
            f"rp_filter is strict on {listed(strict)}, so the kernel may drop Registers and "
            "shared-tree packets that do not come from their source's direction.",
            "Make it loose",
            tuple(_sysctl_command(name, "rp_filter", 2) for name in strict),
            strict,
            certain=False,
        )


def _sysctl_command(device: str, name: str, value: int) -> str:
    """Return the command that sets a device's sysctl. A dot in `device` is written as a slash."""
    return "sysctl -w " + quote(f"net.ipv4.conf.{device.replace('.', '/')}.{name}={value}")
