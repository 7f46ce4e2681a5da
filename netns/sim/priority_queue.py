"""Models the daemon's HTB qdisc. Routing protocols go first, then reserved flows, then the rest."""

from collections import deque

from netns.sim.clock import Clock
from netns.sim.device import Frame
from pimd.extensions.qos.requests import Shape
from pimd.wire import igmp, ip, mld, pim, tcp, udp
from pimd.wire.address import Address

BURST = 0.02  # a flow may burst by this many seconds of its rate, plus two full packets
_TWO_FULL_PACKETS = 2 * 1500 * 8  # bits
CONTROL_QUEUE = 1000  # packets
_ROUTING_PROTOCOLS = pim.PROTOCOL, igmp.PROTOCOL, mld.PROTOCOL, tcp.PROTOCOL
_CONTROL_PRECEDENCE = 6  # "Internetwork Control", in the top three bits of the TOS byte


class PriorityQueue:
    """A priority queue for a link. Packets beyond a flow's reserved rate are best effort."""

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._rates: dict[tuple[Address, Address], int] = {}  # bits a second, by source and group
        # A leaky bucket for each flow. The value is the time at which the flow's accepted packets
        # would all be sent, if they were sent at exactly the reserved rate.
        self._drained_at: dict[tuple[Address, Address], float] = {}
        self._control: deque[Frame] = deque()
        self._reserved: deque[Frame] = deque()
        self._best_effort: deque[Frame] = deque()

    def reserve(self, shape: Shape) -> None:
        self._rates = {(source, group): rate for source, group, rate in shape.flows}
        self._drained_at = {
            flow: time for flow, time in self._drained_at.items() if flow in self._rates
        }

    def push(self, frame: Frame, limit: int) -> bool:
        """Add a frame to its queue. Return False if that queue is full, so the frame is dropped.

        `limit` is the length of the best-effort queue, in packets. The reserved flows share one
        queue, whose length is `limit` times the number of those flows.
        """
        header = ip.header(frame.packet)
        is_bfd = (header.protocol, header.ttl) == (udp.PROTOCOL, 255)
        is_routing_protocol = is_bfd or header.protocol in _ROUTING_PROTOCOLS
        if is_routing_protocol and header.tos >> 5 == _CONTROL_PRECEDENCE:
            queue, limit = self._control, CONTROL_QUEUE
        elif self._conforms((header.source, header.destination), header.length):
            queue, limit = self._reserved, limit * len(self._rates)
        else:
            queue = self._best_effort
        has_room = len(queue) < limit
        if has_room:
            queue.append(frame)
        return has_room

    def pop(self) -> Frame | None:
        queue = self._control or self._reserved or self._best_effort
        return queue.popleft() if queue else None

    def clear(self) -> None:
        for queue in self._control, self._reserved, self._best_effort:
            queue.clear()

    def _conforms(self, flow: tuple[Address, Address], size: int) -> bool:
        """Return whether a packet is within its flow's reserved rate. If so, count it."""
        rate, now = self._rates.get(flow), self._clock.time
        if rate is None:
            return False
        drained_at = max(now, self._drained_at.get(flow, now))
        if drained_at > now + BURST + _TWO_FULL_PACKETS / rate:
            return False
        self._drained_at[flow] = drained_at + size * 8 / rate
        return True
