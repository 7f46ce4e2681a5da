"""Checks for tunnels that copy the inner TTL to the outer header.

PIM and IGMP messages have TTL 1, so they cannot cross such a tunnel if a router is between its
ends.
"""

from collections.abc import Iterator

from pimd.host.doctor.machine import Machine
from pimd.host.doctor.model import Finding, Setup

# For each kind of tunnel: the netlink attribute for its TTL, and the value that means "inherit".
_INHERIT = {
    **dict.fromkeys(("gre", "gretap", "erspan", "ip6gre", "ip6gretap"), (8, 0)),  # IFLA_GRE_TTL
    **dict.fromkeys(("ipip", "sit", "ip6tnl"), (4, 0)),  # IFLA_IPTUN_TTL
    "vxlan": (28, 1),  # IFLA_VXLAN_TTL_INHERIT
    "geneve": (12, 1),  # IFLA_GENEVE_TTL_INHERIT
}


def check(setup: Setup, machine: Machine) -> Iterator[Finding]:
    for _, device in machine.configured(setup):
        if device.kind not in _INHERIT:
            continue
        attribute, inherit = _INHERIT[device.kind]
        if device.settings.number(attribute, default=-1) != inherit:
            continue
        problem = (
            f"The tunnel {device.name} has `ttl inherit`, so PIM and IGMP leave with an outer TTL "
            "of 1, and any router between its ends drops them."
        )
        if device.kind == "vxlan":
            advice = "Delete it and add it again with `ttl 64`; Linux cannot change this in place"
            yield Finding("tunnel-ttl", problem, advice, interfaces=(device.name,))
        else:
            command = device.command(f"type {device.kind} ttl 64")
            yield Finding("tunnel-ttl", problem, "Give it a fixed TTL", (command,), (device.name,))
