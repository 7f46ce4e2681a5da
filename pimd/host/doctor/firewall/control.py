"""Checks for nftables and iptables chains that drop control traffic, which is PIM and IGMP.

Each chain is evaluated on probes. A probe describes a set of packets, and is never sent.
"""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from pimd.host.doctor.firewall import probes
from pimd.host.doctor.firewall.probes import (
    ANY_SOURCE,
    FORWARD,
    INPUT,
    OUTPUT,
    Drop,
    probe,
    single_address,
)
from pimd.host.doctor.firewall.rules import BaseChain, Probe
from pimd.host.doctor.machine import Machine
from pimd.host.doctor.model import Finding, Setup, listed
from pimd.wire.address import ALL_IGMPV3_ROUTERS, ALL_PIM_ROUTERS, ALL_SYSTEMS


class _Traffic(NamedTuple):
    """One kind of control traffic, the hooks that it passes, and the effect of dropping it."""

    check: str  # the name of the check in a finding
    protocol: str
    hooks: tuple[str, ...]  # the netfilter hooks
    # A finding reads: "CHAIN drops `what` INTERFACES, by RULES, so `effect`."
    what: str
    effect: str


_NO_NEIGHBORS = "routers there do not become neighbours"
_PIM_IN = _Traffic("firewall-pim", "pim", INPUT, "PIM that arrives on", _NO_NEIGHBORS)
_PIM_OUT = _Traffic("firewall-pim", "pim", OUTPUT, "PIM that leaves by", _NO_NEIGHBORS)
_UNREGISTERED = "sources cannot be registered properly"
_UNICAST_IN = _Traffic("firewall-pim", "pim", INPUT, "unicast PIM that arrives on", _UNREGISTERED)
_UNICAST_OUT = _Traffic("firewall-pim", "pim", OUTPUT, "unicast PIM that leaves by", _UNREGISTERED)
_TRANSIT = _Traffic("firewall-pim", "pim", FORWARD, "other routers' Registers from", _UNREGISTERED)
_QUERIES = _Traffic("firewall-igmp", "igmp", OUTPUT, "IGMP Queries on", "memberships expire")
_REPORTS = _Traffic("firewall-igmp", "igmp", ("ingress",), "IGMP Reports on", "hosts cannot join")
# The daemon reads IGMP from a packet socket, which gets each packet before these hooks do. So a
# drop at these hooks affects only the kernel's own IGMP.
_IGMP_IN = _Traffic(
    "firewall-igmp-input",
    "igmp",
    ("prerouting", "input"),
    "IGMP that arrives on",
    "the kernel answers no Query for programs on this router (pimd itself still receives all IGMP)",
)


def check(chains: list[BaseChain], setup: Setup, machine: Machine) -> Iterator[Finding]:
    all_probes = list(_probes(setup, machine)) if chains else []
    for chain in chains:
        drops: defaultdict[_Traffic, dict[str, Drop]] = defaultdict(dict)
        for traffic, name, packets in all_probes:
            if chain.hook in traffic.hooks and (drop := probes.dropped(chain, packets)):
                drops[traffic][name] = drop
        reported = set()
        for traffic, found in drops.items():
            if traffic.protocol not in reported:  # one accept rule fixes the whole protocol
                reported.add(traffic.protocol)
                yield _finding(chain, traffic, found)


def _finding(chain: BaseChain, traffic: _Traffic, found: dict[str, Drop]) -> Finding:
    """Return the finding for traffic that a chain drops. `found` has the drops, by interface."""
    certain = any(drop.certain for drop in found.values())
    return Finding(
        traffic.check,
        f"{probes.capitalized_title(chain)} {'drops' if certain else 'may drop'} {traffic.what} "
        f"{listed(found)}, by {listed(drop.rule.place for drop in found.values())}, so "
        f"{traffic.effect}.",
        f"Accept {traffic.protocol.upper()}",
        (probes.accept_command(chain, traffic.protocol),),
        tuple(found),
        certain=certain,
    )


def _probes(setup: Setup, machine: Machine) -> Iterator[tuple[_Traffic, str, Probe]]:
    """Yield the kind of traffic, the interface's name and a probe, for all control traffic."""
    configured = [(each, device) for each, device in machine.configured(setup) if device.addresses]
    pim_routers, all_systems = single_address(ALL_PIM_ROUTERS), single_address(ALL_SYSTEMS)
    igmp_routers = single_address(ALL_IGMPV3_ROUTERS)
    for each, device in configured:
        name, subnet = each.name, probes.subnet(device)
        own_address = single_address(device.addresses[0].address)
        if not each.passive:
            yield _PIM_IN, name, probe("pim", subnet, pim_routers, iif=name)
            yield _PIM_OUT, name, probe("pim", own_address, pim_routers, oif=name)
        if each.igmp:
            query, report = "membership-query", "membership-report-v3"
            yield _QUERIES, name, probe("igmp", own_address, all_systems, oif=name, igmp=query)
            yield _IGMP_IN, name, probe("igmp", subnet, all_systems, iif=name, igmp=query)
            yield _REPORTS, name, probe("igmp", subnet, igmp_routers, iif=name, igmp=report)
    # Unicast PIM is Registers and Register-Stops. Connection tracking sees a Register-Stop as a
    # reply to a Register, so its state is "established".
    for rp in setup.rps:
        address = single_address(rp.address)
        if machine.owns(rp.address):
            for name in (each.name for each, _ in configured if not each.passive):
                register = probe("pim", ANY_SOURCE, address, iif=name)
                register_stop = probe("pim", address, ANY_SOURCE, oif=name, state="established")
                yield _UNICAST_IN, name, register
                yield _UNICAST_OUT, name, register_stop
        elif (route := machine.route(rp.address)) and route.device:
            name = route.device.name
            register = probe("pim", ANY_SOURCE, address, oif=name)
            register_stop = probe("pim", address, ANY_SOURCE, iif=name, state="established")
            yield _UNICAST_OUT, name, register
            yield _UNICAST_IN, name, register_stop
            for each, _ in configured:
                if each.has_neighbors and each.name != name:
                    transit = probe("pim", ANY_SOURCE, address, iif=each.name, oif=name)
                    yield _TRANSIT, each.name, transit
