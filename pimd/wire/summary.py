"""Functions that format the fields of a decoded message, for the text of `pimd decode`."""

from collections.abc import Iterator
from typing import Any, TypeAlias

Row: TypeAlias = dict[str, Any]  # a decoded message, ready for JSON
ANY_TEXTS = "0.0.0.0", "::"  # "any source" or "any group" in a row, in IPv4 and in IPv6


def named(row: Row, *keys: str) -> Iterator[str]:
    """Yield "name value" for each field in `keys`, or for every field if no keys are given.

    A field that is true is shown by its name alone. A field that is false, null or an empty list is
    left out. A nested dictionary is shown in square brackets.
    """
    for key in keys or row:
        value, name = row.get(key), key.replace("_", "-")
        match value:
            case None | False | []:
                pass
            case True:
                yield name
            case dict():
                yield f"{name} [{', '.join(named(value))}]"
            case [dict(), *_]:
                yield from (f"[{', '.join(named(entry))}]" for entry in value)
            case list():
                yield " ".join([name, *map(str, value)])
            case _:
                yield f"{name} {value}"


def flow(row: Row) -> str:
    """The row's source and group, as (S, G) or (*, G)."""
    return f"({'*' if row['source'] in ANY_TEXTS else row['source']}, {row['group']})"
