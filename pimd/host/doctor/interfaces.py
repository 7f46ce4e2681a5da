"""Checks that the router can run on each configured interface."""

from collections.abc import Iterator
from shlex import quote

from pimd.host.doctor import ipv6
from pimd.host.doctor.machine import (
    IFF_LOOPBACK,
    IFF_MULTICAST,
    IFF_NOARP,
    IFF_POINTOPOINT,
    IFF_UP,
    Device,
    Machine,
)
from pimd.host.doctor.model import Finding, Setup
from pimd.wire.address import IPV6, format_address

# A device with any of these flags carries multicast. Tunnels and dummy devices lack the MULTICAST
# flag by default, but do not need it.
_CARRIES_MULTICAST = IFF_MULTICAST | IFF_POINTOPOINT | IFF_NOARP | IFF_LOOPBACK


def check(setup: Setup, machine: Machine) -> Iterator[Finding]:
    if not setup.interfaces:
        yield Finding(
            "no-interfaces",
            "There is no interface to run on, so nothing is routed.",
            "Name each interface in the configuration, such as [interfaces.eth0]",
        )
    for name in setup.vrfs:
        device = machine.devices_by_name.get(name)
        if not (device and device.kind == "vrf"):
            problem = f"The VRF {name} is configured, but there is no such VRF."
            yield Finding("vrf-missing", problem, "Create it, or correct its name; see `ip vrf`")
        elif not device.flags & IFF_UP:
            problem = f"The VRF {name} is down, so it has no routes."
            yield Finding("vrf-down", problem, "Bring it up", (device.command("up"),))
    for name in (each.name for each in setup.interfaces):
        if device := machine.devices_by_name.get(name):
            yield from _check_device(device, setup, machine)
        else:
            yield Finding(
                "interface-missing",
                f"{name} is configured, but there is no such device.",
                "Create it, or correct its name in the configuration",
                interfaces=(name,),
            )


def default_names(machine: Machine) -> list[str]:
    """Return the names of the devices to check when there is no configuration."""
    return [
        device.name
        for device in machine.devices.values()
        if device.up and device.addresses and not device.flags & IFF_LOOPBACK
        if device.kind not in ("dummy", "vrf")
    ]


def _check_device(device: Device, setup: Setup, machine: Machine) -> Iterator[Finding]:
    name, master = device.name, machine.devices.get(device.master)

    def finding(check: str, problem: str, advice: str, *commands: str) -> Finding:
        return Finding(check, problem, advice, commands, (name,))

    if master and master.kind != "vrf":
        yield finding(
            "interface-is-port",
            f"{name} is a port of the {master.kind} {master.name}, which takes its packets.",
            f"Configure {master.name} in its place, or take it out of {master.name}",
            device.command("nomaster"),
        )
        return
    if master and not setup.vrfs:
        yield finding(
            "interface-in-vrf",
            f"{name} is in the VRF {master.name}, but the configuration names no VRF. So pimd "
            "uses the main routing table for it, and forwards multicast between the VRFs.",
            f"Add [vrfs.{master.name}] to the configuration, or take {name} out of the VRF",
            device.command("nomaster"),
        )
    if not device.flags & IFF_UP:
        yield finding("interface-down", f"{name} is down.", "Bring it up", device.command("up"))
    elif not device.up:
        advice = "Check its cable, or the device at its other end"
        yield finding("interface-down", f"{name} has no carrier.", advice)
    if machine.family is IPV6:
        yield from ipv6.check_device(device, machine)
    elif not device.addresses:
        loopbacks = (d for d in machine.devices.values() if d.flags & IFF_LOOPBACK)
        loopback_addresses = [format_address(own.address) for d in loopbacks for own in d.addresses]
        yield finding(
            "interface-no-address",
            f"{name} has no IPv4 address, which PIM and IGMP need to send from.",
            "Give it one; on an unnumbered link, the loopback's address as a /32 will do",
            *(
                f"ip address add {address}/32 dev {quote(name)}"
                for address in loopback_addresses[:1]
            ),
        )
    if not device.flags & _CARRIES_MULTICAST:
        yield Finding(
            "interface-no-multicast",
            f"{name} lacks the MULTICAST flag, so it may not receive multicast.",
            "Set the flag",
            (device.command("multicast on"),),
            (name,),
            certain=False,
        )
