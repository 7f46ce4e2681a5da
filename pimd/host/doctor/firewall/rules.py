"""A common form for nftables and iptables rules, and their evaluation on a probe.

A probe describes a set of packets. A rule's condition can match all of them, some or none, or it
can be one that the doctor does not understand. If a rule may or may not match, both cases are
followed.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from enum import IntEnum
from typing import NamedTuple, TypeAlias

Span: TypeAlias = tuple[int, int]  # the first and the last number
Probe: TypeAlias = Mapping[str, Span | str]  # by field name; a missing field is unknown

PROTOCOLS = {"icmp": 1, "igmp": 2, "tcp": 6, "udp": 17, "gre": 47, "esp": 50, "ah": 51, "pim": 103}
_MAX_JUMP_DEPTH = 16  # the maximum depth of jumps, as in nftables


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
    target: str = ""
    names_multicast: bool = False


@dataclass
class BaseChain:
    """A chain that is attached to a netfilter hook."""

    name: str
    title: str  # its description in a finding
    hook: str
    policy: str
    chains: dict[str, list[Rule]]  # all chains of its table, as targets of jumps
    tool: str  # nft, or the iptables command that owns it
    table: str
    devices: tuple[str, ...] = ()  # of an ingress or egress hook


@dataclass
class Outcome:
    """Everything that can happen to a probe's packets in one base chain."""

    passes: bool = False
    drops: list[Rule] = field(default_factory=list)
    translations: list[Rule] = field(default_factory=list)


def run(base: BaseChain, probe: Probe, *, follow_unknown: bool) -> Outcome:
    """Evaluate a base chain. A rule that is not understood can match only with `follow_unknown`."""
    outcome = Outcome()
    returned: dict[str, bool] = {}

    def returns(chain: str, depth: int) -> bool:
        if chain not in returned:
            returned[chain] = depth > _MAX_JUMP_DEPTH or walk(chain, depth)
        return returned[chain]

    def walk(chain: str, depth: int) -> bool:
        """Whether a packet can come back from the chain without a verdict."""
        back = False
        for rule in base.chains.get(chain, ()):
            match = every(rule.conditions, probe)
            if match is Match.NONE or (match is Match.UNKNOWN and not follow_unknown):
                continue
            if rule.action == "jump" and returns(rule.target, depth + 1):
                continue
            if rule.action == "accept":
                outcome.passes = True
            elif rule.action == "drop":
                outcome.drops.append(rule)
            elif rule.action == "snat":
                outcome.translations.append(rule)
            elif rule.action == "return" or (
                rule.action == "goto" and returns(rule.target, depth + 1)
            ):
                back = True
            if match is Match.ALL:
                return back
        return True

    if walk(base.name, 0):
        if base.policy == "drop":
            outcome.drops.append(Rule((), "drop", "its policy"))
        else:
            outcome.passes = True
    return outcome


def every(conditions: Iterable[Condition], probe: Probe) -> Match:
    result = Match.ALL
    for condition in conditions:
        if (result := min(result, condition(probe))) is Match.NONE:
            break
    return result


def constant(match: Match) -> Condition:
    return lambda _: match


UNKNOWN, ALWAYS, NEVER = constant(Match.UNKNOWN), constant(Match.ALL), constant(Match.NONE)


def negated(condition: Condition) -> Condition:
    opposite = {Match.ALL: Match.NONE, Match.NONE: Match.ALL}
    return lambda probe: opposite.get(match := condition(probe), match)


def within(name: str, spans: Iterable[Span]) -> Condition:
    """Return the condition that a numeric field is in one of the ranges."""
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
    beginnings = tuple(word[:-1] for word in exact if word.endswith(wildcard))

    def condition(probe: Probe) -> Match:
        value = probe.get(name)
        if not isinstance(value, str):
            return Match.UNKNOWN
        return Match.ALL if value in exact or value.startswith(beginnings) else Match.NONE

    return condition


def protocol(name: str) -> Condition:
    """Return the condition for an IP protocol. An unknown name matches no probe."""
    number = int(name) if name.isdigit() else PROTOCOLS.get(name, -1)
    return within("protocol", [(number, number)])


def names_multicast(conditions: Iterable[Condition]) -> bool:
    """Whether one of the conditions picks out multicast destinations."""
    group: Probe = {"daddr": (0xE0000100, 0xEFFFFFFF), "pkttype": "multicast", "dtype": "multicast"}
    other: Probe = {"daddr": (0x01000000, 0xDFFFFFFF), "pkttype": "host", "dtype": "unicast"}
    return any(each(group) >= Match.SOME and each(other) is Match.NONE for each in conditions)
