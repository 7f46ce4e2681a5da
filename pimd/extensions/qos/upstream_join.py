"""A QoS Join that this router sends. It is retransmitted until answered, and then refreshed."""

from collections.abc import Callable

from pimd.core.context import Context
from pimd.core.hello import holdtime
from pimd.core.interfaces import Peer
from pimd.extensions.interface_ids import peer_id
from pimd.extensions.qos.admission import FlowKey
from pimd.extensions.qos.messages import QosJoin
from pimd.extensions.qos.sending import send
from pimd.extensions.qos.settings import QosSettings
from pimd.wire.address import Address

RETRANSMIT_INTERVAL = 0.5  # seconds to wait for an answer
MAX_TRANSMISSIONS = 10  # After this many without an answer, the Join has failed.


class UpstreamJoin:
    """The rate, in bit/s, that this router requests from one upstream neighbour for one flow.

    `route` and `trail` are the fields of `QosJoin`. `on_unanswered` is called when the Join fails.
    """

    def __init__(
        self,
        context: Context,
        flow: FlowKey,
        peer: Peer,
        route: tuple[Address, ...],
        on_unanswered: Callable[["UpstreamJoin"], None],
    ) -> None:
        self._context = context
        self._flow = flow
        self.peer = peer
        self._first_link = peer_id(peer)  # for `link`, after the neighbour has gone
        self._route = route
        self._on_unanswered = on_unanswered
        self._trail: tuple[Address, ...] = ()
        self._unanswered_count = 0
        self.rate = 0
        self.number = 0  # identifies the latest request; its answer repeats the number
        self.path: tuple[Address, ...] = ()  # the router IDs in the last QoS Confirm
        self.timer = context.timers.timer(self._send)

    @property
    def link(self) -> Address:
        """The ID of the neighbour's interface, which names the link in routes and Join-NACKs."""
        is_neighbor = self.peer.interface.neighbors.get(self.peer.address)
        return peer_id(self.peer) if is_neighbor else self._first_link

    def request_rate(self, rate: int, trail: tuple[Address, ...]) -> None:
        """Send a QoS Join with a new number, so that answers to earlier Joins are ignored."""
        self.rate, self._trail, self._unanswered_count = rate, trail, 0
        self.number = self._context.rng.getrandbits(32)
        self._send()

    def confirmed(self, path: tuple[Address, ...]) -> None:
        """Record a QoS Confirm. If a Join was waiting for an answer, schedule the next refresh."""
        if self._unanswered_count:
            self.timer.start(self._refresh_period)
        self.path, self._unanswered_count = path, 0
        self._trail = self._trail[-1:]  # refreshes start at this router, so only its own ID stays

    def release(self) -> None:
        """Send a QoS Join with rate 0, once. If it is lost, the reservation expires upstream."""
        self.timer.stop()
        source, group = self._flow
        send(self._context, self.peer, QosJoin(self.number, group, source, 0))

    @property
    def _refresh_period(self) -> float:
        return QosSettings.of(self._context.config).refresh

    def _send(self) -> None:
        if self._unanswered_count >= MAX_TRANSMISSIONS:
            self._on_unanswered(self)
            return
        self._unanswered_count += 1
        source, group = self._flow
        # The holdtime also covers all the retransmissions of one refresh.
        hold = holdtime(self._refresh_period) + round(MAX_TRANSMISSIONS * RETRANSMIT_INTERVAL)
        join = QosJoin(self.number, group, source, self.rate, hold, self._route, self._trail)
        send(self._context, self.peer, join)
        self.timer.start(RETRANSMIT_INTERVAL)
