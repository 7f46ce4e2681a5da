"""The hosts' senders and receivers. Each is an ordinary UDP socket in its host's namespace.

A client is a `pimlab` command or a script. Each client has a separate process that holds the
sockets of its senders and receivers, so that work in the client cannot disturb their timing.
Arrival times are the kernel's timestamps. All times are on the monotonic clock.

This process has a higher priority than the daemons, so the processor time that it uses is taken
from them. It therefore reads the receivers' sockets in batches, and does not wake for each packet.
"""

import asyncio
import errno
import select
import selectors
import socket
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from itertools import count
from typing import Any, NamedTuple

import asyncio_dgram

from netns.errors import LabError
from netns.live import host_sockets, kernel
from netns.live.channel import Channel
from netns.live.processes import name_process
from netns.run.traffic import Arrival, Departure, Stream, Subscription, arrival
from pimd.wire.address import Address, format_address, is_multicast, parse_address

_MAX_DRAIN_TIME = 0.05  # seconds; the time limit for reading sockets that keep receiving
# This priority keeps the senders on time, and still leaves the daemons a share of a processor that
# is too slow for the traffic. At -20 they would get about 1% each.
_NICE = -5
_READ_INTERVAL = 0.02  # seconds between two readings of a receiver's socket
_BATCH = 32  # how many packets one socket may read or send before the others get their turn


class Host(NamedTuple):
    """A host's network namespace, as a file descriptor, and its IPv4 address."""

    namespace: int
    address: Address


def serve(client: Channel, hosts: dict[str, Host]) -> None:
    """Serve a client's calls until it disconnects."""
    name_process("pimlab hosts")
    kernel.raise_priority(_NICE)
    asyncio.SelectorEventLoop(_PreciseSelector()).run_until_complete(_Hosts(hosts).serve(client))


class _PreciseSelector(selectors.EpollSelector):
    """A selector with sub-millisecond timeouts. epoll alone rounds up to a millisecond."""

    def select(self, timeout: float | None = None) -> list[tuple[selectors.SelectorKey, int]]:
        if timeout and not select.select([self], [], [], timeout)[0]:
            return []
        return super().select(None if timeout is None else 0)


class _Sender(NamedTuple):
    """An asyncio datagram socket, and the task that sends on it."""

    endpoint: Any
    task: "asyncio.Task[None]"


class _Receiver:
    """Reads one socket, and passes the record of each packet to `record`."""

    def __init__(
        self, sock: socket.socket, subscription: Subscription, record: Callable[[Arrival], None]
    ) -> None:
        self._socket, self._subscription, self._record = sock, subscription, record
        self._loop = asyncio.get_running_loop()
        self._timer: asyncio.TimerHandle | None = None
        self._loop.add_reader(sock, self._on_readable)

    def read(self) -> int:
        """Record one batch of waiting packets, and return their number."""
        packets: list[tuple[bytes, str, float]] = []
        with suppress(OSError):
            while len(packets) < _BATCH:
                packets.append(kernel.receive_stamped(self._socket))
        offset = kernel.monotonic_offset() if packets else 0.0
        for payload, source, timestamp in packets:
            self._record(
                arrival(self._subscription.id, parse_address(source), payload, timestamp + offset)
            )
        return len(packets)

    def close(self) -> None:
        if self._timer:
            self._timer.cancel()
        self._loop.remove_reader(self._socket)
        self._socket.close()

    def _on_readable(self) -> None:
        self._loop.remove_reader(self._socket)
        self._poll()

    def _poll(self) -> None:
        """Read at intervals while packets arrive. Then wait until the socket is readable."""
        if packets := self.read():
            self._timer = self._loop.call_later(
                _READ_INTERVAL if packets < _BATCH else 0, self._poll
            )
        else:
            self._loop.add_reader(self._socket, self._on_readable)


