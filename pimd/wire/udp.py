"""Encodes and decodes UDP datagrams (RFC 768), for extensions and for `pimd decode`."""

import struct
from typing import NamedTuple

from pimd.wire import checksum
from pimd.wire.address import Address
from pimd.wire.errors import DecodeError

PROTOCOL = 17

_HEADER = struct.Struct("!HHHH")


class Datagram(NamedTuple):
    """The fields of a UDP datagram."""

    source_port: int
    port: int  # the destination port
    data: bytes


def encode(datagram: Datagram, source: Address, destination: Address) -> bytes:
    """Encode a datagram. The addresses are needed for its checksum."""
    source_port, port, data = datagram
    length = _HEADER.size + len(data)
    pseudo = checksum.pseudo_header(source, destination, PROTOCOL, length)
    total = checksum.total(_HEADER.pack(source_port, port, length, pseudo) + data)
    # The result is never 0, which would mean that the datagram has no checksum.
    return _HEADER.pack(source_port, port, length, 0xFFFF - total) + data


def decode(data: bytes) -> Datagram:
    """Decode a datagram.

    The checksum is not verified. With checksum offload, it is still incomplete in a capture.
    """
    if len(data) < _HEADER.size:
        raise DecodeError("truncated", f"{len(data)} bytes are too few for UDP")
    source_port, port, length, _ = _HEADER.unpack_from(data)
    if not _HEADER.size <= length <= len(data):
        raise DecodeError("truncated", f"the UDP length is {length}, in {len(data)} bytes")
    return Datagram(source_port, port, data[_HEADER.size : length])
