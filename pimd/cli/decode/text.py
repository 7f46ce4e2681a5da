"""Formats the row of a decoded message (see `rows`) as one line of text."""

from collections.abc import Iterator

from pimd.extensions.catalog import Catalog, load
from pimd.wire.pim import CAPABILITIES
from pimd.wire.summary import ANY_TEXTS, Row, flow, named

# The names of standard Hello options that pimd does not implement, by type.
_OPTIONS = {21: "State Refresh", 22: "Bidir", 26: "Join Attribute", 31: "Interface ID"}


def line(row: Row, start: float | None, catalog: Catalog | None = None) -> str:
    """Return the line for a row. Its time is shown in seconds after `start`."""
    time = "-" if row["time"] is None or start is None else f"{row['time'] - start:.6f}"
    # The interface's name comes from the file, so it could contain terminal escape codes.
    name = "".join(c if c.isprintable() else "?" for c in row["interface"] or "")
    addresses = f"{name} {row['from']} > {row['to']}".lstrip()
    return (
        f"{row['frame']:>6} {time:>11}  {addresses}  {row['type']} {summary(row, catalog)}".rstrip()
    )


def summary(row: Row, catalog: Catalog | None = None) -> str:
    """Return the text that follows the message's type on its line."""
    return ", ".join(_parts(row, catalog or load()))


def _parts(row: Row, catalog: Catalog) -> Iterator[str]:
    """Yield the items of the summary, which the caller separates with commas.

    `named` formats each field with its name, as in "holdtime 105". `flow` formats the row's (S, G).
    """
    match row["type"]:
        case "hello":
            yield from named(row, "holdtime", "dr_priority", "generation_id")
            yield from named(row["lan_prune_delay"] or {})
            yield from (f"address {address}" for address in row["addresses"])
            yield from (_option(option["type"], catalog) for option in row["options"])
        case "register":
            yield flow(row)
            yield from named(row, "null", "border", "size")
        case "register-stop":
            yield flow(row)
        case "assert":
            yield flow(row)
            yield from named(row, "rpt", "preference", "metric")
        case "join-prune":
            yield from named(row, "upstream", "holdtime")
            for entry in row["groups"]:
                yield from (f"join {_join_prune_entry(entry['group'], s)}" for s in entry["joins"])
                yield from (
                    f"prune {_join_prune_entry(entry['group'], s)}" for s in entry["prunes"]
                )
            if row["skipped"]:
                family = "IPv6" if ":" in row["upstream"] else "IPv4"
                yield f"{row['skipped']} entries that are not {family} sparse mode"
        case "bootstrap":
            yield from named(row, "bsr", "priority", "hash_mask_length", "tag", "no_forward")
            for groups in row["groups"]:
                rps = (f"[{', '.join(named(rp))}]" for rp in groups["rps"])
                count = f"{len(groups['rps'])} of {groups['rp_count']} RPs"
                yield " ".join([f"{_range(groups)}: {count}", *rps])
        case "candidate-rp":
            yield from named(row, "address", "priority", "holdtime")
            yield from map(_range, row["groups"])
        case "igmp-query" | "mld-query":
            yield f"v{row['version']} " + ("general" if row["group"] in ANY_TEXTS else row["group"])
            yield from (f"source {source}" for source in row.get("sources", ()))
            yield from named(row, "max_response", "suppress", "robustness", "interval")
        case "igmp-report" | "mld-report" if "records" in row:
            records = (  # such as "239.1.1.1 allow {10.0.0.1 10.0.0.2}"
                f"{r['group']} {r['type']} {{{' '.join(r['sources'])}}}" for r in row["records"]
            )
            yield f"v{row['version']} {', '.join(records)}"
        case "igmp-report" | "igmp-leave" | "mld-report" | "mld-done":
            yield f"v{row['version']} {row['group']}"
        case "malformed" | "unsupported":
            yield f"({row['detail']})"
        case name if name in catalog.by_name:
            yield from catalog.by_name[name].summarize(row)
        case name:  # a message of an extension's own protocol, such as BGMP, and not of PIM
            for decoder in catalog.decoders:
                if name == decoder.name or name.startswith(f"{decoder.name}-"):
                    yield from decoder.summarize(row)


def _option(kind: int, catalog: Catalog) -> str:
    if kind == CAPABILITIES:
        return f"option {kind} (capabilities)"
    if kind in catalog.hello_options:
        return f"option {kind} ({catalog.hello_options[kind].field.name})"
    return (
        f"option {kind} ({_OPTIONS[kind]}: unsupported)" if kind in _OPTIONS else f"option {kind}"
    )


def _join_prune_entry(group: str, source: Row) -> str:
    """Format an entry of a Join/Prune as (*, G), (S, G) or (S, G, rpt)."""
    if source["wildcard"]:
        return f"(*, {group}) rp {source['address']}"
    return f"({source['address']}, {group}{', rpt' if source['rpt'] else ''})"


def _range(groups: Row) -> str:
    return " ".join([groups["range"], *named(groups, "bidir", "scope")])
