"""Formats the answers of `pimd show` as text tables.

A topic is the word after `pimd show`, such as `routes`. By default, its table has a column for each
field. `_COLUMNS` selects fewer columns for the topics that would be too wide. A bundled extension
can do the same, by defining `COLUMNS` in its module `tables`.

Each VRF and each address family gets a table of its own, so that long IPv6 addresses do not widen
the IPv4 rows.
"""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any

from pimd.config import discovery

# The columns of the core's topics. An empty tuple means all fields. Topics that show all fields are
# listed too. For a topic that is not here, `_chosen_columns` would import the extensions to search
# them.
_COLUMNS: dict[str, tuple[str, ...]] = {
    **dict.fromkeys(("interfaces", "groups", "asserts", "rp", "bsr", "forwarding"), ()),
    "routes": ("source", "group", "rp", "iif", "upstream", "oifs", "spt", "register", "packets"),
    "neighbors": ("interface", "address", "dr", "dr_priority", "uptime", "expires"),
}
_TITLES = {"ipv4": "IPv4", "ipv6": "IPv6"}
_INDENT = "    "  # of the further lines of a row that is too wide for the terminal

Row = Mapping[str, Any]


def render(topic: str, answer: Sequence[Row] | Row, width: int | None = None) -> str:
    """Format a list of rows as tables, or a single dictionary as lines of key and value.

    In an IPv6 table that is wider than `width`, each row takes several lines.
    """
    if isinstance(answer, Mapping):
        if topic == "counters":
            return _counters(answer)
        return _aligned([[key, _cell(value)] for key, value in answer.items()])
    if not answer:
        return f"no {topic}" if topic != "forwarding" else "no forwarding entries"
    by_title: dict[str, list[Row]] = {}
    for row in answer:
        by_title.setdefault(_title(row), []).append(row)
    return "\n\n".join(
        (f"{title}\n" if title else "") + _table(topic, rows, width)
        for title, rows in by_title.items()
    )


def _title(row: Row) -> str:
    """Return the title of a row's table, such as "VRF red, IPv6".

    The title is empty if the row has neither the field `vrf` nor the field `family`.
    """
    parts = [f"VRF {row['vrf']}" if "vrf" in row else None, _TITLES.get(str(row.get("family")))]
    return ", ".join(filter(None, parts))


def _table(topic: str, rows: Sequence[Row], width: int | None) -> str:
    fields = {key: None for row in rows for key in row if key not in ("vrf", "family")}
    columns = _chosen_columns(topic) or list(fields)
    head = [column.upper().replace("_", " ") for column in columns]
    cells = [head, *([_cell(row.get(column)) for column in columns] for row in rows)]
    return _folded(cells, width) if width and rows[0].get("family") == "ipv6" else _aligned(cells)


def _folded(rows: Sequence[Sequence[str]], width: int) -> str:
    """Like `_aligned`, but the columns that do not fit in `width` go on further, indented lines."""
    starts, used = [0], 0  # the first column of each line
    for number, column in enumerate(zip(*rows, strict=True)):
        widest = max(map(len, column))
        if number and used + widest > width:
            starts.append(number)
            used = len(_INDENT)
        used += widest + 2
    parts = [
        _aligned([row[start:end] for row in rows]).split("\n")
        for start, end in pairwise([*starts, len(rows[0])])
    ]
    return "\n".join(f"\n{_INDENT}".join(lines) for lines in zip(*parts, strict=True))


def _chosen_columns(topic: str) -> Sequence[str]:
    """Return the columns that the core or an extension has chosen for a topic, if any."""
    if topic in _COLUMNS:
        return _COLUMNS[topic]
    for name in discovery.bundled():
        columns: Mapping[str, Sequence[str]] = getattr(
            discovery.part(name, "tables"), "COLUMNS", {}
        )
        if topic in columns:
            return columns[topic]
    return ()


def _counters(counters: Mapping[str, Mapping[str, int]]) -> str:
    sent, received, dropped = (counters.get(key, {}) for key in ("sent", "received", "dropped"))
    names = {**sent, **received}
    messages = [[name, str(sent.get(name, 0)), str(received.get(name, 0))] for name in names]
    text = _aligned([["MESSAGE", "SENT", "RECEIVED"], *messages])
    if dropped:
        text += "\n\n" + _aligned(
            [["DROPPED", "COUNT"], *([k, str(n)] for k, n in dropped.items())]
        )
    return text


def _cell(value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, Mapping):
        value = [f"{key}={_cell(item)}" for key, item in value.items()]
    if isinstance(value, list | tuple):
        return ",".join(map(_cell, value)) or "-"
    return "-" if value is None else str(value)


def _aligned(rows: Sequence[Sequence[str]]) -> str:
    """Join the rows into lines, with each column padded to its widest cell."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
    return "\n".join(lines)
