"""A synchronous netlink client: a request is complete when the call returns.

pyroute2 encodes most messages, but they are sent on a plain socket, many in one write. The kernel
handles all of them before `send` returns. Sending each with pyroute2 and awaiting its answer would
be thirty times slower.
"""

import errno
import os
import socket
import struct
from collections.abc import Iterator, Sequence
from typing import Any

REQUEST, DUMP = 0x1, 0x300  # NLM_F_*
CREATE, NEW = 0x400, 0x600  # NEW adds NLM_F_EXCL, so the request fails if the object exists

_HEADER = struct.Struct("=IHHII")  # struct nlmsghdr: length, type, flags, sequence number, port
_ATTRIBUTE = struct.Struct("=HH")  # struct nlattr: length and type
_ERROR, _DONE = 2, 3  # NLMSG_ERROR, NLMSG_DONE
_REQUESTS_PER_WRITE = 128  # few enough that the receive buffer can hold an error for each


def encoded(message: Any, kind: int, flags: int = 0) -> bytes:
    """Encode a pyroute2 message as a request."""
    message["header"]["type"] = kind
    message["header"]["flags"] = REQUEST | flags
    message.encode()
    return bytes(message.data)


def request(kind: int, flags: int, body: bytes) -> bytes:
    """Build a request from an encoded body. Use it if pyroute2 is too slow or lacks the message."""
    return _HEADER.pack(_HEADER.size + len(body), kind, REQUEST | flags, 0, 0) + body


def attribute(kind: int, value: bytes) -> bytes:
    """Encode one netlink attribute, with its padding."""
    return _ATTRIBUTE.pack(_ATTRIBUTE.size + len(value), kind) + value + bytes(-len(value) % 4)


def split(data: bytes) -> Iterator[tuple[int, bytes]]:
    """Yield the type and the bytes of each message in a datagram."""
    offset = 0
    while offset < len(data):
        length, kind, *_ = _HEADER.unpack_from(data, offset)
        yield kind, data[offset : offset + length]
        offset += _padded(length)


def attributes(message: bytes, offset: int) -> dict[int, bytes]:
    """Return a message's undecoded attributes by type. This is much faster than pyroute2."""
    found = {}
    while offset < len(message):
        length, kind = _ATTRIBUTE.unpack_from(message, offset)
        found[kind] = message[offset + _ATTRIBUTE.size : offset + length]
        offset += _padded(length)
    return found


class Netlink:
    """A netlink socket for requests and dumps."""

    def __init__(self, protocol: int = socket.NETLINK_ROUTE) -> None:
        self._socket = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, protocol)
        self._socket.setblocking(False)

    def do(self, requests: Sequence[bytes]) -> None:
        """Send all the requests, and then raise OSError for the first that failed.

        ENOENT and ENODEV are ignored, so it is no error to remove something that is already gone.
        """
        refusals = []
        for start in range(0, len(requests), _REQUESTS_PER_WRITE):
            self._socket.send(b"".join(requests[start : start + _REQUESTS_PER_WRITE]))
            refusals += [_errno(answer) for _, answer in self._answers()]
        for code in refusals:
            if code not in (0, errno.ENOENT, errno.ENODEV):
                raise OSError(code, os.strerror(code))

    def dump(self, request: bytes) -> list[bytes]:
        """Return the answers to a request, each with its header, or [] if it is refused."""
        self._socket.send(request)
        return [answer for kind, answer in self._answers() if kind not in (_ERROR, _DONE)]

    def close(self) -> None:
        self._socket.close()

    def _answers(self) -> Iterator[tuple[int, bytes]]:
        while True:
            try:
                data = self._socket.recv(65536)
            except BlockingIOError:
                return
            yield from split(data)


def _padded(length: int) -> int:
    """Round a length up to a multiple of 4 bytes."""
    return (length + 3) & ~3


def _errno(answer: bytes) -> int:
    return -int(struct.unpack_from("=i", answer, _HEADER.size)[0])
