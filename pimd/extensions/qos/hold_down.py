"""Remembers the upstream neighbours that had reserved a flow on a LAN, but then lost the Assert."""

from typing import NamedTuple

from pimd.core.context import Context
from pimd.extensions.qos.admission import FlowKey
from pimd.extensions.qos.settings import QosSettings
from pimd.wire.address import Address

MAX_FACTOR = 32  # the longest hold-down, as a multiple of `qos.retry`


class _HoldDown(NamedTuple):
    ends_at: float
    factor: int  # its length, as a multiple of `qos.retry`


class HoldDowns:
    """The neighbours that get no QoS Join for a flow, because they would lose the Assert again.

    The time for which a neighbour is avoided is a hold-down. It lasts for `qos.retry` seconds, and
    twice as long each time that it is repeated.
    """

    def __init__(self, context: Context) -> None:
        self._context = context
        self._held: dict[tuple[FlowKey, Address], _HoldDown] = {}  # by flow and neighbour

    def start(self, flow: FlowKey, neighbor: Address) -> None:
        now, retry = self._context.now(), QosSettings.of(self._context.config).retry
        # A hold-down is remembered for this long after its end, so that the next can be longer.
        memory = MAX_FACTOR * retry
        self._held = {key: held for key, held in self._held.items() if now < held.ends_at + memory}
        previous = self._held.get((flow, neighbor))
        factor = min(2 * previous.factor, MAX_FACTOR) if previous else 1
        self._held[flow, neighbor] = _HoldDown(now + factor * retry, factor)

    def applies(self, flow: FlowKey, neighbor: Address) -> bool:
        held = self._held.get((flow, neighbor))
        return held is not None and self._context.now() < held.ends_at
