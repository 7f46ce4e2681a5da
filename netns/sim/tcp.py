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

MSS = 536
WINDOW = 64 * MSS
FIRST_TIMEOUT, LONGEST_TIMEOUT = 0.5, 30.0
TRIES = 12

Ends = tuple[Address, int, Address, int]  # local address and port, remote address and port


class TcpStack:
    def __init__(
        self, clock: Clock, send: Callable[[Send], None], tell: Callable[[Tcp], None]
    ) -> None:
        self.clock = clock
        self.send = send
        self.tell = tell
        self.sockets: dict[Ends, _Socket] = {}
        self.numbered: dict[int, _Socket] = {}
        self._listening: set[int] = set()
        self._ports = count()
        self._accepted = count(-1, -1)

    def carry_out(self, stream: Tcp) -> None:
        match stream.action:
            case TcpAction.LISTEN:
                self._listening.add(stream.port)
            case TcpAction.STOP_LISTENING:
                self._listening.discard(stream.port)
            case TcpAction.OPEN:
                port = 32768 + next(self._ports) % 28000
                _Socket(self, (stream.local, port, stream.address, stream.port), stream).push()
            case TcpAction.DATA if own := self.numbered.get(stream.number):
                own.unacknowledged += stream.data
                own.push()
            case TcpAction.CLOSE if own := self.numbered.pop(stream.number, None):
                own.close()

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
        if own := self.sockets.get(ends):
            own.receive(segment)
        elif not segment.flags & tcp.RST:
            self.transmit(ends, segment.acknowledged, segment.sequence + 1, tcp.RST | tcp.ACK)

    def transmit(
        self, ends: Ends, sequence: int, expected: int, flags: int, data: bytes = b""
    ) -> None:
        segment = tcp.Segment(ends[1], ends[3], sequence, expected, flags, data)
        self.send(
            Send(tcp.PROTOCOL, ends[2], tcp.encode(segment, ends[0], ends[2]), 0, ends[0], 64)
        )


class _Socket:
    """One TCP connection. In both directions the SYN has sequence number 0."""

    def __init__(self, stack: TcpStack, ends: Ends, opening: Tcp) -> None:
        self._stack = stack
        self._ends = ends
        self._opening = opening
        self.unacknowledged = bytearray()
        self._base = self._next = self._expected = 0
        self._closing = False
        self._tries = 0
        self._timer = Timer(stack.clock, self._time_out)
        stack.sockets[ends] = stack.numbered[opening.number] = self

    def push(self) -> None:
        if self._next == 0:
            self._transmit(0, tcp.SYN)
        while self._base and (at := self._next - self._base) < min(
            len(self.unacknowledged), WINDOW
        ):
            self._transmit(self._next, 0, bytes(self.unacknowledged[at : at + MSS]))
        if self._closing and self._base and self._next - self._base == len(self.unacknowledged):
            self._transmit(self._next, tcp.FIN)

    def close(self) -> None:
        self._closing = True
        if self._base:
            self.push()
        else:
            self._end("")

    def receive(self, segment: tcp.Segment) -> None:
        if segment.flags & tcp.RST:
            self._end("connection reset by peer" if self._base else "connection refused")
            return
        opened = not self._base and segment.acknowledged == 1
        size = len(segment.data) + bool(segment.flags & (tcp.SYN | tcp.FIN))
        fresh = segment.sequence == self._expected
        self._expected += size * fresh
        if segment.acknowledged > self._base:
            del self.unacknowledged[: segment.acknowledged - max(1, self._base)]
            self._base, self._tries = segment.acknowledged, 0
            self._next = max(self._next, self._base)
            self._timer.set(self._stack.clock.time + FIRST_TIMEOUT)
        if self._closing and self._base == self._next > 0 and not self.unacknowledged:
            self._end("")
            return
        if size and self._next:
            self._stack.transmit(self._ends, self._next, self._expected, tcp.ACK)
        self.push()
        if opened:
            self._tell(self._opening)
        if fresh and segment.data:
            self._tell(Tcp(TcpAction.DATA, self._opening.number, data=segment.data))
        if fresh and segment.flags & tcp.FIN:
            self._end("")

    def _transmit(self, sequence: int, flags: int, data: bytes = b"") -> None:
        if self._next == self._base:
            timeout = min(FIRST_TIMEOUT * 2**self._tries, LONGEST_TIMEOUT)
            self._timer.set(self._stack.clock.time + timeout)
        self._next += len(data) or 1
        flags |= tcp.ACK * bool(self._expected)
        self._stack.transmit(self._ends, sequence, self._expected, flags, data)

    def _time_out(self) -> None:
        if self._next == self._base:
            return
        self._next, self._tries = self._base, self._tries + 1
        if self._tries > TRIES:
            self._end("connection timed out")
        else:
            self.push()

    def _tell(self, stream: Tcp) -> None:
        if stream.number in self._stack.numbered:
            self._stack.tell(stream)

    def _end(self, why: str) -> None:
        self._timer.stop()
        self._stack.sockets.pop(self._ends, None)
        if self._stack.numbered.pop(self._opening.number, None):
            self._stack.tell(Tcp(TcpAction.CLOSE, self._opening.number, data=why.encode()))
