"""Remembers why recent flows were not routed, so that `pimd explain` can name the cause.

Such a flow has no (S,G) state, or loses it soon. Without this record, the router could not
distinguish it from a flow that has never arrived.
"""

from typing import NamedTuple

from pimd.core.io import Clock
from pimd.wire.address import Address

MAX_FLOWS = 1024  # how many refusals are kept; the oldest is discarded first


class Refusal(NamedTuple):
    """Why a flow was not routed. Exactly one of `limit` and `interface` is set."""

    time: float
    limit: str = ""  # if a limit on routes refused the flow's state, a description of that limit
    # The incoming interface's name, if the source is link-local or outside the interface's subnets.
    interface: str = ""


class RefusedFlows:
    """The latest refusal of each recently refused (S,G)."""

    def __init__(self, clock: Clock) -> None:
        self._now = clock
        self._refusals: dict[tuple[Address, Address], Refusal] = {}

    def add(self, source: Address, group: Address, *, limit: str = "", interface: str = "") -> None:
        self._refusals.pop((source, group), None)  # so that the new record goes to the end
        self._refusals[source, group] = Refusal(self._now(), limit, interface)
        if len(self._refusals) > MAX_FLOWS:
            del self._refusals[next(iter(self._refusals))]

    def discard(self, source: Address, group: Address) -> None:
        """Forget a flow's refusal, because its state has been created."""
        self._refusals.pop((source, group), None)

    def of_group(self, group: Address, max_age: float) -> dict[Address, Refusal]:
        """Return the group's refusals of the last `max_age` seconds, by source."""
        oldest = self._now() - max_age
        return {
            source: refusal
            for (source, refused_group), refusal in self._refusals.items()
            if refused_group == group and refusal.time > oldest
        }
