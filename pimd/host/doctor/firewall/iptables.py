"""Parses the output of iptables-save or ip6tables-save into the common form of the module `rules`.

A rule's options become conditions on a probe, which describes a set of packets.
"""

import shlex
from collections.abc import Iterator

from pimd.host.doctor.firewall import rules
from pimd.host.doctor.firewall.rules import BaseChain, Condition, Rule, Span
from pimd.wire.address import Prefix, parse_address

_ACTIONS = {
    "ACCEPT": "accept",
    "DROP": "drop",
    "REJECT": "drop",
    "RETURN": "return",
    "SNAT": "snat",
    "MASQUERADE": "snat",
}
# The field of a probe that each option tests.
_TEXT_FIELDS = {
    "--pkt-type": "pkttype",
    "--dst-type": "daddr_type",
    "--src-type": "saddr_type",
    "--ctstate": "state",
    "--state": "state",
}
_PORT_FIELDS = {"--dport": "dport", "--dports": "dport", "--sport": "sport", "--sports": "sport"}
# Comments and rate limits are ignored. The traffic is assumed to stay within any rate limit.
_IGNORED_OPTIONS = ("--comment", "--limit", "--limit-burst")
# These match modules (`-m NAME`) test nothing except what their options say. Any other module may
# test something even without options, so it counts as a condition that is not understood.
_UNDERSTOOD_MODULES = (
    *("addrtype", "comment", "conntrack", "iprange", "limit"),
    *("multiport", "pkttype", "state", "ttl", "udp", "hl", "icmp6"),
)
# These modules match only IPv6 extension headers that no probe has.
_HEADER_MODULES = ("rt", "frag", "dst", "mh")


def parse(text: str, tool: str) -> Iterator[BaseChain]:
    """Yield the base chains (the built-in ones, such as INPUT) in the output of iptables-save.

    `tool` is the iptables command that changes these rules, such as "iptables-legacy".
    """
    table = ""
    chains: dict[str, list[Rule]] = {}
    rule_counts: dict[str, int] = {}
    base_chains = []
    for line in text.splitlines():
        if line.startswith("*"):  # a table begins
            table, chains, rule_counts = line[1:], {}, {}
        elif line.startswith(":"):  # a chain is declared
            name, policy, *_ = line[1:].split()
            chains[name], rule_counts[name] = [], 0
            if policy != "-":  # only a built-in chain has a policy
                title = f"the {tool} chain {name} of table {table}"
                hook = name.lower()
                base_chains.append(
                    BaseChain(name, title, hook, policy.lower(), chains, tool, table)
                )
        elif line.startswith("-A "):
            _, name, *words = _split(line)
            rule_counts[name] += 1
            if rule := _rule(words, f"rule {rule_counts[name]} of {name}", chains):
                chains[name].append(rule)
    yield from base_chains


def _split(line: str) -> list[str]:
    """Split a line into words. Text in double quotes is one word."""
    if '"' not in line:
        return line.split()
    words = shlex.shlex(line, posix=True)
    words.whitespace_split, words.commenters, words.quotes = True, "", '"'
    return list(words)


def _rule(words: list[str], place: str, chains: dict[str, list[Rule]]) -> Rule | None:
    """Convert one rule. Return None if it has no verdict, such as a rule that only logs."""
    conditions = []
    negate = False
    while words:
        option = words.pop(0)
        if option == "!":
            negate = True
            continue
        # An option's values end at the next option. Only a comment may itself begin with "-".
        values = [words.pop(0)] if words and option == "--comment" else []
        while words and words[0] != "!" and not words[0].startswith("-"):
            values.append(words.pop(0))
        value = values[0] if values else ""
        if option in ("-j", "-g"):
            action = _ACTIONS.get(value)
            if value in chains:
                action = "jump" if option == "-j" else "goto"
            if value in ("NFQUEUE", "QUEUE"):  # a user-space program gives the verdict
                action = "accept"
                conditions.append(rules.UNKNOWN)
            multicast = rules.selects_multicast(conditions)
            return Rule(tuple(conditions), action, place, value, multicast) if action else None
        try:
            condition = _condition(option, value)
        except ValueError:
            condition = rules.UNKNOWN
        conditions.append(rules.negated(condition) if negate else condition)
        negate = False
    return None


def _condition(option: str, value: str) -> Condition:
    """Return the condition that one option of a rule expresses."""
    match option:
        case "-m" if value in _HEADER_MODULES:
            return rules.NEVER
        case "-m":
            return rules.ALWAYS if value in _UNDERSTOOD_MODULES else rules.UNKNOWN
        case "-p":
            return rules.ALWAYS if value in ("all", "0") else rules.protocol(value)
        case "-s" | "-d":
            prefix = Prefix.parse(value)
            return rules.within(
                "saddr" if option == "-s" else "daddr", [(prefix.address, prefix.last)]
            )
        case "--src-range" | "--dst-range":
            first, last = map(parse_address, value.split("-"))
            return rules.within("saddr" if option == "--src-range" else "daddr", [(first, last)])
        case "-i" | "-o":
            return rules.among("iif" if option == "-i" else "oif", [value], wildcard="+")
        case "-f":  # it matches only fragments after the first, and no probe describes those
            return rules.NEVER
        case "--icmpv6-type":  # TYPE or TYPE/CODE; MLD has the code 0
            kind, _, code = value.partition("/")
            return (
                rules.NEVER if int(code or 0) else rules.within("icmpv6", [(int(kind), int(kind))])
            )
        case "--ttl-eq" | "--ttl-lt" | "--ttl-gt" | "--hl-eq" | "--hl-lt" | "--hl-gt":
            ttl = int(value)
            spans = {"eq": (ttl, ttl), "lt": (0, ttl - 1), "gt": (ttl + 1, 255)}
            return rules.within("ttl", [spans[option.rpartition("-")[2]]])
    if option in _TEXT_FIELDS:
        return rules.among(_TEXT_FIELDS[option], value.lower().split(","))
    if option in _PORT_FIELDS:
        return rules.within(_PORT_FIELDS[option], map(_ports, value.split(",")))
    return rules.ALWAYS if option in _IGNORED_OPTIONS else rules.UNKNOWN


def _ports(text: str) -> Span:
    first, _, last = text.partition(":")
    return int(first), int(last or first)
