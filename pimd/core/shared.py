"""State that all routers of one daemon share.

A daemon has one `Router` for each address family in each VRF. The IPv4 router and the IPv6 router
use the same devices.
"""

from collections.abc import Callable
from typing import Any, TypeVar

T = TypeVar("T")


class Shared:
    """Holds one object of each class that an extension or a driver asks for.

    Code that changes another router through such an object must then call that router's `wake`,
    so that the other router's outputs are carried out.
    """

    def __init__(self) -> None:
        self._objects: dict[object, Any] = {}

    def get(self, kind: Callable[[], T]) -> T:
        """Return the daemon's object of this class. It is created on first use."""
        if kind not in self._objects:
            self._objects[kind] = kind()
        found: T = self._objects[kind]
        return found
