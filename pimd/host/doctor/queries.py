"""Sends the netlink requests of `pimd doctor`, and splits the answers into attributes.

The answers are decoded only as far as needed, to save time: the daemon repeats the requests every
few seconds.
"""

import os
import socket
import struct
import sys
from collections.abc import Iterator

from pimd.forwarding import netlink

_HEADER = struct.Struct("=IHHII")  # struct nlmsghdr
_ATTRIBUTE = struct.Struct("=HH")  # struct nlattr: length and type
_ERROR, _DONE = 2, 3  # NLMSG_ERROR, NLMSG_DONE
_TYPE_MASK = 0x3FFF  # the top two bits of an attribute's type are flags


def ask(kind: int, body: bytes, flags: int = 0, family: int = socket.NETLINK_ROUTE) -> list[bytes]:
    """Send a request, and return the answers without their headers. Raises OSError.

    `kind` is the message type, and `family` is the netlink protocol, not an address family.
    The kernel answers at once, so the answers are complete when the socket is empty.
    """
    answers: list[bytes] = []
    with socket.socket(socket.AF_NETLINK, socket.SOCK_RAW | socket.SOCK_NONBLOCK, family) as kernel:
        kernel.send(netlink.request(kind, flags, body))
        while True:
            try:
                data = kernel.recv(65536)
            except BlockingIOError:
                return answers
            for answer_type, message in netlink.split(data):
                if answer_type == _ERROR:
                    code = -struct.unpack_from("=i", message, _HEADER.size)[0]
                    raise OSError(code, os.strerror(code))
                if answer_type != _DONE:
                    answers.append(message[_HEADER.size :])


def each_attribute(data: bytes, offset: int = 0) -> Iterator[tuple[int, bytes]]:
    """Yield the type and value of each netlink attribute, starting at `offset`."""
    while offset + _ATTRIBUTE.size <= len(data):
        length, kind = _ATTRIBUTE.unpack_from(data, offset)
        yield kind & _TYPE_MASK, data[offset + _ATTRIBUTE.size : offset + length]
        offset += max(_ATTRIBUTE.size, (length + 3) & ~3)  # padded to a multiple of 4 bytes


class Attributes(dict[int, bytes]):
    """The attributes of a netlink message, by type. `offset` is where the attributes begin."""

    def __init__(self, data: bytes = b"", offset: int = 0) -> None:
        super().__init__(each_attribute(data, offset))

    def number(self, kind: int, default: int = 0) -> int:
        return int.from_bytes(self[kind], sys.byteorder) if kind in self else default

    def text(self, kind: int) -> str:
        return self.get(kind, b"").rstrip(b"\0").decode(errors="replace")

    def nested(self, kind: int) -> "Attributes":
        return Attributes(self.get(kind, b""))
