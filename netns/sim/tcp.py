"""A minimal TCP that carries the daemons' sessions over links with delay and loss.

It retransmits by go-back-N. Its window is fixed: there is no flow control or congestion control.
"""

from collections.abc import Callable
from itertools import count

from netns.sim.clock import Clock, Timer
from pimd.core.io import Send
from pimd.extensions.tcp import Tcp, TcpAction
from pimd.wire import ip, tcp
from pimd.wire.address import Address

MSS = 536  # bytes; TCP's default maximum segment size (RFC 9293 3.7.1)
WINDOW = 64 * MSS
FIRST_TIMEOUT, LONGEST_TIMEOUT = 0.5, 30.0  # seconds; the timeout doubles at each retransmission
MAX_RETRANSMISSIONS = 12  # after these, the connection times out
_FIRST_LOCAL_PORT, _LOCAL_PORTS = 32768, 28000  # within Linux's default range
_TTL = 64

Ends = tuple[Address, int, Address, int]  # local address and port, remote address and port


class TcpStack:
    """The TCP connections of one router.

    `send` transmits a segment. `notify` tells the daemon that a connection has opened, received
    data or closed.
    """

    def __init__(
        self, clock: Clock, send: Callable[[Send], None], notify: Callable[[Tcp], None]
    ) -> None:
        self.clock = clock
        self.send = send
        self.notify = notify
        self.sockets: dict[Ends, _Socket] = {}
        self.sockets_by_number: dict[int, _Socket] = {}
        self._listening: set[int] = set()
        self._ports = count()
        # Accepted connections get negative numbers, which cannot collide with the daemon's own.
        self._accepted_numbers = count(-1, -1)

    def carry_out(self, request: Tcp) -> None:
        """Perform one TCP request of the daemon."""
        match request.action:
            case TcpAction.LISTEN:
                self._listening.add(request.port)
            case TcpAction.STOP_LISTENING:
                self._listening.discard(request.port)
            case TcpAction.OPEN:
                port = _FIRST_LOCAL_PORT + next(self._ports) % _LOCAL_PORTS
                ends = request.local, port, request.address, request.port
                _Socket(self, ends, request).send_pending()
            case TcpAction.DATA if connection := self.sockets_by_number.get(request.number):
                connection.unacknowledged += request.data
                connection.send_pending()
            case TcpAction.CLOSE if connection := self.sockets_by_number.pop(request.number, None):
                connection.close()

    def close_all(self) -> None:
        """Close every socket, as the kernel does when the daemon exits."""
        self._listening.clear()
        while self.sockets_by_number:
            self.sockets_by_number.popitem()[1].close()

    def receive(self, raw: bytes) -> None:
        packet = ip.decode(raw)
        segment = tcp.decode(packet.payload)
        ends = packet.destination, segment.port, packet.source, segment.source_port
        if (
            ends not in self.sockets
            and segment.flags == tcp.SYN
            and segment.port in self._listening
        ):
            number = next(self._accepted_numbers)
            open_event = Tcp(TcpAction.OPEN, number, packet.source, segment.port)
            _Socket(self, ends, open_event)  # it adds itself to `sockets`
        if connection := self.sockets.get(ends):
            connection.receive(segment)
        elif not segment.flags & tcp.RST:
            self.transmit(ends, segment.acknowledged, segment.sequence + 1, tcp.RST | tcp.ACK)

    def transmit(
        self, ends: Ends, sequence: int, acknowledgment: int, flags: int, data: bytes = b""
    ) -> None:
        local, local_port, remote, remote_port = ends
        segment = tcp.Segment(local_port, remote_port, sequence, acknowledgment, flags, data)
        payload = tcp.encode(segment, local, remote)
        self.send(Send(tcp.PROTOCOL, remote, payload, source=local, ttl=_TTL))


