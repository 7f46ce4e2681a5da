"""A decoded packet as one line for people."""

from collections.abc import Iterator

from pimd.cli.decode.rows import Row

_OPTIONS = {21: "State Refresh", 22: "Bidir", 26: "Join Attribute", 31: "Interface ID"}
_OWN_OPTIONS = {65100: "capabilities", 65101: "domain", 65102: "station"}


def line(row: Row, start: float | None) -> str:
    """Times count from `start`."""
    time = "-" if row["time"] is None or start is None else f"{row['time'] - start:.6f}"
    # The name comes from the file, so it may hold anything, a terminal's escape codes included.
    name = "".join(c if c.isprintable() else "?" for c in row["interface"] or "")
    ends = f"{name} {row['from']} > {row['to']}".lstrip()
    return f"{row['frame']:>6} {time:>11}  {ends}  {row['type']} {summary(row)}".rstrip()


def summary(row: Row) -> str:
    return ", ".join(_parts(row))


def _parts(row: Row) -> Iterator[str]:
    match row["type"]:
        case "hello":
            yield from _named(row, "holdtime", "dr_priority", "generation_id")
            yield from _named(row["lan_prune_delay"] or {})
            yield from (f"address {address}" for address in row["addresses"])
            yield from (_option(option["type"]) for option in row["options"])
        case "register":
            yield _flow(row)
            yield from _named(row, "null", "border", "size")
        case "register-stop":
            yield _flow(row)
        case "assert":
            yield _flow(row)
            yield from _named(row, "rpt", "preference", "metric")
        case "join-prune":
            yield from _named(row, "upstream", "holdtime")
            for entry in row["groups"]:
                yield from (f"join {_tree(entry['group'], s)}" for s in entry["joins"])
                yield from (f"prune {_tree(entry['group'], s)}" for s in entry["prunes"])
            if row["skipped"]:
                yield f"{row['skipped']} entries that are not IPv4 sparse mode"
        case "bootstrap":
            yield from _named(row, "bsr", "priority", "hash_mask_length", "tag", "no_forward")
            for groups in row["groups"]:
                rps = (f"[{', '.join(_named(rp))}]" for rp in groups["rps"])
                count = f"{len(groups['rps'])} of {groups['rp_count']} RPs"
                yield " ".join([f"{_range(groups)}: {count}", *rps])
        case "candidate-rp":
            yield from _named(row, "address", "priority", "holdtime")
            yield from map(_range, row["groups"])
        case "qos-join" | "qos-confirm" | "join-nack":
            yield _flow(row)
            yield from _named(row, "rate", "reason", "link", "held", "holdtime", "number")
            lists = (key for key in ("route", "trail", "path") if row.get(key))
            yield from (f"{key} {' '.join(row[key])}" for key in lists)
        case "link-state":
            for state in row["states"]:
                told = _named(state["advert"], "router", "address", "available")
                yield f"[{', '.join([*told, *_named(state, 'sequence')])}]"
        case "link-state-ack":
            yield from (f"[{', '.join(_named(state))}]" for state in row["states"])
        case "link-probe" | "link-echo":
            yield from _named(row, "token")
        case "path-probe" | "path-echo":
            yield _flow(row)
            yield from _named(row, "token", "spt", "hops", "packets", "moves_others")
        case "new-rp" | "i-am-rp" | "rp-confirm" | "rp-ask":
            yield row["group"]
            yield from _named(row, "rp", "epoch", "old", "lifetime", "appoints")
        case "cost-query":
            yield row["group"]
            yield f"{len(row['sources'])} sources, {len(row['members'])} members"
        case "cost-reply" | "rp-census" | "rp-report" | "rp-trace":
            yield row["group"]
            keys = "candidate", "cost", "address", "blocked", "start", "target", "state"
            yield from _named(row, *(key for key in keys if key in row))
        case "linkcast":
            yield f"{row['coding']} of {len(row['code']) // 2} bytes"
            yield from _named(row, "pointer", "member")
            yield from (f"link {link}" for link in row["next_links"])
        case kind if kind.startswith("linkcast-"):
            yield f"({row['source']}, {' '.join(row['groups'])})"
            yield from (f"by {hop['router']}" for hop in row["hops"])
        case "join-via":
            yield _flow(row)
            yield from _named(row, "border", "branch")
        case "bgp-update":
            yield from (f"route {prefix}" for prefix in row["announced"] + row["unicast"])
            yield from (f"withdraw {p}" for p in row["withdrawn"] + row["unicast_withdrawn"])
            yield from [f"path {' '.join(map(str, row['path']))}"] if row["path"] else ()
            yield from _named(row, "next_hop", "bandwidth")
        case "bgmp-update":
            for entry in row["entries"]:
                yield f"{entry['verb']} {_flow(entry)}"
                yield from _named(entry, "poisoned", "rate", "reason")
        case kind if kind.startswith(("bgp-", "bgmp-")):
            yield from _named(row, "domain", "identifier", "hold_time", "code", "subcode")
        case kind if kind.startswith("switch-"):
            yield _flow(row)
            yield from row["flags"]
            yield from _named(row, "requester", "number", "reason")
            if row["accepts"] or row["refuses"]:
                yield from _named(row, "accepts", "refuses")
        case "igmp-query":
            yield f"v{row['version']} " + ("general" if row["group"] == "0.0.0.0" else row["group"])
            yield from (f"source {source}" for source in row.get("sources", ()))
            yield from _named(row, "max_response", "suppress", "robustness", "interval")
        case "igmp-report" if row["version"] == 3:
            records = (
                f"{r['group']} {r['type']} {{{' '.join(r['sources'])}}}" for r in row["records"]
            )
            yield f"v3 {', '.join(records)}"
        case "igmp-report" | "igmp-leave":
            yield f"v{row['version']} {row['group']}"
        case _:
            yield f"({row['detail']})"


def _named(fields: Row, *keys: str) -> Iterator[str]:
    """These fields, or all; a flag by its name alone."""
    for key in keys or fields:
        value, name = fields.get(key), key.replace("_", "-")
        if value is not None and value is not False:
            yield name if value is True else f"{name} {value}"


def _option(kind: int) -> str:
    if kind in _OWN_OPTIONS:
        return f"option {kind} ({_OWN_OPTIONS[kind]})"
    return (
        f"option {kind} ({_OPTIONS[kind]}: unsupported)" if kind in _OPTIONS else f"option {kind}"
    )


def _flow(row: Row) -> str:
    return f"({'*' if row['source'] == '0.0.0.0' else row['source']}, {row['group']})"


def _tree(group: str, source: Row) -> str:
    if source["wildcard"]:
        return f"(*, {group}) rp {source['address']}"
    return f"({source['address']}, {group}{', rpt' if source['rpt'] else ''})"


def _range(groups: Row) -> str:
    return " ".join([groups["range"], *_named(groups, "bidir", "scope")])
