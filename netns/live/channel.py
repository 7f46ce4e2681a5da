"""Remote calls between the processes of a lab, over a Unix socket.

A reply can carry file descriptors. Messages are pickles. Unpickling is safe here because both ends
belong to one user, and no other user can enter the socket's directory.

Ctrl-C can interrupt a call before its reply arrives. Calls are numbered, so that this late reply is
not mistaken for the reply to the next call.
"""

import os
import pickle
import socket
import struct
from collections.abc import Sequence
from typing import Any, NamedTuple

from netns.errors import LabError

_LENGTH = struct.Struct("!I")
# The most file descriptors in one reply. The largest reply, `Server.namespaces`, has three.
_MAX_DESCRIPTORS = 4


class Handles(NamedTuple):
    """A reply that carries file descriptors. Sending it closes them in the sender."""

    descriptors: Sequence[int]


class Channel:
    """One end of a connection. A client uses `call`; a server uses `request` and `answer`."""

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
        """Make a call, and return the reply. For `Handles`, return the list of descriptors.

        Raise the server's LabError, or ConnectionError if the server has exited.
        """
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
        """Wait for the next call, and return its name and arguments."""
        self._serial, name, arguments = self._receive()
        return name, arguments

    def answer(self, answer: object) -> None:
        """Reply to the last request. If the reply is a LabError, the client raises it."""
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
            sent = socket.send_fds(self._socket, [data], descriptors, socket.MSG_NOSIGNAL)
            data = data[sent:]
        if data:
            self._socket.sendall(data, socket.MSG_NOSIGNAL)

    def _receive(self) -> Any:
        self._fill_buffer(_LENGTH.size)
        end = _LENGTH.size + _LENGTH.unpack_from(self._buffer)[0]
        self._fill_buffer(end)
        body, self._buffer = self._buffer[_LENGTH.size : end], bytearray()
        return pickle.loads(body)

    def _fill_buffer(self, size: int) -> None:
        """Read until the buffer holds `size` bytes.

        Nothing beyond that is read. The next message stays in the socket, so select() still reports
        it.
        """
        while missing := max(0, size - len(self._buffer)):
            data, descriptors, _, _ = socket.recv_fds(self._socket, missing, _MAX_DESCRIPTORS)
            if not data:
                raise ConnectionResetError
            self._buffer += data
            for descriptor in descriptors:
                os.set_inheritable(descriptor, False)
                self._descriptors.append(descriptor)
