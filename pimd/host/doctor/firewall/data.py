"""Checks what nftables and iptables chains do to multicast data.

It reports chains that drop the data or apply source NAT to it. The ebpf plane forwards without
netfilter. With that plane, the finding says that such a chain has no effect.

Each chain is evaluated on probes. A probe describes a set of packets, and is never sent.
"""

from collections.abc import Iterator
from itertools import permutations

from pimd.host.doctor.firewall import probes, rules
from pimd.host.doctor.firewall.probes import FORWARD, probe, single_address
from pimd.host.doctor.firewall.rules import ANY_GROUP, ANY_SOURCE, BaseChain, Probe
from pimd.host.doctor.machine import Device, Machine
from pimd.host.doctor.model import Finding, Flow, Setup, listed
from pimd.wire.address import IPV4, IPV6, Family, family_of, format_address

# Forwarding between two interfaces is checked only if one of them is among the first 16 in the
# configuration. This keeps the work proportional to the number of interfaces.
_MAX_INTERFACES_WITH_ALL_PAIRS = 16

_MULTICAST = {IPV4: "multicast", IPV6: "IPv6 multicast"}  # what findings call the packets

_Pairs = list[tuple[Device, Device]]  # each is an incoming and an outgoing interface


def check(chains: list[BaseChain], setup: Setup, machine: Machine) -> Iterator[Finding]:
    devices = [device for _, device in probes.interfaces(setup, machine)]
    pairs = [
        (iif, oif)
        for (i, iif), (j, oif) in permutations(enumerate(devices), 2)
        if min(i, j) < _MAX_INTERFACES_WITH_ALL_PAIRS
    ]
    for chain in chains:
        if chain.hook not in FORWARD:
            continue
        if setup.plane == "ebpf":
            yield from _bypassed(chain, pairs, machine.family)
        else:
            findings = list(_all_multicast_dropped(chain, pairs, machine.family))
            yield from findings or _dropped_flows(chain, setup.flows)
        if chain.hook == "postrouting":
            yield from _source_nat(chain, pairs, setup, machine.family)


def _any_flow_probe(iif: Device, oif: Device, family: Family) -> Probe:
    return probe("udp", ANY_SOURCE[family], ANY_GROUP[family], iif.name, oif.name)


def _flow_probe(flow: Flow, oif: str) -> Probe:
    source = single_address(flow.source) if flow.source else ANY_SOURCE[family_of(flow.group)]
    return probe("udp", source, single_address(flow.group), flow.iif, oif)


def _bypassed(chain: BaseChain, pairs: _Pairs, family: Family) -> Iterator[Finding]:
    """Report a chain that has rules to drop multicast, which the ebpf plane does not apply."""
    all_probes = (_any_flow_probe(*pair, family) for pair in pairs)
    seen = [each for packets in all_probes if (each := probes.seen_by(chain, packets))]
    # First use only the rules whose conditions pimd understands. If they drop nothing, assume that
    # the other rules may match too.
    for certain in True, False:
        outcomes = (rules.run(chain, each, follow_unknown=not certain) for each in seen)
        if places := [rule.place for outcome in outcomes for rule in outcome.drops]:
            yield Finding(
                "firewall-bypassed",
                f"{probes.capitalized_title(chain)} {'would' if certain else 'may be meant to'} "
                f"drop {_MULTICAST[family]}, by {listed(places, limit=3)}, but the ebpf plane "
                "bypasses it and forwards the packets all the same.",
                'To filter, use forwarding = "ipmr" or the recipe in docs/forwarding.md#firewall. '
                "If multicast may pass, accept it",
                probes.accept_groups(chain, family),
                certain=certain,
            )
            return


def _all_multicast_dropped(chain: BaseChain, pairs: _Pairs, family: Family) -> Iterator[Finding]:
    """Report interfaces on which all multicast is dropped, and rules that drop all multicast.

    A firewall may allow only some groups or directions on purpose. `_dropped_flows` reports such a
    firewall, but only when it drops an actual flow.
    """
    drops = {
        (a.name, b.name): probes.dropped(chain, _any_flow_probe(a, b, family)) for a, b in pairs
    }
    # An interface is usable if multicast can pass between it and at least one other interface.
    usable = {name for pair, drop in drops.items() if not drop for name in pair}
    blocked = {
        pair: drop
        for pair, drop in drops.items()
        if drop and (drop.rule.selects_multicast or not usable.issuperset(pair))
    }
    if blocked:
        certain = any(drop.certain for drop in blocked.values())
        directions = listed((f"from {a} to {b}" for a, b in blocked), limit=4)
        yield Finding(
            "firewall-forward",
            f"{probes.capitalized_title(chain)} {'drops' if certain else 'may drop'} all "
            f"{_MULTICAST[family]} {'between the interfaces' if not usable else directions}, by "
            f"{listed((drop.rule.place for drop in blocked.values()), limit=3)}.",
            "Accept multicast",
            probes.accept_groups(chain, family),
            tuple(dict.fromkeys(name for pair in blocked for name in pair)),
            certain=certain,
        )


def _dropped_flows(chain: BaseChain, flows: tuple[Flow, ...]) -> Iterator[Finding]:
    """Report the router's actual flows that a chain drops, once for each group."""
    reported = set()
    for flow in flows:
        # Before routing, a packet has no outgoing interface. An empty name stands for that.
        oifs = ("",) if chain.hook in probes.ARRIVING else flow.oifs
        drops = {
            oif: drop for oif in oifs if (drop := probes.dropped(chain, _flow_probe(flow, oif)))
        }
        if drops and flow.group not in reported:
            reported.add(flow.group)
            group, certain = format_address(flow.group), any(d.certain for d in drops.values())
            source = f" from {format_address(flow.source)}" if flow.source else ""
            outgoing = "" if "" in drops else f" and would leave by {listed(drops)}"
            yield Finding(
                "firewall-forward",
                f"{probes.capitalized_title(chain)} {'drops' if certain else 'may drop'} "
                f"the packets{source} to {group} that arrive on {flow.iif}{outgoing}, by "
                f"{listed(drop.rule.place for drop in drops.values())}.",
                "If that is not meant, accept the group",
                probes.accept_groups(chain, family_of(flow.group), group),
                (flow.iif, *filter(None, drops)),
                certain=certain,
            )


def _source_nat(chain: BaseChain, pairs: _Pairs, setup: Setup, family: Family) -> Iterator[Finding]:
    """Report source NAT of multicast.

    The probes cover only sources in connected subnets, and the sources of actual flows.
    """
    candidates = [
        probe("udp", probes.subnet(a, routable=True), ANY_GROUP[family], a.name, b.name)
        for a, b in pairs
    ]
    candidates += [
        _flow_probe(flow, oif) for flow in setup.flows if flow.source for oif in flow.oifs
    ]
    found = {  # the rule that translates, by outgoing interface
        str(packets["oif"]): rule.place
        for packets in candidates
        for rule in rules.run(chain, packets, follow_unknown=False).translations
    }
    if found:
        effect = (
            "but the ebpf plane bypasses it, and the packets keep their source address"
            if setup.plane == "ebpf"
            else "so the packets no longer match the (S,G) that routers and receivers have joined"
        )
        yield Finding(
            "firewall-snat",
            f"{probes.capitalized_title(chain)} applies source NAT to {_MULTICAST[family]} that "
            f"leaves by {listed(found)}, by {listed(found.values(), limit=3)}, {effect}.",
            "Exempt multicast",
            probes.accept_groups(chain, family),
            tuple(found),
        )
