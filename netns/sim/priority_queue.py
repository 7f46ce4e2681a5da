"""Models the daemon's HTB qdisc. Routing protocols go first, then reserved flows, then the rest."""

from collections import deque

from netns.sim.clock import Clock
from netns.sim.device import Frame
from pimd.extensions.qos.requests import Shape
from pimd.wire import igmp, ip, pim, tcp
from pimd.wire.address import Address

BURST = 0.02  # a flow may burst by this many seconds of its rate, plus two full packets
CONTROL_QUEUE = 1000


class PriorityQueue:
    """A priority queue for a link. Packets beyond a flow's reserved rate are best effort."""

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._rates: dict[tuple[Address, Address], int] = {}
        self._paid_until: dict[tuple[Address, Address], float] = {}
        self._control: deque[Frame] = deque()
        self._reserved: deque[Frame] = deque()
        self._best_effort: deque[Frame] = deque()

    def reserve(self, shape: Shape) -> None:
        self._rates = {(source, group): rate for source, group, rate in shape.flows}
        self._paid_until = {f: t for f, t in self._paid_until.items() if f in self._rates}

    def push(self, frame: Frame, limit: int) -> bool:
        head = ip.header(frame.packet)
        if head.protocol in (pim.PROTOCOL, igmp.PROTOCOL, tcp.PROTOCOL) and head.tos >> 5 == 6:
            queue, limit = self._control, CONTROL_QUEUE
        elif self._conforms((head.source, head.destination), head.length):
            queue, limit = self._reserved, limit * len(self._rates)
        else:
            queue = self._best_effort
        room = len(queue) < limit
        if room:
            queue.append(frame)
        return room

    def pop(self) -> Frame | None:
        queue = self._control or self._reserved or self._best_effort
        return queue.popleft() if queue else None

    def clear(self) -> None:
        for queue in self._control, self._reserved, self._best_effort:
            queue.clear()

    def _conforms(self, flow: tuple[Address, Address], size: int) -> bool:
        rate, now = self._rates.get(flow), self._clock.time
        if rate is None:
            return False
        until = max(now, self._paid_until.get(flow, now))
        if until > now + BURST + 3000 * 8 / rate:
            return False
        self._paid_until[flow] = until + size * 8 / rate
        return True
