"""Firewall rules in one form for nftables and iptables, and what they do to a probe.

A probe stands for a set of packets. A condition can hold for all of them, for none or for some,
or be one that is not understood. Where a rule can go both ways, both are followed.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from enum import IntEnum
from typing import NamedTuple, TypeAlias

Span: TypeAlias = tuple[int, int]  # the first and the last number
Probe: TypeAlias = Mapping[str, Span | str]  # by field; one that is absent is not known

PROTOCOLS = {"icmp": 1, "igmp": 2, "tcp": 6, "udp": 17, "gre": 47, "esp": 50, "ah": 51, "pim": 103}
_DEEPEST = 16  # jumps, as in nftables


class Match(IntEnum):
    """In an order that makes `min` the conjunction and `max` the disjunction."""

    NONE = 0
    UNKNOWN = 1
    SOME = 2
    ALL = 3


Condition: TypeAlias = Callable[[Probe], Match]


class Rule(NamedTuple):
    conditions: tuple[Condition, ...]
    action: str  # accept, drop, snat, return, jump or goto
    place: str  # how a person finds it
    target: str = ""
    names_multicast: bool = False


@dataclass
class BaseChain:
    name: str
    title: str  # for a sentence
    hook: str
    policy: str
    chains: dict[str, list[Rule]]  # all of its table
    tool: str  # nft, or the iptables command that owns it
    table: str
    devices: tuple[str, ...] = ()  # of an ingress or egress hook


@dataclass
class Outcome:
    """All that can happen to a probe's packets."""

    passes: bool = False
    drops: list[Rule] = field(default_factory=list)
    translations: list[Rule] = field(default_factory=list)


def run(base: BaseChain, probe: Probe, *, follow_unknown: bool) -> Outcome:
    """Without `follow_unknown`, a rule that is not understood is taken not to match."""
    outcome = Outcome()
    returned: dict[str, bool] = {}

    def returns(chain: str, depth: int) -> bool:
        if chain not in returned:
            returned[chain] = depth > _DEEPEST or walk(chain, depth)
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
    """A numeric field lies in one of the spans."""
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
    """A textual field is one of the words, or begins like one that ends with the wildcard."""
    exact = set(words)
    beginnings = tuple(word[:-1] for word in exact if word.endswith(wildcard))

    def condition(probe: Probe) -> Match:
        value = probe.get(name)
        if not isinstance(value, str):
            return Match.UNKNOWN
        return Match.ALL if value in exact or value.startswith(beginnings) else Match.NONE

    return condition


def protocol(name: str) -> Condition:
    """No probe has a protocol whose name is not known here."""
    number = int(name) if name.isdigit() else PROTOCOLS.get(name, -1)
    return within("protocol", [(number, number)])


def names_multicast(conditions: Iterable[Condition]) -> bool:
    """Whether one of the conditions picks out multicast destinations."""
    group: Probe = {"daddr": (0xE0000100, 0xEFFFFFFF), "pkttype": "multicast", "dtype": "multicast"}
    other: Probe = {"daddr": (0x01000000, 0xDFFFFFFF), "pkttype": "host", "dtype": "unicast"}
    return any(each(group) >= Match.SOME and each(other) is Match.NONE for each in conditions)
