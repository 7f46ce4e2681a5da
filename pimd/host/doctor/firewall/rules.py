"""A common form for nftables and iptables rules, and their evaluation on a set of packets.

Such a set is called a probe, although nothing is sent. A probe describes its packets by the values
or ranges of their fields. The field `daddr_type` is the type of the destination address, as in
iptables' `--dst-type` and nftables' `fib daddr type`.

A rule's condition can match all of a probe's packets, some of them or none. The result is "unknown"
for a condition that `pimd doctor` does not understand. If a rule may or may not match, both cases
are evaluated.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from enum import IntEnum
from typing import NamedTuple, TypeAlias

from pimd.wire.address import IPV4, IPV6, Family, parse_address

Span: TypeAlias = tuple[int, int]  # a range of numbers: its first and its last
Probe: TypeAlias = Mapping[str, Span | str]  # by field name; a missing field is unknown

PROTOCOLS = {"icmp": 1, "igmp": 2, "tcp": 6, "udp": 17, "gre": 47, "esp": 50, "ah": 51, "pim": 103}
PROTOCOLS |= {"icmpv6": 58, "ipv6-icmp": 58}
_MAX_JUMP_DEPTH = 16  # the maximum depth of jumps, as in nftables


def _span(first: str, last: str) -> Span:
    return parse_address(first), parse_address(last)


# The routable unicast addresses and groups. Each is a single range, so the IPv6 groups also include
# the link-local groups that have flags, such as ff12::/16.
ANY_SOURCE = {
    IPV4: _span("1.0.0.0", "223.255.255.255"),
    IPV6: _span("2000::", "fdff" + ":ffff" * 7),
}
ANY_GROUP = {
    IPV4: _span("224.0.1.0", "239.255.255.255"),
    IPV6: _span("ff03::", "ffff" + ":ffff" * 7),
}


class Match(IntEnum):
    """How many of a probe's packets match. With this order, `min` is AND and `max` is OR."""

    NONE = 0
    UNKNOWN = 1
    SOME = 2
    ALL = 3


Condition: TypeAlias = Callable[[Probe], Match]


class Rule(NamedTuple):
    """A rule: the action is taken if all the conditions match."""

    conditions: tuple[Condition, ...]
    action: str  # accept, drop, snat, return, jump or goto
    place: str  # text that identifies the rule to the operator
    target: str = ""  # the chain that a jump or goto continues with
    selects_multicast: bool = False  # true if a condition matches only multicast destinations


@dataclass
class BaseChain:
    """A chain that is attached to a netfilter hook."""

    name: str
    title: str  # its description in a finding
    hook: str
    policy: str  # "accept" or "drop", for packets that no rule decides
    chains: dict[str, list[Rule]]  # all chains of its table, as targets of jumps
    tool: str  # the command that changes it, such as nft, iptables-nft or ip6tables-legacy
    table: str
    devices: tuple[str, ...] = ()  # the devices of an ingress or egress hook


@dataclass
class Outcome:
    """Everything that can happen to a probe's packets in one base chain."""

    passes: bool = False  # true if some of the packets can be accepted
    drops: list[Rule] = field(default_factory=list)  # the rules that can drop them
    translations: list[Rule] = field(default_factory=list)  # the rules that apply source NAT