class _Hosts:
    """The senders and receivers of one client, with the records of their packets."""

    def __init__(self, hosts: dict[str, Host]) -> None:
        self._hosts = hosts
        self._senders: dict[int, _Sender] = {}
        self._receivers: dict[int, _Receiver] = {}
        self._receiver_poll = select.epoll()  # shows which receivers have unread packets
        self._by_descriptor: dict[int, _Receiver] = {}
        self._departures: list[Departure] = []
        self._arrivals: list[Arrival] = []

    async def serve(self, client: Channel) -> None:
        calls: dict[str, Callable[..., Awaitable[object]]] = {
            "join": self._join,
            "leave": self._leave,
            "send": self._send,
            "stop": self._stop,
            "collect": self._collect,
        }
        loop = asyncio.get_running_loop()
        with suppress(ConnectionError):
            while True:
                call_arrived = asyncio.Event()
                loop.add_reader(client.fileno(), call_arrived.set)
                await call_arrived.wait()
                loop.remove_reader(client.fileno())
                name, arguments = client.request()
                try:
                    answer = await calls[name](*arguments)
                except OSError as error:
                    answer = _socket_error(error, *arguments)
                client.answer(answer)

    async def _join(self, subscription: Subscription) -> None:
        group, host_address = subscription.group, self._enter_namespace(subscription.host)
        sock = socket.socket(
            host_sockets.family_for(group), socket.SOCK_DGRAM | socket.SOCK_NONBLOCK
        )
        try:
            kernel.enlarge_buffers(sock)
            kernel.stamp_arrivals(sock)
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            host_sockets.receive_only_own_groups(sock)
            sock.bind((format_address(group), subscription.port))
            if is_multicast(group):
                # Joining waits for a kernel lock that all namespaces share. A thread does it, so
                # that the senders are not held up.
                await asyncio.to_thread(
                    host_sockets.add_membership, sock, subscription, host_address
                )
        except OSError:
            sock.close()
            raise
        self._receiver_poll.register(sock, select.EPOLLIN)
        receiver = _Receiver(sock, subscription, self._arrivals.append)
        self._receivers[subscription.id] = self._by_descriptor[sock.fileno()] = receiver

    async def _leave(self, subscription: Subscription) -> None:
        await self._drain()
        self._receivers.pop(subscription.id).close()

    async def _send(self, stream: Stream) -> None:
        host_address = self._enter_namespace(stream.host)
        sock = socket.socket(host_sockets.family_for(stream.destination), socket.SOCK_DGRAM)
        kernel.enlarge_buffers(sock)
        host_sockets.prepare_sender(sock, stream, host_address)
        endpoint = await asyncio_dgram.from_socket(sock)
        task = asyncio.create_task(self._send_packets(stream, endpoint))
        self._senders[stream.id] = _Sender(endpoint, task)

    async def _send_packets(self, stream: Stream, endpoint: Any) -> None:
        """Send a stream's packets on schedule. A late packet does not delay the following ones."""
        target = (format_address(stream.destination), stream.port)
        start = now = time.monotonic()
        for number in count() if stream.count is None else range(stream.count):
            due = start + number / stream.pps
            # Overdue packets are sent in batches, which costs less than a sleep for each.
            if due > now or (number and not number % _BATCH):
                await _sleep_until(due)
            now = time.monotonic()
            self._departures.append(Departure(stream.id, number, now))
            await endpoint.send(stream.payload(number, now), target)
            # Reading `exception` clears a send error (no route, too big). Otherwise the next send
            # would raise it.
            with suppress(OSError):
                _ = endpoint.exception
        del self._senders[stream.id]
        endpoint.close()

    async def _stop(self, stream: Stream) -> None:
        if sender := self._senders.pop(stream.id, None):
            sender.task.cancel()
            sender.endpoint.close()
            await asyncio.sleep(0)  # asyncio closes the socket in the next turn of the event loop

    async def _collect(self) -> tuple[list[Departure], list[Arrival]]:
        await self._drain()
        records = self._departures.copy(), self._arrivals.copy()
        self._departures.clear()
        self._arrivals.clear()
        return records

    async def _drain(self) -> None:
        """Record the packets that are queued on the receivers' sockets."""
        deadline = time.monotonic() + _MAX_DRAIN_TIME
        readable = [self._by_descriptor[each] for each, _ in self._receiver_poll.poll(0)]
        while readable := [receiver for receiver in readable if receiver.read() == _BATCH]:
            if time.monotonic() >= deadline:
                return
            await asyncio.sleep(0)  # let the senders run

    def _enter_namespace(self, name: str) -> Address:
        """Enter a host's network namespace, and return the host's address."""
        host = self._hosts[name]
        kernel.setns(host.namespace, kernel.NET)
        return host.address


async def _sleep_until(when: float) -> None:
    """Sleep until the monotonic time `when`. Unlike `asyncio.sleep`, it does not read the clock."""
    loop = asyncio.get_running_loop()
    due = loop.create_future()
    timer = loop.call_at(when, lambda: None if due.done() else due.set_result(None))
    try:
        await due
    finally:
        timer.cancel()


def _socket_error(error: OSError, subject: Stream | Subscription) -> LabError:
    hint = "; another program in that host uses the port" if error.errno == errno.EADDRINUSE else ""
    return LabError(f"{subject.host} cannot use UDP port {subject.port}: {error.strerror}{hint}")
