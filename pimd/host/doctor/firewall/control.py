"""Checks for nftables and iptables chains that drop control traffic, which is PIM, IGMP and MLD.

Each chain is evaluated on probes. A probe describes a set of packets, and is never sent.
"""

import re
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from pimd.host.doctor.firewall import probes
from pimd.host.doctor.firewall.probes import (
    FORWARD,
    INPUT,
    OUTPUT,
    Drop,
    probe,
    single_address,
)
from pimd.host.doctor.firewall.rules import ANY_SOURCE, BaseChain, Probe, Span
from pimd.host.doctor.machine import Machine
from pimd.host.doctor.model import Finding, Setup, listed
from pimd.wire import mld
from pimd.wire.address import IPV4, Family


class _Traffic(NamedTuple):
    """One kind of control traffic, the hooks that it passes, and the effect of dropping it.

    The texts are written for IPv4, and `in_family` adapts them to IPv6.
    """

    check: str  # the name of the check in a finding
    protocol: str
    hooks: tuple[str, ...]  # the netfilter hooks
    # A finding reads: "CHAIN drops `what` INTERFACES, by RULES, so `effect`."
    what: str
    effect: str

    def in_family(self, family: Family) -> "_Traffic":
        """Return the same traffic with the names that it has in a family."""
        if family is IPV4:
            return self
        return _Traffic(
            self.check.replace("igmp", "mld"),
            self.protocol.replace("igmp", "mld"),
            self.hooks,
            re.sub("PIM|Registers", r"IPv6 \g<0>", self.what.replace("IGMP", "MLD")),
            self.effect.replace("IGMP", "MLD"),
        )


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
                yield _finding(chain, traffic.in_family(machine.family), found, machine.family)


def _finding(
    chain: BaseChain, traffic: _Traffic, found: dict[str, Drop], family: Family
) -> Finding:
    """Return the finding for traffic that a chain drops. `found` has the drops, by interface."""
    certain = any(drop.certain for drop in found.values())
    return Finding(
        traffic.check,
        f"{probes.capitalized_title(chain)} {'drops' if certain else 'may drop'} {traffic.what} "
        f"{listed(found)}, by {listed(drop.rule.place for drop in found.values())}, so "
        f"{traffic.effect}.",
        f"Accept {traffic.protocol.upper()}",
        probes.accept_protocol(chain, family, traffic.protocol.upper()),
        tuple(found),
        certain=certain,
    )


def _probes(setup: Setup, machine: Machine) -> Iterator[tuple[_Traffic, str, Probe]]:
    """Yield the kind of traffic, the interface's name and a probe, for all control traffic."""
    configured = probes.interfaces(setup, machine)
    family = machine.family
    pim_routers, any_source = single_address(family.all_pim_routers), ANY_SOURCE[family]
    for each, device in configured:
        name, subnet = each.name, probes.subnet(device)
        own_address = single_address(device.addresses[0].address)
        if not each.passive:
            yield _PIM_IN, name, probe("pim", subnet, pim_routers, iif=name)
            yield _PIM_OUT, name, probe("pim", own_address, pim_routers, oif=name)
        if each.igmp:
            yield _QUERIES, name, _query(family, own_address, oif=name)
            yield _IGMP_IN, name, _query(family, subnet, iif=name)
            yield _REPORTS, name, _report(family, subnet, iif=name)
    # Unicast PIM is Registers and Register-Stops. Connection tracking sees a Register-Stop as a
    # reply to a Register, so its state is "established".
    own = machine.own_addresses(setup)
    for rp in setup.rps:
        address = single_address(rp.address)
        if rp.address in own:
            for name in (each.name for each, _ in configured if not each.passive):
                register = probe("pim", any_source, address, iif=name)
                register_stop = probe("pim", address, any_source, oif=name, state="established")
                yield _UNICAST_IN, name, register
                yield _UNICAST_OUT, name, register_stop
        elif (route := machine.route(rp.address)) and route.device:
            name = route.device.name
            register = probe("pim", any_source, address, oif=name)
            register_stop = probe("pim", address, any_source, iif=name, state="established")
            yield _UNICAST_OUT, name, register
            yield _UNICAST_IN, name, register_stop
            for each, _ in configured:
                if each.has_neighbors and each.name != name:
                    transit = probe("pim", any_source, address, iif=each.name, oif=name)
                    yield _TRANSIT, each.name, transit


def _query(family: Family, source: Span, iif: str = "", oif: str = "") -> Probe:
    destination = single_address(family.all_systems)
    if family is IPV4:
        return probe("igmp", source, destination, iif, oif, igmp="membership-query")
    return probe("icmpv6", source, destination, iif, oif, icmpv6=(mld.QUERY, mld.QUERY))


def _report(family: Family, source: Span, iif: str) -> Probe:
    destination = single_address(family.report_routers)
    if family is IPV4:
        return probe("igmp", source, destination, iif, igmp="membership-report-v3")
    return probe("icmpv6", source, destination, iif, icmpv6=(mld.V2_REPORT, mld.V2_REPORT))
