"""Checks for chains that drop or translate multicast data, or that the ebpf plane bypasses."""

from collections.abc import Iterator
from itertools import permutations

from pimd.host.doctor.firewall import probes, rules
from pimd.host.doctor.firewall.probes import ANY_GROUP, ANY_SOURCE, FORWARD, one, probe
from pimd.host.doctor.firewall.rules import BaseChain, Probe
from pimd.host.doctor.machine import Device, Machine
from pimd.host.doctor.model import Finding, Flow, Setup, listed
from pimd.wire.address import format_address

# Each interface is paired with at most this many others, so that the work grows only linearly.
_PARTNERS = 16

_Pairs = list[tuple[Device, Device]]


def check(chains: list[BaseChain], setup: Setup, machine: Machine) -> Iterator[Finding]:
    devices = [device for _, device in machine.served(setup) if device.addresses]
    pairs = [
        (a, b) for (i, a), (j, b) in permutations(enumerate(devices), 2) if min(i, j) < _PARTNERS
    ]
    for chain in chains:
        if chain.hook not in FORWARD:
            continue
        if setup.plane == "ebpf":
            yield from _bypassed(chain, pairs)
        else:
            yield from list(_closed(chain, pairs)) or _dropped_flows(chain, setup.flows)
        if chain.hook == "postrouting":
            yield from _translated(chain, pairs, setup)


def _any_flow(iif: Device, oif: Device) -> Probe:
    return probe("udp", ANY_SOURCE, ANY_GROUP, iif.name, oif.name)


def _flow(flow: Flow, oif: str) -> Probe:
    source = one(flow.source) if flow.source else ANY_SOURCE
    return probe("udp", source, one(flow.group), flow.iif, oif)


def _bypassed(chain: BaseChain, pairs: _Pairs) -> Iterator[Finding]:
    """Report a chain that would drop any multicast, because the ebpf plane does not apply it."""
    seen = [each for pair in pairs if (each := probes.seen_by(chain, _any_flow(*pair)))]
    for certain in True, False:
        outcomes = (rules.run(chain, each, follow_unknown=not certain) for each in seen)
        if places := [rule.place for outcome in outcomes for rule in outcome.drops]:
            yield Finding(
                "firewall-bypassed",
                f"{probes.subject(chain)} {'would' if certain else 'may be meant to'} drop "
                f"multicast, by {listed(places, 3)}, but the ebpf plane bypasses it and forwards "
                "the packets all the same.",
                'To filter, use forwarding = "ipmr" or the recipe in docs/forwarding.md#firewall. '
                "If multicast may pass, accept it",
                (probes.accept(chain, "multicast"),),
                certain=certain,
            )
            return


def _closed(chain: BaseChain, pairs: _Pairs) -> Iterator[Finding]:
    """Report interfaces on which all multicast is dropped, and rules that drop all multicast.

    A firewall may allow only some groups or directions on purpose. That is reported only when it
    drops an actual flow, by `_dropped_flows`.
    """
    drops = {(a.name, b.name): probes.dropped(chain, _any_flow(a, b)) for a, b in pairs}
    usable = {name for pair, drop in drops.items() if not drop for name in pair}
    closed = {
        pair: drop
        for pair, drop in drops.items()
        if drop and (drop.rule.names_multicast or not usable.issuperset(pair))
    }
    if closed:
        certain = any(drop.certain for drop in closed.values())
        ways = listed((f"from {a} to {b}" for a, b in closed), 4)
        yield Finding(
            "firewall-forward",
            f"{probes.subject(chain)} {'drops' if certain else 'may drop'} all multicast "
            f"{'between the interfaces' if not usable else ways}, by "
            f"{listed((drop.rule.place for drop in closed.values()), 3)}.",
            "Accept multicast",
            (probes.accept(chain, "multicast"),),
            tuple(dict.fromkeys(name for pair in closed for name in pair)),
            certain=certain,
        )


def _dropped_flows(chain: BaseChain, flows: tuple[Flow, ...]) -> Iterator[Finding]:
    reported = set()
    for flow in flows:
        oifs = ("",) if chain.hook in probes.ARRIVING else flow.oifs
        drops = {oif: drop for oif in oifs if (drop := probes.dropped(chain, _flow(flow, oif)))}
        if drops and flow.group not in reported:
            reported.add(flow.group)
            group, certain = format_address(flow.group), any(d.certain for d in drops.values())
            source = f" from {format_address(flow.source)}" if flow.source else ""
            onward = "" if "" in drops else f" and would leave by {listed(drops)}"
            yield Finding(
                "firewall-forward",
                f"{probes.subject(chain)} {'drops' if certain else 'may drop'} the packets{source} "
                f"to {group} that arrive on {flow.iif}{onward}, by "
                f"{listed(drop.rule.place for drop in drops.values())}.",
                "If that is not meant, accept the group",
                (probes.accept(chain, "multicast", group),),
                (flow.iif, *filter(None, drops)),
                certain=certain,
            )


def _translated(chain: BaseChain, pairs: _Pairs, setup: Setup) -> Iterator[Finding]:
    """Report source NAT of multicast. Only the addresses of our links and flows are tried."""
    candidates = [probe("udp", probes.subnet(a), ANY_GROUP, a.name, b.name) for a, b in pairs]
    candidates += [_flow(flow, oif) for flow in setup.flows if flow.source for oif in flow.oifs]
    found = {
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
            f"{probes.subject(chain)} applies source NAT to multicast that leaves by "
            f"{listed(found)}, by {listed(found.values(), 3)}, {effect}.",
            "Exempt multicast",
            (probes.accept(chain, "multicast"),),
            tuple(found),
        )
