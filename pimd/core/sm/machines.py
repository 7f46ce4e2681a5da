"""A tree's machines of one kind, by interface.

Most such tables are empty. A table is replaced, never changed, so all the empty ones can be one.
"""

from collections.abc import Mapping
from typing import Any, TypeVar

Machine = TypeVar("Machine")

NO_MACHINES: Mapping[int, Any] = {}


def without(machines: Mapping[int, Machine], index: int) -> Mapping[int, Machine]:
    return {other: machine for other, machine in machines.items() if other != index} or NO_MACHINES
