"""The process that sends the UDP driver's packets, and repeats the periodic ones.

It is a process and not a thread, because a thread would wait for the daemon's interpreter lock. It
imports nothing of pimd, so it is small and starts quickly. The channel is its Unix socket to the
daemon. The process ends when the daemon closes the channel or dies. If the daemon has been silent
on the channel for `max_stall` seconds, no periodic packets are sent until its next message.

The arguments are the channel's descriptor, a raw socket's descriptor, and `max_stall`. Each message
on the channel is one of these tuples, encoded with `marshal`:

    ()                                                  the daemon's event loop still runs
    (packet,)                                           send a packet once
    (packet, key, shortest, longest, count, at_once)    a `Repeat` of pimd/extensions/udp.py

`packet` is the bytes, the ancillary data and the address for `sendmsg`. In the other direction,
each message is the text of an error.
"""

import marshal
import random
import select
import signal
import socket
import sys
import time
from contextlib import suppress
from typing import Any

MAX_MESSAGE = 2**17

Packet = tuple[bytes, list[tuple[int, int, bytes]], tuple[Any, ...]]


class Sender:
    """Sends packets on a raw socket, as the messages on the channel ask."""

    def __init__(self, channel: socket.socket, raw: socket.socket, max_stall: float) -> None:
        self._channel = channel
        self._raw = raw
        self._max_stall = max_stall
        self._last_message = time.monotonic()
        # By key: the packet, its shortest and longest interval, and how many are still to be sent.
        self._repeats: dict[object, tuple[Packet, float, float, int | None]] = {}
        self._due: dict[object, float] = {}

    def run(self) -> None:
        """Work until the daemon closes the channel."""
        poll = select.poll()
        poll.register(self._channel, select.POLLIN)
        while True:
            due = min(self._due.values(), default=None)
            timeout = None if due is None else min(max(0.0, due - time.monotonic()), 60) * 1000
            if poll.poll(timeout):
                try:
                    message = self._channel.recv(MAX_MESSAGE)
                except ConnectionResetError:  # the daemon closed with errors unread; read the rest
                    continue
                if not message:
                    return
                self._handle(marshal.loads(message))
            self._send_due()

    def _handle(self, message: tuple[Any, ...]) -> None:
        self._last_message = time.monotonic()
        match message:
            case (packet,):
                self._send(packet)
            case (_, key, _, _, 0, _):
                self._forget(key)
            case (packet, key, shortest, longest, count, at_once):
                self._repeats[key] = packet, shortest, longest, count
                if at_once or key not in self._due:
                    self._due[key] = self._last_message

    def _send_due(self) -> None:
        now = time.monotonic()
        for key in [key for key, due in self._due.items() if due <= now]:
            packet, shortest, longest, count = self._repeats[key]
            if now - self._last_message < self._max_stall:
                self._send(packet)
            self._due[key] = now + random.uniform(shortest, longest)
            if count == 1:
                self._forget(key)
            elif count:
                self._repeats[key] = packet, shortest, longest, count - 1

    def _forget(self, key: object) -> None:
        self._repeats.pop(key, None)
        self._due.pop(key, None)

    def _send(self, packet: Packet) -> None:
        data, ancillary, address = packet
        try:
            self._raw.sendmsg([data], ancillary, socket.MSG_DONTWAIT, address)
        except OSError as error:
            with suppress(OSError):
                text = f"UDP to {address[0]}: {error.strerror}"
                self._channel.send(text.encode(), socket.MSG_DONTWAIT)


if __name__ == "__main__":
    # A signal to the daemon's process group must not end this process before it has sent the last
    # packets.
    for number in signal.SIGINT, signal.SIGTERM, signal.SIGHUP:
        signal.signal(number, signal.SIG_IGN)
    sockets = [socket.socket(fileno=int(descriptor)) for descriptor in sys.argv[1:3]]
    Sender(sockets[0], sockets[1], float(sys.argv[3])).run()
