"""What a router asks of an upstream neighbour for one flow: sent until answered, then refreshed."""

from collections.abc import Callable

from pimd.core.context import Context
from pimd.core.hello import holdtime
from pimd.core.interfaces import Peer
from pimd.extensions.qos.ledger import FlowKey
from pimd.extensions.qos.messages import QosJoin
from pimd.extensions.qos.sending import send
from pimd.extensions.qos.settings import QosSettings
from pimd.wire.address import Address

RETRANSMIT = 0.5
TRANSMISSIONS = 10  # without an answer, before the neighbour is given up


class Claim:
    def __init__(
        self,
        context: Context,
        flow: FlowKey,
        peer: Peer,
        route: tuple[Address, ...],
        unanswered: Callable[["Claim"], None],
    ) -> None:
        self._context = context
        self._flow = flow
        self.peer = peer
        self._route = route
        self._unanswered = unanswered
        self._trail: tuple[Address, ...] = ()
        self._sent = 0
        self.rate = 0
        self.number = 0
        self.path: tuple[Address, ...] = ()  # as last confirmed
        self.timer = context.timers.timer(self._send)

    def ask(self, rate: int, trail: tuple[Address, ...]) -> None:
        """Under a new number, so that no answer to an earlier question is taken for this one's."""
        self.rate, self._trail, self._sent = rate, trail, 0
        self.number = self._context.rng.getrandbits(32)
        self._send()

    def confirmed(self, path: tuple[Address, ...]) -> None:
        self.path, self._trail, self._sent = path, self._trail[-1:], 0
        self.timer.start(QosSettings.of(self._context.config).refresh)

    def release(self) -> None:
        """Said once: if it is lost, the reservation expires."""
        self.timer.stop()
        source, group = self._flow
        send(self._context, self.peer, QosJoin(self.number, group, source, 0))

    def _send(self) -> None:
        if self._sent >= TRANSMISSIONS:
            self._unanswered(self)
            return
        self._sent += 1
        source, group = self._flow
        hold = holdtime(QosSettings.of(self._context.config).refresh) + round(
            TRANSMISSIONS * RETRANSMIT
        )
        send(
            self._context,
            self.peer,
            QosJoin(self.number, group, source, self.rate, hold, self._route, self._trail),
        )
        self.timer.start(RETRANSMIT)
