"""A tree's tables by interface: of its machines of one kind, or of its members.

Most such tables are empty. A table is replaced, never changed, so all the empty ones can be one.
"""

from collections.abc import Mapping
from typing import Any, TypeVar

Key = TypeVar("Key")
Value = TypeVar("Value")

EMPTY: Mapping[Any, Any] = {}


def without(table: Mapping[Key, Value], key: Key) -> Mapping[Key, Value]:
    return {other: value for other, value in table.items() if other != key} or EMPTY
