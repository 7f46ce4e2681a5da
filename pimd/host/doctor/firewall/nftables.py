"""Parses the output of `nft --json list ruleset` into the common form of the module `rules`.

A rule's statements become conditions on a probe, which describes a set of packets. The manual page
libnftables-json(5) describes the input.
"""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any, TypeAlias

from pimd.host.doctor.firewall import rules
from pimd.host.doctor.firewall.rules import BaseChain, Condition, Rule, Span
from pimd.wire import mld
from pimd.wire.address import IPV4, IPV6, Family, Prefix, parse_address

Table: TypeAlias = tuple[str, str]  # its family and name
_Sets: TypeAlias = dict[str, list[Any]]  # the elements of each named set or map, by "@name"

# The table families whose chains see routed packets, by the kernel's NFPROTO_* number.
FAMILIES = {1: "inet", 2: "ip", 5: "netdev", 10: "ip6"}
# For each address family, the table family that sees only its packets.
OWN_FAMILY = {IPV4: "ip", IPV6: "ip6"}

_ACTIONS = {
    "accept": "accept",
    "drop": "drop",
    "reject": "drop",
    "return": "return",
    "jump": "jump",
    "goto": "goto",
    "snat": "snat",
    "masquerade": "snat",
}
# These statements neither test a packet nor give a verdict.
_NO_CONDITION = ("counter", "log", "mangle", "notrack", "set", "dup", "flow", "ct helper")
# The field of a probe that each `meta` key tests.
_META = {
    "iif": "iif",
    "iifname": "iif",
    "oif": "oif",
    "oifname": "oif",
    "l4proto": "protocol",
    "pkttype": "pkttype",
    "nfproto": "nfproto",
    "protocol": "ethertype",
}
# The field of a probe for each field of the IPv6 header.
_IP6_FIELDS = {"saddr": "saddr", "daddr": "daddr", "nexthdr": "nexthdr", "hoplimit": "ttl"}
# The numeric fields of a probe.
_NUMERIC = ("saddr", "daddr", "protocol", "nexthdr", "ttl", "sport", "dport", "icmpv6")
# nft prints some numbers as names. This table gives the number of each name, by field. It has every
# name that a probe can match, so any other name matches no probe.
_NAMES = {
    "protocol": rules.PROTOCOLS,
    "nexthdr": rules.PROTOCOLS | {"ip": 0, "hopopt": 0},
    "icmpv6": {
        "mld-listener-query": mld.QUERY,
        "mld-listener-report": mld.V1_REPORT,
        "mld-listener-done": mld.DONE,
        "mld2-listener-report": mld.V2_REPORT,
    },
}
_MAX_VALUE = IPV6.everything.last


def sees(table_family: str, family: Family) -> bool:
    """Whether the tables of an nftables family, such as "inet", see an address family's packets."""
    return table_family in ("inet", "netdev", OWN_FAMILY[family])


def parse(ruleset: list[dict[str, Any]]) -> Iterator[tuple[Table, BaseChain]]:
    """Yield each base chain of the ruleset, with its table."""
    sets: defaultdict[Table, _Sets] = defaultdict(dict)
    chains: defaultdict[Table, dict[str, list[Rule]]] = defaultdict(dict)
    for table, each in (*_objects(ruleset, "set"), *_objects(ruleset, "map")):
        sets[table][f"@{each['name']}"] = each.get("elem", [])
    for table, rule in _objects(ruleset, "rule"):
        place = f"the rule with handle {rule['handle']} in {rule['chain']}"
        chains[table].setdefault(rule["chain"], []).extend(_rules(rule["expr"], place, sets[table]))
    for table, chain in _objects(ruleset, "chain"):
        if "hook" in chain:
            name, where = chain["name"], " ".join(table)
            title = f"the nftables chain {name} of table {where}"
            policy = chain.get("policy", "accept")
            yield table, BaseChain(name, title, chain["hook"], policy, chains[table], "nft", where)


def made_by_iptables(ruleset: list[dict[str, Any]]) -> set[Table]:
    """Return the tables that use iptables extensions ("xt"). nft does not print their options."""
    return {
        table
        for table, rule in _objects(ruleset, "rule")
        if any(not isinstance(each, dict) or "xt" in each for each in rule["expr"])
    }


def _objects(ruleset: list[dict[str, Any]], kind: str) -> Iterator[tuple[Table, dict[str, Any]]]:
    """Yield the objects of one kind, such as "rule", in the tables that see routed packets."""
    for entry in ruleset:
        if (each := entry.get(kind)) and each["family"] in FAMILIES.values():
            yield (each["family"], each["table"]), each


def _rules(statements: list[Any], place: str, sets: _Sets) -> Iterator[Rule]:
    """Convert one nftables rule. A verdict map gives one rule for each of its elements."""

    def rule(verdict: dict[str, Any], *more: Condition) -> Rule:
        ((kind, value),) = verdict.items()
        target = value["target"] if kind in ("jump", "goto") else ""
        all_conditions = (*conditions, *more)
        return Rule(
            all_conditions, _ACTIONS[kind], place, target, rules.selects_multicast(all_conditions)
        )

    conditions: list[Condition] = []
    for statement in statements:
        kind, value = next(iter(statement.items())) if isinstance(statement, dict) else ("", {})
        if kind in _ACTIONS:
            yield rule(statement)
            return
        if kind == "match":
            conditions.append(_match(value["left"], value["op"], value["right"], sets))
        elif kind == "vmap":
            for key, verdict in _elements(value["data"], sets):
                if "continue" not in verdict:
                    yield rule(verdict, _match(value["key"], "==", key, sets))
        elif kind == "limit" and isinstance(value, dict):
            # Assume that the traffic stays within the rate limit. "inv" means `limit rate over`.
            conditions.append(rules.NEVER if value.get("inv") else rules.ALWAYS)
        elif kind == "queue":  # a user-space program gives the verdict
            yield rule({"accept": None}, rules.UNKNOWN)
        elif kind not in _NO_CONDITION:
            conditions.append(rules.UNKNOWN)