class _Socket:
    """One TCP connection. In both directions the SYN has sequence number 0."""

    def __init__(self, stack: TcpStack, ends: Ends, open_event: Tcp) -> None:
        self._stack = stack
        self._ends = ends
        self._open_event = open_event  # the daemon gets it when the connection is established
        self.unacknowledged = bytearray()
        # SND.UNA, SND.NXT and RCV.NXT of RFC 9293 3.3.1. SND.UNA is 0 until the SYN is
        # acknowledged.
        self._snd_una = self._snd_nxt = self._rcv_nxt = 0
        self._closing = False
        self._retransmissions = 0
        self._timer = Timer(stack.clock, self._time_out)
        stack.sockets[ends] = stack.sockets_by_number[open_event.number] = self

    @property
    def _syn_acknowledged(self) -> bool:
        return self._snd_una > 0

    @property
    def _in_flight(self) -> int:
        """How many sequence numbers have been sent, but not acknowledged."""
        return self._snd_nxt - self._snd_una

    def send_pending(self) -> None:
        """Send what is due: the SYN, the data that fits in the window, and then the FIN."""
        if self._snd_nxt == 0:
            self._transmit(0, tcp.SYN)
        if not self._syn_acknowledged:
            return
        while (offset := self._in_flight) < min(len(self.unacknowledged), WINDOW):
            self._transmit(self._snd_nxt, 0, bytes(self.unacknowledged[offset : offset + MSS]))
        if self._closing and self._in_flight == len(self.unacknowledged):
            self._transmit(self._snd_nxt, tcp.FIN)

    def close(self) -> None:
        self._closing = True
        if self._syn_acknowledged:
            self.send_pending()
        else:
            self._end("")

    def receive(self, segment: tcp.Segment) -> None:
        if segment.flags & tcp.RST:
            self._end(
                "connection reset by peer" if self._syn_acknowledged else "connection refused"
            )
            return
        just_established = not self._syn_acknowledged and segment.acknowledged == 1
        sequence_length = len(segment.data) + bool(segment.flags & (tcp.SYN | tcp.FIN))
        in_order = segment.sequence == self._rcv_nxt
        if in_order:
            self._rcv_nxt += sequence_length
        if segment.acknowledged > self._snd_una:
            # The data starts at sequence number 1, after the SYN.
            del self.unacknowledged[: segment.acknowledged - max(1, self._snd_una)]
            self._snd_una, self._retransmissions = segment.acknowledged, 0
            self._snd_nxt = max(self._snd_nxt, self._snd_una)
            self._timer.set(self._stack.clock.time + FIRST_TIMEOUT)
        all_acknowledged = self._syn_acknowledged and not (self._in_flight or self.unacknowledged)
        if self._closing and all_acknowledged:
            self._end("")
            return
        if sequence_length and self._snd_nxt:
            self._stack.transmit(self._ends, self._snd_nxt, self._rcv_nxt, tcp.ACK)
        self.send_pending()
        if just_established:
            self._notify(self._open_event)
        if in_order and segment.data:
            self._notify(Tcp(TcpAction.DATA, self._open_event.number, data=segment.data))
        if in_order and segment.flags & tcp.FIN:
            self._end("")

    def _transmit(self, sequence: int, flags: int, data: bytes = b"") -> None:
        if not self._in_flight:
            timeout = min(FIRST_TIMEOUT * 2**self._retransmissions, LONGEST_TIMEOUT)
            self._timer.set(self._stack.clock.time + timeout)
        self._snd_nxt += len(data) or 1  # a SYN or a FIN takes one sequence number
        if self._rcv_nxt:  # the other end's SYN has arrived
            flags |= tcp.ACK
        self._stack.transmit(self._ends, sequence, self._rcv_nxt, flags, data)

    def _time_out(self) -> None:
        if not self._in_flight:
            return
        self._snd_nxt, self._retransmissions = self._snd_una, self._retransmissions + 1
        if self._retransmissions > MAX_RETRANSMISSIONS:
            self._end("connection timed out")
        else:
            self.send_pending()

    def _notify(self, event: Tcp) -> None:
        if event.number in self._stack.sockets_by_number:
            self._stack.notify(event)

    def _end(self, why: str) -> None:
        """Remove the connection, and tell the daemon. `why` is empty after a normal close."""
        self._timer.stop()
        self._stack.sockets.pop(self._ends, None)
        if self._stack.sockets_by_number.pop(self._open_event.number, None):
            self._stack.notify(Tcp(TcpAction.CLOSE, self._open_event.number, data=why.encode()))
