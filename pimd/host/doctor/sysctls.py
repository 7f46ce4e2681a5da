"""Checks that unicast forwarding is on, and that rp_filter is not strict."""

from collections.abc import Iterable, Iterator
from shlex import quote

from pimd.host.doctor.machine import Machine
from pimd.host.doctor.model import Finding, Setup, listed


def check(setup: Setup, machine: Machine) -> Iterator[Finding]:
    served = [each for each, _ in machine.served(setup)]
    # A passive interface has no PIM neighbours, so its packets come from the direction of their
    # source and pass strict rp_filter.
    yield from strict_rp_filter((each.name for each in served if not each.passive), machine)
    if closed := tuple(s.name for s in served if not machine.setting(s.name, "forwarding")):
        commands = tuple(_set(name, "forwarding", 1) for name in closed)
        yield Finding(
            "forwarding-off",
            f"Unicast forwarding is off on {listed(closed)}, so other routers' Registers cannot "
            "pass through.",
            "Turn it on",
            commands
            if machine.setting("all", "forwarding")
            else ("sysctl -w net.ipv4.ip_forward=1",),
            closed,
        )


def strict_rp_filter(names: Iterable[str], machine: Machine) -> Iterator[Finding]:
    everywhere = machine.setting("all", "rp_filter")
    if strict := tuple(n for n in names if max(everywhere, machine.setting(n, "rp_filter")) == 1):
        yield Finding(
            "rp-filter",
            f"rp_filter is strict on {listed(strict)}, so the kernel may drop Registers and "
            "shared-tree packets that do not come from their source's direction.",
            "Make it loose",
            tuple(_set(name, "rp_filter", 2) for name in strict),
            strict,
            certain=False,
        )


def _set(device: str, name: str, value: int) -> str:
    """Return the command that sets a device's sysctl. A dot in its name is written as a slash."""
    return "sysctl -w " + quote(f"net.ipv4.conf.{device.replace('.', '/')}.{name}={value}")
