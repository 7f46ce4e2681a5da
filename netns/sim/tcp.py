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
TRIES = 12  # retransmissions before the connection times out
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
        self.numbered: dict[int, _Socket] = {}
        self._listening: set[int] = set()
        self._ports = count()
        # Accepted connections get negative numbers, which cannot collide with the daemon's own.
        self._accepted = count(-1, -1)

    def carry_out(self, stream: Tcp) -> None:
        """Perform one TCP request of the daemon."""
        match stream.action:
            case TcpAction.LISTEN:
                self._listening.add(stream.port)
            case TcpAction.STOP_LISTENING:
                self._listening.discard(stream.port)
            case TcpAction.OPEN:
                port = _FIRST_LOCAL_PORT + next(self._ports) % _LOCAL_PORTS
                _Socket(self, (stream.local, port, stream.address, stream.port), stream).push()
            case TcpAction.DATA if connection := self.numbered.get(stream.number):
                connection.unacknowledged += stream.data
                connection.push()
            case TcpAction.CLOSE if connection := self.numbered.pop(stream.number, None):
                connection.close()

    def abandon(self) -> None:
        """Close every socket, as the kernel does when the daemon exits."""
        self._listening.clear()
        while self.numbered:
            self.numbered.popitem()[1].close()

    def receive(self, raw: bytes) -> None:
        packet = ip.decode(raw)
        segment = tcp.decode(packet.payload)
        ends = packet.destination, segment.port, packet.source, segment.source_port
        if (
            ends not in self.sockets
            and segment.flags == tcp.SYN
            and segment.port in self._listening
        ):
            _Socket(
                self, ends, Tcp(TcpAction.OPEN, next(self._accepted), packet.source, segment.port)
            )
        if connection := self.sockets.get(ends):
            connection.receive(segment)
        elif not segment.flags & tcp.RST:
            self.transmit(ends, segment.acknowledged, segment.sequence + 1, tcp.RST | tcp.ACK)

    def transmit(
        self, ends: Ends, sequence: int, expected: int, flags: int, data: bytes = b""
    ) -> None:
        segment = tcp.Segment(ends[1], ends[3], sequence, expected, flags, data)
        self.send(
            Send(tcp.PROTOCOL, ends[2], tcp.encode(segment, ends[0], ends[2]), 0, ends[0], _TTL)
        )


class _Socket:
    """One TCP connection. In both directions the SYN has sequence number 0."""

    def __init__(self, stack: TcpStack, ends: Ends, opening: Tcp) -> None:
        self._stack = stack
        self._ends = ends
        self._open_event = opening
        self.unacknowledged = bytearray()
        # SND.UNA, SND.NXT and RCV.NXT of RFC 9293 3.3.1. SND.UNA is 0 until the SYN is
        # acknowledged.
        self._snd_una = self._snd_nxt = self._rcv_nxt = 0
        self._closing = False
        self._tries = 0
        self._timer = Timer(stack.clock, self._time_out)
        stack.sockets[ends] = stack.numbered[opening.number] = self

    def push(self) -> None:
        """Send what is due: the SYN, the data that fits in the window, and then the FIN."""
        if self._snd_nxt == 0:
            self._transmit(0, tcp.SYN)
        while self._snd_una and (at := self._snd_nxt - self._snd_una) < min(
            len(self.unacknowledged), WINDOW
        ):
            self._transmit(self._snd_nxt, 0, bytes(self.unacknowledged[at : at + MSS]))
        if (
            self._closing
            and self._snd_una
            and self._snd_nxt - self._snd_una == len(self.unacknowledged)
        ):
            self._transmit(self._snd_nxt, tcp.FIN)

    def close(self) -> None:
        self._closing = True
        if self._snd_una:
            self.push()
        else:
            self._end("")

    def receive(self, segment: tcp.Segment) -> None:
        if segment.flags & tcp.RST:
            self._end("connection reset by peer" if self._snd_una else "connection refused")
            return
        opened = not self._snd_una and segment.acknowledged == 1
        size = len(segment.data) + bool(segment.flags & (tcp.SYN | tcp.FIN))
        in_order = segment.sequence == self._rcv_nxt
        self._rcv_nxt += size * in_order
        if segment.acknowledged > self._snd_una:
            del self.unacknowledged[: segment.acknowledged - max(1, self._snd_una)]
            self._snd_una, self._tries = segment.acknowledged, 0
            self._snd_nxt = max(self._snd_nxt, self._snd_una)
            self._timer.set(self._stack.clock.time + FIRST_TIMEOUT)
        if self._closing and self._snd_una == self._snd_nxt > 0 and not self.unacknowledged:
            self._end("")
            return
        if size and self._snd_nxt:
            self._stack.transmit(self._ends, self._snd_nxt, self._rcv_nxt, tcp.ACK)
        self.push()
        if opened:
            self._notify(self._open_event)
        if in_order and segment.data:
            self._notify(Tcp(TcpAction.DATA, self._open_event.number, data=segment.data))
        if in_order and segment.flags & tcp.FIN:
            self._end("")

    def _transmit(self, sequence: int, flags: int, data: bytes = b"") -> None:
        if self._snd_nxt == self._snd_una:
            timeout = min(FIRST_TIMEOUT * 2**self._tries, LONGEST_TIMEOUT)
            self._timer.set(self._stack.clock.time + timeout)
        self._snd_nxt += len(data) or 1
        flags |= tcp.ACK * bool(self._rcv_nxt)
        self._stack.transmit(self._ends, sequence, self._rcv_nxt, flags, data)

    def _time_out(self) -> None:
        if self._snd_nxt == self._snd_una:
            return
        self._snd_nxt, self._tries = self._snd_una, self._tries + 1
        if self._tries > TRIES:
            self._end("connection timed out")
        else:
            self.push()

    def _notify(self, stream: Tcp) -> None:
        if stream.number in self._stack.numbered:
            self._stack.notify(stream)

    def _end(self, why: str) -> None:
        """Remove the connection, and tell the daemon. `why` is empty after a normal close."""
        self._timer.stop()
        self._stack.sockets.pop(self._ends, None)
        if self._stack.numbered.pop(self._open_event.number, None):
            self._stack.notify(Tcp(TcpAction.CLOSE, self._open_event.number, data=why.encode()))
