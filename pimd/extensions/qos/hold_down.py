"""Remembers the upstream neighbours that had reserved a flow on a LAN, but then lost the Assert."""

from pimd.core.context import Context
from pimd.extensions.qos.admission import FlowKey
from pimd.extensions.qos.settings import QosSettings
from pimd.wire.address import Address

MAX_FACTOR = 32  # the longest hold-down, as a multiple of `qos.retry`


class HoldDowns:
    """The neighbours that get no QoS Join for a flow, because they would lose the Assert again.

    A hold-down lasts for `qos.retry`, and twice as long each time that it is repeated.
    """

    def __init__(self, context: Context) -> None:
        self._context = context
        # By flow and neighbour: when the hold-down ends, and its length in units of `qos.retry`.
        self._held: dict[tuple[FlowKey, Address], tuple[float, int]] = {}

    def start(self, flow: FlowKey, neighbor: Address) -> None:
        now, retry = self._context.now(), QosSettings.of(self._context.config).retry
        self._held = {k: v for k, v in self._held.items() if now < v[0] + MAX_FACTOR * retry}
        _, before = self._held.get((flow, neighbor), (now, 0))
        factor = min(2 * before or 1, MAX_FACTOR)
        self._held[flow, neighbor] = now + factor * retry, factor

    def applies(self, flow: FlowKey, neighbor: Address) -> bool:
        held = self._held.get((flow, neighbor))
        return held is not None and self._context.now() < held[0]
