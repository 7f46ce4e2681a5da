"""Formats the answers of `pimd show` as text tables.

A topic is the word after `pimd show`, such as `routes`. By default, its table has a column for each
field. `_COLUMNS` selects fewer columns for the topics that would be too wide. A bundled extension
can do the same, by defining `COLUMNS` in its module `tables`.
"""

from collections.abc import Mapping, Sequence
from typing import Any

from pimd.config import discovery

# The columns of the core's topics. An empty tuple means all fields. Such topics are listed too,
# because `_chosen_columns` imports the extensions to look for any topic that is not here.
_COLUMNS: dict[str, tuple[str, ...]] = {
    **dict.fromkeys(("interfaces", "groups", "asserts", "rp", "bsr", "forwarding"), ()),
    "routes": ("source", "group", "rp", "iif", "upstream", "oifs", "spt", "register", "packets"),
    "neighbors": ("interface", "address", "dr", "dr_priority", "uptime", "expires"),
}


def render(topic: str, answer: Sequence[Mapping[str, Any]] | Mapping[str, Any]) -> str:
    """Format a list of rows as a table, or a single dictionary as lines of key and value."""
    if isinstance(answer, Mapping):
        if topic == "counters":
            return _counters(answer)
        return _aligned([[key, _cell(value)] for key, value in answer.items()])
    if not answer:
        return f"no {topic}" if topic != "forwarding" else "no forwarding entries"
    columns = _chosen_columns(topic) or list({key: None for row in answer for key in row})
    head = [column.upper().replace("_", " ") for column in columns]
    return _aligned([head, *([_cell(row.get(column)) for column in columns] for row in answer)])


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
