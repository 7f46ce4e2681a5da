"""The hosts' senders and receivers. Each is an ordinary UDP socket in its host's namespace.

A client is a `pimlab` command or a script. A separate process holds all of its sockets, so that
work in the client cannot disturb their timing. Arrival times are the kernel's timestamps. All times
are on the monotonic clock.
"""

import asyncio
import errno
import select
import selectors
import socket
import time
from collections.abc import Awaitable, Callable, Coroutine
from contextlib import suppress
from functools import partial
from itertools import count
from typing import Any, NamedTuple

import asyncio_dgram

from netns.errors import LabError
from netns.live import host_sockets, kernel
from netns.live.channel import Channel
from netns.live.processes import name_process
from netns.run.traffic import Arrival, Departure, Stream, Subscription, arrival
from pimd.wire.address import Address, format_address, is_multicast, parse_address

_MAX_DRAIN_TIME = 0.05  # the most seconds to spend reading sockets that keep receiving


class Host(NamedTuple):
    """A host's network namespace, as a file descriptor, and its IPv4 address."""

    namespace: int
    address: Address


def serve(client: Channel, hosts: dict[str, Host]) -> None:
    """Serve a client's calls until it disconnects."""
    name_process("pimlab hosts")
    kernel.raise_priority()
    asyncio.SelectorEventLoop(_PreciseSelector()).run_until_complete(_Hosts(hosts).serve(client))


class _PreciseSelector(selectors.EpollSelector):
    """A selector with sub-millisecond timeouts. epoll alone rounds up to a millisecond."""

    def select(self, timeout: float | None = None) -> list[tuple[selectors.SelectorKey, int]]:
        if timeout and not select.select([self], [], [], timeout)[0]:
            return []
        return super().select(None if timeout is None else 0)


class _TimestampSocket(socket.socket):
    """A socket that returns the arrival time in place of the sender's port.

    asyncio passes on only the data and the address, so the time has to travel in the address.
    """

    def recvfrom(self, *_: int) -> tuple[bytes, Any]:
        data, source, timestamp = kernel.receive_stamped(self)
        return data, (source, kernel.to_monotonic(timestamp))


class _SocketTask(NamedTuple):
    """An asyncio datagram socket, and the task that sends or receives on it."""

    endpoint: Any
    task: "asyncio.Task[None]"


class _Hosts:
    """The senders and receivers of one client, with the records of their packets."""

    def __init__(self, hosts: dict[str, Host]) -> None:
        self._hosts = hosts
        self._senders: dict[int, _SocketTask] = {}
        self._receivers: dict[int, _SocketTask] = {}
        self._receiver_poll = select.epoll()  # shows whether any receiver has unread packets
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
        sock = _TimestampSocket(host_sockets.family_for(group), socket.SOCK_DGRAM)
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
        self._receivers[subscription.id] = await _start(sock, partial(self._listen, subscription))

    async def _listen(self, subscription: Subscription, endpoint: Any) -> None:
        while True:
            payload, (source, now) = await endpoint.recv()
            self._arrivals.append(arrival(subscription.id, parse_address(source), payload, now))

    async def _leave(self, subscription: Subscription) -> None:
        await self._drain()
        await _cancel(self._receivers.pop(subscription.id))

    async def _send(self, stream: Stream) -> None:
        host_address = self._enter_namespace(stream.host)
        sock = socket.socket(host_sockets.family_for(stream.destination), socket.SOCK_DGRAM)
        kernel.enlarge_buffers(sock)
        host_sockets.prepare_sender(sock, stream, host_address)
        self._senders[stream.id] = await _start(sock, partial(self._send_packets, stream))

    async def _send_packets(self, stream: Stream, endpoint: Any) -> None:
        """Send a stream's packets on schedule. A late packet does not delay the following ones."""
        target = (format_address(stream.destination), stream.port)
        start = time.monotonic()
        for number in count() if stream.count is None else range(stream.count):
            if number:
                await asyncio.sleep(start + number / stream.pps - time.monotonic())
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
            await _cancel(sender)

    async def _collect(self) -> tuple[list[Departure], list[Arrival]]:
        await self._drain()
        records = self._departures, self._arrivals
        self._departures, self._arrivals = [], []
        return records

    async def _drain(self) -> None:
        """Record the packets that are queued on the receivers' sockets."""
        deadline = time.monotonic() + _MAX_DRAIN_TIME
        while self._receiver_poll.poll(0, 1) and time.monotonic() < deadline:
            await asyncio.sleep(0)
        for _ in range(2):  # a packet needs two turns of the event loop to reach `_listen`
            await asyncio.sleep(0)

    def _enter_namespace(self, name: str) -> Address:
        """Enter a host's network namespace, and return the host's address."""
        host = self._hosts[name]
        kernel.setns(host.namespace, kernel.NET)
        return host.address


async def _start(
    sock: socket.socket, work: Callable[[Any], Coroutine[Any, Any, None]]
) -> _SocketTask:
    endpoint = await asyncio_dgram.from_socket(sock)
    return _SocketTask(endpoint, asyncio.create_task(work(endpoint)))


async def _cancel(socket_task: _SocketTask) -> None:
    socket_task.task.cancel()
    socket_task.endpoint.close()
    await asyncio.sleep(0)  # asyncio closes the socket in the next turn of the event loop


def _socket_error(error: OSError, subject: Stream | Subscription) -> LabError:
    hint = "; another program in that host uses the port" if error.errno == errno.EADDRINUSE else ""
    return LabError(f"{subject.host} cannot use UDP port {subject.port}: {error.strerror}{hint}")
