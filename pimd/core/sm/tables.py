"""Helpers for the small tables in which a tree keeps its state machines or members by interface.

A tree is one (*,G) or (S,G) state; see tree.py. Most of its tables are empty. A table is never
changed in place, but replaced by a new one. All empty tables can therefore be the same object,
which saves memory for each tree.
"""

from collections.abc import Mapping
from typing import Any, TypeVar

Key = TypeVar("Key")
Value = TypeVar("Value")

EMPTY: Mapping[Any, Any] = {}


def without(table: Mapping[Key, Value], key: Key) -> Mapping[Key, Value]:
    """A copy of the table without this key, or `EMPTY` if nothing remains."""
    return {other: value for other, value in table.items() if other != key} or EMPTY
