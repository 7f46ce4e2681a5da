"""Checks that unicast forwarding is on, and that rp_filter is not strict. IPv6 has no rp_filter."""

from collections.abc import Iterable, Iterator

from pimd.host.doctor.machine import Machine
from pimd.host.doctor.model import Finding, Setup, listed
from pimd.wire.address import IPV6


def check(setup: Setup, machine: Machine) -> Iterator[Finding]:
    configured = [each for each, _ in machine.configured(setup)]
    if machine.family is IPV6:
        yield from _ipv6_forwarding((each.name for each in configured), machine)
        return
    # A passive interface has no PIM neighbours, so its packets come from the direction of their
    # source and pass strict rp_filter.
    yield from strict_rp_filter((each.name for each in configured if not each.passive), machine)
    if not_forwarding := tuple(
        each.name for each in configured if not machine.device_sysctl(each.name, "forwarding")
    ):
        if machine.device_sysctl("all", "forwarding"):
            commands = tuple(
                machine.sysctl_command(name, "forwarding", 1) for name in not_forwarding
            )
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
            tuple(machine.sysctl_command(name, "rp_filter", 2) for name in strict),
            strict,
            certain=False,
        )


def _ipv6_forwarding(names: Iterable[str], machine: Machine) -> Iterator[Finding]:
    """Check IPv6's forwarding. Unlike in IPv4, a device's own `forwarding` does not control it."""
    if machine.device_sysctl("all", "forwarding"):
        return
    if not_forwarding := tuple(
        n for n in names if not machine.device_sysctl(n, "force_forwarding")
    ):
        yield Finding(
            "forwarding-off",
            "IPv6 unicast forwarding is off, so other routers' Registers cannot pass through.",
            "Turn it on, which also stops the use of Router Advertisements unless accept_ra is 2",
            (machine.sysctl_command("all", "forwarding", 1),),
            not_forwarding,
        )
