"""Builds probes, and finds the firewall rules that drop them.

A probe describes a set of packets by the values or ranges of their fields. It is never sent. This
module also writes the commands that a finding suggests to accept the packets.
"""

from shlex import quote
from typing import NamedTuple

from pimd.host.doctor.firewall import rules
from pimd.host.doctor.firewall.rules import BaseChain, Probe, Rule, Span
from pimd.host.doctor.machine import Device
from pimd.wire.address import Address, is_multicast

ANY_SOURCE: Span = 0x01000000, 0xDFFFFFFF  # 1.0.0.0 to 223.255.255.255
ANY_GROUP: Span = 0xE0000100, 0xEFFFFFFF  # 224.0.1.0 to 239.255.255.255

# The netfilter hooks before and after routing.
ARRIVING, LEAVING = ("ingress", "prerouting"), ("postrouting", "egress")
# All the hooks that a packet passes if this router receives it, sends it or forwards it.
INPUT = (*ARRIVING, "input")
OUTPUT = ("output", *LEAVING)
FORWARD = (*ARRIVING, "forward", *LEAVING)

# The arguments that match each kind of traffic: first for nft, then for iptables.
_MATCH_ARGUMENTS = {
    "pim": ("ip protocol 103", "-p 103"),
    "igmp": ("ip protocol 2", "-p 2"),
    "multicast": ("ip daddr 224.0.0.0/4", "-d 224.0.0.0/4"),
}


class Drop(NamedTuple):
    """The rule that drops a probe's packets."""

    rule: Rule
    certain: bool  # false if a rule that pimd does not understand may accept the packets first


def single_address(address: Address) -> Span:
    return address, address


def subnet(device: Device) -> Span:
    """Return the range of addresses that other nodes on a link can have.

    On an unnumbered link, that is every unicast address.
    """
    own = device.addresses[0]
    unnumbered = own.subnet.last == own.subnet.address == own.address
    return ANY_SOURCE if unnumbered else (own.subnet.address, own.subnet.last)


def probe(
    protocol: str, source: Span, destination: Span, iif: str = "", oif: str = "", **more: Span | str
) -> Probe:
    """Build a probe. `more` adds or replaces fields.

    An empty `iif` means that this router sends the packets, and an empty `oif` means that it
    receives them. The conntrack state is `new` by default, because multicast gets no replies.
    """
    multicast, number = is_multicast(destination[0]), rules.PROTOCOLS[protocol]
    return {
        "nfproto": "ipv4",
        "ethertype": "ip",
        "protocol": (number, number),
        "saddr": source,
        "daddr": destination,
        "iif": iif,
        "oif": oif,
        # Multicast PIM and IGMP have TTL 1. A packet that is routed needs at least 2.
        "ttl": (1, 1) if multicast and protocol != "udp" else (2, 255),
        "pkttype": "multicast" if multicast else "host",
        "saddr_type": "unicast" if iif else "local",
        "daddr_type": "multicast" if multicast else "unicast" if oif else "local",
        "state": "new",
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


def accept_command(chain: BaseChain, traffic: str, group: str | None = None) -> str:
    """Return the command that inserts an accept rule for this traffic at the start of the chain."""
    nft, iptables = (f"ip daddr {group}", f"-d {group}") if group else _MATCH_ARGUMENTS[traffic]
    if chain.tool == "nft":
        where = " ".join(map(quote, (*chain.table.split(" ", 1), chain.name)))
        return f"nft insert rule {where} {nft} accept"
    return f"{chain.tool} -t {chain.table} -I {chain.name} {iptables} -j ACCEPT"


def capitalized_title(chain: BaseChain) -> str:
    """Return the chain's description, capitalised to begin a sentence."""
    return chain.title[0].upper() + chain.title[1:]
