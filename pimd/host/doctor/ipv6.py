"""Checks what only IPv6 needs: that it is enabled, and that the router has usable addresses.

Hellos and MLD Queries are sent from an interface's link-local address. Registers and the other
unicast messages need a routable address, which may be on any device.
"""

from collections.abc import Iterator
from shlex import quote

from pimd.host.doctor.machine import Device, Machine, sysctl
from pimd.host.doctor.model import Finding, Setup
from pimd.wire.address import IPV6, LINK_LOCAL, format_address, is_link_local, is_unicast


def kernel_problem() -> Finding | None:
    """Return a finding if the kernel has no IPv6 at all. No other IPv6 check is useful then."""
    if sysctl("ipv6/conf/all/forwarding") is not None:
        return None
    return Finding(
        "ipv6-disabled",
        "The configuration has ipv6 = true, but this kernel has no IPv6.",
        "Remove ipv6.disable=1 from the kernel's command line, or set ipv6 = false",
    )


def check_device(device: Device, machine: Machine) -> Iterator[Finding]:
    """Check that IPv6 can run on a configured device."""
    name = device.name

    def finding(check: str, problem: str, advice: str, *commands: str) -> Finding:
        return Finding(check, problem, advice, commands, (name,))

    if device.mtu < IPV6.min_mtu:
        problem = f"IPv6 is off on {name}, because its MTU is only {device.mtu}."
        yield finding("ipv6-disabled", problem, "Raise it", device.command(f"mtu {IPV6.min_mtu}"))
        return
    if machine.device_sysctl(name, "disable_ipv6"):
        command = machine.sysctl_command(name, "disable_ipv6", 0)
        yield finding("ipv6-disabled", f"IPv6 is disabled on {name}.", "Enable it", command)
        return
    for own in device.duplicates:
        yield finding(
            "interface-duplicate-address",
            f"Another machine on {name} has {format_address(own.address)}, so Duplicate Address "
            "Detection has failed and this router cannot use that address.",
            "Give one of the two another address",
        )
    # The kernel makes and tests a link-local address only when the device has carrier.
    if not device.up or any(is_link_local(own.address) for own in device.addresses):
        return
    if any(is_link_local(own.address) for own in device.tentative):
        yield finding(
            "interface-tentative-address",
            f"The link-local address of {name} is still tentative, so IPv6 has not started there.",
            "Wait for Duplicate Address Detection, which takes about two seconds by default",
        )
    else:
        yield finding(
            "interface-no-link-local",
            f"{name} has no usable link-local IPv6 address, which PIM and MLD need to send from.",
            "Give it one that no other machine on the link has",
            f"ip address add {_new_link_local_address(device)}/64 dev {quote(name)}",
        )


def check_routable_address(setup: Setup, machine: Machine) -> Iterator[Finding]:
    """Report a router that has RPs but no address for Registers. SSM alone needs none."""
    if machine.family is not IPV6 or not setup.rps:
        return
    if not any(map(is_unicast, machine.own_addresses(setup))):
        yield Finding(
            "no-routable-address",
            f"No device{' of the default VRF' if setup.vrfs else ''} has a global or unique local "
            "IPv6 address, so this router cannot send Registers.",
            "Add one, as with `ip address add ADDRESS/128 dev lo`, and have it routed here",
        )


def _new_link_local_address(device: Device) -> str:
    """Suggest an address that is made from the MAC address, so that it is unique.

    It differs from the address that the kernel would generate, because that address may be the one
    that failed Duplicate Address Detection.
    """
    interface_id = int.from_bytes(device.mac[-6:]) or device.ifindex
    return format_address(LINK_LOCAL.address + interface_id)