def run(base: BaseChain, probe: Probe, *, follow_unknown: bool) -> Outcome:
    """Evaluate a base chain on a probe.

    With `follow_unknown`, a rule that is not understood may or may not match. Without it, such a
    rule never matches.
    """
    outcome = Outcome()
    can_return_from: dict[str, bool] = {}

    def can_return(chain: str, depth: int) -> bool:
        """Whether a packet can come back from this chain without a verdict.

        The answer for each chain is computed once, by `walk`, and is cached in `can_return_from`.
        """
        if chain not in can_return_from:
            can_return_from[chain] = depth > _MAX_JUMP_DEPTH or walk(chain, depth)
        return can_return_from[chain]

    def walk(chain: str, depth: int) -> bool:
        """Add a chain's verdicts to `outcome`. Return whether a packet can get no verdict."""
        may_leave = False
        for rule in base.chains.get(chain, ()):
            match = every(rule.conditions, probe)
            if match is Match.NONE or (match is Match.UNKNOWN and not follow_unknown):
                continue
            if rule.action == "jump" and can_return(rule.target, depth + 1):
                continue
            if rule.action == "accept":
                outcome.passes = True
            elif rule.action == "drop":
                outcome.drops.append(rule)
            elif rule.action == "snat":
                outcome.translations.append(rule)
            elif rule.action == "return" or (
                rule.action == "goto" and can_return(rule.target, depth + 1)
            ):
                may_leave = True
            if match is Match.ALL:  # no packet reaches the next rule
                return may_leave
        return True

    if walk(base.name, 0):
        if base.policy == "drop":
            outcome.drops.append(Rule((), "drop", "its policy"))
        else:
            outcome.passes = True
    return outcome


def every(conditions: Iterable[Condition], probe: Probe) -> Match:
    """Return how many of the packets match all the conditions."""
    result = Match.ALL
    for condition in conditions:
        if (result := min(result, condition(probe))) is Match.NONE:
            break
    return result


def constant(match: Match) -> Condition:
    """Return a condition that has the same result for every probe."""
    return lambda _: match


UNKNOWN, ALWAYS, NEVER = constant(Match.UNKNOWN), constant(Match.ALL), constant(Match.NONE)


def negated(condition: Condition) -> Condition:
    """Return the opposite of a condition. The results SOME and UNKNOWN stay as they are."""
    opposite = {Match.ALL: Match.NONE, Match.NONE: Match.ALL}
    return lambda probe: opposite.get(match := condition(probe), match)


def within(name: str, spans: Iterable[Span]) -> Condition:
    """Return the condition that a numeric field is in one of the ranges."""
    # Merge the ranges that overlap or touch, so that a probe that covers several can match fully.
    merged: list[Span] = []
    for first, last in sorted(spans):
        if merged and first <= merged[-1][1] + 1:
            merged[-1] = merged[-1][0], max(last, merged[-1][1])
        else:
            merged.append((first, last))

    def condition(probe: Probe) -> Match:
        value = probe.get(name)
        if not isinstance(value, tuple):
            return Match.UNKNOWN
        for first, last in merged:
            if first <= value[1] and value[0] <= last:
                return Match.ALL if first <= value[0] and value[1] <= last else Match.SOME
        return Match.NONE

    return condition


def among(name: str, words: Iterable[str], wildcard: str = "*") -> Condition:
    """Return the condition that a text field is one of the words, which may end with a wildcard."""
    exact = set(words)
    prefixes = tuple(word[:-1] for word in exact if word.endswith(wildcard))

    def condition(probe: Probe) -> Match:
        value = probe.get(name)
        if not isinstance(value, str):
            return Match.UNKNOWN
        return Match.ALL if value in exact or value.startswith(prefixes) else Match.NONE

    return condition


def protocol(name: str) -> Condition:
    """Return the condition for an IP protocol. An unknown name matches no probe."""
    number = int(name) if name.isdigit() else PROTOCOLS.get(name, -1)
    return within("protocol", [(number, number)])


def of_family(family: Family) -> Condition:
    return among("nfproto", [family.value])


def selects_multicast(conditions: Iterable[Condition]) -> bool:
    """Whether one of the conditions matches multicast destinations, but no unicast ones."""
    return any(_selects_multicast(each, family) for each in conditions for family in Family)


def _selects_multicast(condition: Condition, family: Family) -> bool:
    def matches(destination: Span, packet_type: str, address_type: str) -> Match:
        types = {"pkttype": packet_type, "daddr_type": address_type}
        return condition({"nfproto": family.value, "daddr": destination, **types})

    return (
        matches(ANY_GROUP[family], "multicast", "multicast") >= Match.SOME
        and matches(ANY_SOURCE[family], "host", "unicast") is Match.NONE
    )
