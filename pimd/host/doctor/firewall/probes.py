"""Builds probes, and finds the firewall rules that drop them.

A probe describes a set of packets by the values or ranges of their fields. It is never sent. This
module also writes the commands that a finding suggests to accept the packets.
"""

from shlex import quote
from typing import NamedTuple

from pimd.host.doctor.firewall import rules
from pimd.host.doctor.firewall.rules import ANY_SOURCE, BaseChain, Probe, Rule, Span
from pimd.host.doctor.machine import Device, Machine
from pimd.host.doctor.model import ConfiguredInterface, Setup
from pimd.wire import mld
from pimd.wire.address import (
    IPV4,
    IPV6,
    Address,
    Family,
    Prefix,
    family_of,
    is_link_local,
    is_multicast,
)

# The netfilter hooks before and after routing.
ARRIVING, LEAVING = ("ingress", "prerouting"), ("postrouting", "egress")
# All the hooks that a packet passes if this router receives it, sends it or forwards it.
INPUT = (*ARRIVING, "input")
OUTPUT = ("output", *LEAVING)
FORWARD = (*ARRIVING, "forward", *LEAVING)

_LINK_LOCAL = Prefix.parse("fe80::/64")  # the part of fe80::/10 that is in use
_HOP_BY_HOP = 0  # the extension header that comes before MLD
_NFT_NAMES = {IPV4: "ip", IPV6: "ip6"}  # of each family's header and EtherType
# The command arguments that match each control protocol. The first string is for nft. Each further
# string is for one iptables rule.
_MATCH_ARGUMENTS: dict[tuple[Family, str], tuple[str, ...]] = {
    (IPV4, "PIM"): ("ip protocol 103", "-p 103"),
    (IPV4, "IGMP"): ("ip protocol 2", "-p 2"),
    (IPV6, "PIM"): ("meta l4proto 103", "-p 103"),
    (IPV6, "MLD"): (
        f"icmpv6 type '{{ {', '.join(map(str, mld.TYPES))} }}'",
        *(f"-p 58 --icmpv6-type {kind}" for kind in mld.TYPES),
    ),
}


class Drop(NamedTuple):
    """The rule that drops a probe's packets."""

    rule: Rule
    certain: bool  # false if a rule that pimd does not understand may accept the packets first


def interfaces(setup: Setup, machine: Machine) -> list[tuple[ConfiguredInterface, Device]]:
    """Return the interfaces for which probes are built: those of the default VRF with an address.

    A packet in another VRF passes some hooks twice, with different devices. A probe cannot
    describe that.
    """
    return [
        (each, device)
        for each, device in machine.configured(setup)
        if device.addresses and machine.in_default_vrf(device, setup)
    ]


def single_address(address: Address) -> Span:
    return address, address


def subnet(device: Device, routable: bool = False) -> Span:
    """Return the range of addresses that other nodes on a link can have.

    On an unnumbered link, that is every unicast address. In IPv6, it is the link-local addresses
    unless `routable` is set.
    """
    own = device.addresses[0]
    any_source = ANY_SOURCE[family_of(own.address)]
    if is_link_local(own.address):
        if not routable:
            return _LINK_LOCAL.address, _LINK_LOCAL.last
        own = next((each for each in device.addresses if not is_link_local(each.address)), own)
    unnumbered = own.subnet.last == own.subnet.address == own.address or is_link_local(own.address)
    return any_source if unnumbered else (own.subnet.address, own.subnet.last)


def probe(
    protocol: str, source: Span, destination: Span, iif: str = "", oif: str = "", **more: Span | str
) -> Probe:
    """Build a probe. `more` adds or replaces fields.

    An empty `iif` means that this router sends the packets, and an empty `oif` means that it
    receives them. The conntrack state is `new` by default, because multicast gets no replies.
    Linux does not track MLD at all.
    """
    multicast, number = is_multicast(destination[0]), rules.PROTOCOLS[protocol]
    family, is_mld = family_of(destination[0]), number == mld.PROTOCOL
    next_header = _HOP_BY_HOP if is_mld else number
    return {
        "nfproto": family.value,
        "ethertype": _NFT_NAMES[family],
        "protocol": (number, number),
        "nexthdr": (next_header, next_header),  # in the IPv6 header itself
        "saddr": source,
        "daddr": destination,
        "iif": iif,
        "oif": oif,
        # Multicast PIM, IGMP and MLD have TTL 1. A packet that is routed needs at least 2.
        "ttl": (1, 1) if multicast and protocol != "udp" else (2, 255),
        "pkttype": "multicast" if multicast else "host",
        "saddr_type": "unicast" if iif else "local",
        "daddr_type": "multicast" if multicast else "unicast" if oif else "local",
        "state": "untracked" if is_mld else "new",
        "status": "",  # no conntrack status, such as "dnat"
        **(dict.fromkeys(("sport", "dport"), (1, 65535)) if protocol == "udp" else {}),
        **more,
    }


def seen_by(chain: BaseChain, packets: Probe) -> Probe | None:
    """Return the probe as a chain sees it, or None if the chain is attached to other devices.

    A chain before routing sees no outgoing interface.
    """
    side = {"ingress": "iif", "egress": "oif"}.get(chain.hook)
    if side and packets[side] not in chain.devices:
        return None
    return {**packets, "oif": ""} if chain.hook in ARRIVING else packets


def dropped(chain: BaseChain, packets: Probe) -> Drop | None:
    """Return the rule that drops the probe, or None if some of its packets pass the chain."""
    seen = seen_by(chain, packets)
    if seen is None:
        return None
    outcome = rules.run(chain, seen, follow_unknown=False)
    if outcome.passes or outcome.translations or not outcome.drops:
        return None
    may_pass = rules.run(chain, seen, follow_unknown=True).passes
    return Drop(outcome.drops[-1], certain=not may_pass)


def accept_protocol(chain: BaseChain, family: Family, protocol: str) -> tuple[str, ...]:
    """Return the commands that make a chain accept "PIM", "IGMP" or "MLD"."""
    return _accept(chain, *_MATCH_ARGUMENTS[family, protocol])


def accept_groups(chain: BaseChain, family: Family, group: str | None = None) -> tuple[str, ...]:
    """Return the commands that make a chain accept one group, or by default all groups."""
    destination = group or family.multicast
    return _accept(chain, f"{_NFT_NAMES[family]} daddr {destination}", f"-d {destination}")


def _accept(chain: BaseChain, nft: str, *iptables: str) -> tuple[str, ...]:
    """Return the commands that insert accept rules with these arguments at a chain's start."""
    if chain.tool == "nft":
        where = " ".join(map(quote, (*chain.table.split(" ", 1), chain.name)))
        return (f"nft insert rule {where} {nft} accept",)
    insert = f"{chain.tool} -t {chain.table} -I {chain.name}"
    return tuple(f"{insert} {arguments} -j ACCEPT" for arguments in iptables)


def capitalized_title(chain: BaseChain) -> str:
    """Return the chain's description, capitalised to begin a sentence."""
    return chain.title[0].upper() + chain.title[1:]