def _match(left: Any, operator: str, right: Any, sets: _Sets) -> Condition:
    """Convert a `match` statement, such as `ip daddr != 224.0.0.0/4`, to a condition."""
    try:
        if "concat" in left:
            condition = _concatenation(left["concat"], _elements(right, sets), sets)
            condition = rules.negated(condition) if operator == "!=" else condition
            has_fields = [_field(each)[0] for each in left["concat"]]
            return lambda probe: rules.every((*has_fields, condition), probe)
        has_field, name = _field(left)
        condition = _compare(name, operator, _elements(right, sets)) if name else rules.UNKNOWN
    except (ValueError, TypeError, KeyError):
        return rules.UNKNOWN
    return lambda probe: rules.every((has_field, condition), probe)


def _concatenation(fields: list[Any], elements: list[Any], sets: _Sets) -> Condition:
    """Return the condition that several fields together equal one of the elements."""
    alternatives = [
        [
            _match(field, "==", value, sets)
            for field, value in zip(fields, _element_value(each)["concat"], strict=True)
        ]
        for each in elements
    ]
    # The values of `rules.Match` are ordered so that `max` is a logical OR.
    return lambda probe: max(
        (rules.every(conditions, probe) for conditions in alternatives), default=rules.Match.NONE
    )


def _field(left: dict[str, Any]) -> tuple[Condition, str | None]:
    """Interpret the left side of a `match` statement.

    Return the condition under which a packet has that field, and the field's name in a probe. The
    name is None if probes have no such field.
    """
    match left:
        case {"meta": {"key": key}}:
            return rules.ALWAYS, _META.get(key)
        case {"ct": {"key": "state" | "status" as key}}:
            return rules.ALWAYS, key
        case {"fib": {"result": "type", "flags": flags}}:
            return rules.ALWAYS, "daddr_type" if "daddr" in flags else "saddr_type"
        case {"payload": {"protocol": "ip", "field": name}}:
            return rules.of_family(IPV4), name if name in _NUMERIC else None
        case {"payload": {"protocol": "ip6", "field": name}}:
            return rules.of_family(IPV6), _IP6_FIELDS.get(name)
        case {"payload": {"protocol": "icmpv6", "field": "type"}}:
            return rules.protocol("icmpv6"), "icmpv6"
        case {"payload": {"protocol": "th", "field": name}}:  # any transport header
            return rules.ALWAYS, name if name in _NUMERIC else None
        case {"payload": {"protocol": "ether" | "vlan", "field": name}}:
            return rules.ALWAYS, "ethertype" if name == "type" else None
        case {"payload": {"protocol": "igmp", "field": "type"}}:
            return rules.protocol("igmp"), "igmp"
        case {"payload": {"protocol": header, "field": name}}:
            return rules.protocol(header), name if name in ("sport", "dport") else None
        case {"exthdr": {"name": name, "field": _}} if name != "hbh":
            return rules.NEVER, None  # the only extension header of a probe is MLD's Hop-by-Hop
        case {"exthdr": _}:
            return rules.of_family(IPV6), None
        case {"tcp option": _}:  # no probe is TCP
            return rules.NEVER, None
        case {"&": [masked, _]}:  # a field with a bit mask, which is not evaluated
            return _field(masked)[0], None
    return rules.ALWAYS, None


def _compare(name: str, operator: str, elements: list[Any]) -> Condition:
    """Return the condition that compares a probe's field `name` with the elements."""
    values = [_element_value(each) for each in elements]
    if operator in ("<", "<=", ">", ">="):
        number, _ = _span(name, values[0])
        spans = {
            "<": (0, number - 1),
            "<=": (0, number),
            ">": (number + 1, _MAX_VALUE),
            ">=": (number, _MAX_VALUE),
        }
        return rules.within(name, [spans[operator]])
    if operator not in ("==", "in", "!=", "!"):
        return rules.UNKNOWN
    if name in _NUMERIC:
        condition = rules.within(name, [_span(name, value) for value in values])
    elif all(isinstance(value, str) for value in values):
        if name == "pkttype":  # nft accepts "unicast" as another name for "host"
            values = ["host" if value == "unicast" else value for value in values]
        condition = rules.among(name, values)
    else:
        return rules.UNKNOWN
    return rules.negated(condition) if operator.startswith("!") else condition


def _elements(value: Any, sets: _Sets) -> list[Any]:
    """Return the values of a named set, an anonymous set or a single value, as a list."""
    if isinstance(value, str) and value.startswith("@"):
        return sets.get(value, [])
    if isinstance(value, dict) and "set" in value:
        value = value["set"]
    return value if isinstance(value, list) else [value]


def _element_value(element: Any) -> Any:
    """Return a set element without its timeout, counter or comment."""
    return element["elem"]["val"] if isinstance(element, dict) and "elem" in element else element


def _span(name: str, value: Any) -> Span:
    """Return the first and last number of a prefix, a range or a single value."""
    match value:
        case {"prefix": {"addr": address, "len": length}}:
            prefix = Prefix.of(parse_address(address), length)
            return prefix.address, prefix.last
        case {"range": [first, last]}:
            span = _span(name, first)[0], _span(name, last)[1]
            if -1 in span:
                raise ValueError(f"the range from {first} to {last} has an unknown name")
            return span
        case int():
            return value, value
    number = _NAMES[name].get(value, -1) if name in _NAMES else parse_address(value)
    return number, number
