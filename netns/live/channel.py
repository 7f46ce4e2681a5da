"""Calls from one process of a lab to another, with file descriptors in the answers.

Both ends belong to one user (the socket lies in a folder that nobody else can enter), so the
messages are pickles. Calls are numbered: after a Ctrl-C in the middle of one, its late answer is
not taken for that of the next.
"""

import os
import pickle
import socket
import struct
from collections.abc import Sequence
from typing import Any, NamedTuple

from netns.errors import LabError

_LENGTH = struct.Struct("!I")
_MOST_DESCRIPTORS = 4


class Handles(NamedTuple):
    """An answer that carries descriptors. Sending closes the sender's."""

    descriptors: Sequence[int]


class Channel:
    def __init__(self, sock: socket.socket) -> None:
        self._socket = sock
        self._serial = 0
        self._buffer = bytearray()
        self._descriptors: list[int] = []

    @classmethod
    def connect(cls, path: str) -> "Channel":
        sock = socket.socket(socket.AF_UNIX)
        try:
            sock.connect(path)
        except OSError:
            sock.close()
            raise
        return cls(sock)

    def fileno(self) -> int:
        return self._socket.fileno()

    def close(self) -> None:
        self._socket.close()

    def call(self, name: str, *arguments: object) -> Any:
        """Raises the other end's LabError, or ConnectionError if it has gone."""
        self._serial += 1
        self._send((self._serial, name, arguments))
        while True:
            serial, answer = self._receive()
            descriptors, self._descriptors = self._descriptors, []
            if serial == self._serial:
                break
            for descriptor in descriptors:
                os.close(descriptor)
        if isinstance(answer, LabError):
            raise answer
        return descriptors if isinstance(answer, Handles) else answer

    def request(self) -> tuple[str, tuple[Any, ...]]:
        """The next call's name and arguments."""
        self._serial, name, arguments = self._receive()
        return name, arguments

    def answer(self, answer: object) -> None:
        """Answer that call. A LabError is raised at the other end."""
        descriptors = answer.descriptors if isinstance(answer, Handles) else ()
        try:
            self._send((self._serial, answer), descriptors)
        finally:
            for descriptor in descriptors:
                os.close(descriptor)

    def _send(self, message: object, descriptors: Sequence[int] = ()) -> None:
        body = pickle.dumps(message)
        data = _LENGTH.pack(len(body)) + body
        if descriptors:
            data = data[socket.send_fds(self._socket, [data], descriptors, socket.MSG_NOSIGNAL) :]
        if data:
            self._socket.sendall(data, socket.MSG_NOSIGNAL)

    def _receive(self) -> Any:
        self._fill(_LENGTH.size)
        end = _LENGTH.size + _LENGTH.unpack_from(self._buffer)[0]
        self._fill(end)
        body, self._buffer = self._buffer[_LENGTH.size : end], bytearray()
        return pickle.loads(body)

    def _fill(self, size: int) -> None:
        """Never reads ahead, so the socket is readable whenever a message waits."""
        while missing := max(0, size - len(self._buffer)):
            data, descriptors, _, _ = socket.recv_fds(self._socket, missing, _MOST_DESCRIPTORS)
            if not data:
                raise ConnectionResetError
            self._buffer += data
            for descriptor in descriptors:
                os.set_inheritable(descriptor, False)
                self._descriptors.append(descriptor)
