"""Encodes and decodes TCP segments, for the simulator's TCP connections and `pimd decode`."""

import struct
from typing import NamedTuple

from pimd.wire import checksum
from pimd.wire.address import Address
from pimd.wire.errors import DecodeError

PROTOCOL = 6
FIN, SYN, RST, ACK = 0x01, 0x02, 0x04, 0x10

_HEADER = struct.Struct("!HHIIBBHHH")


class Segment(NamedTuple):
    """The fields of a TCP segment that the simulator and the decoder need."""

    source_port: int
    port: int  # the destination port
    sequence: int
    acknowledged: int
    flags: int
    data: bytes = b""


def encode(segment: Segment, source: Address, destination: Address) -> bytes:
    """Encode a segment. The addresses are needed for its checksum."""
    # The header has 5 words, which means no options. The window is the largest possible.
    whole = _HEADER.pack(*segment[:4], 5 << 4, segment.flags, 0xFFFF, 0, 0) + segment.data
    pseudo = struct.pack("!IIHH", source, destination, PROTOCOL, len(whole))
    # The checksum is at offset 16 of the TCP header.
    return checksum.fill(pseudo + whole, len(pseudo) + 16)[len(pseudo) :]


def decode(data: bytes) -> Segment:
    """Decode a segment. The checksum is not verified, as offload leaves it unset in captures."""
    if len(data) < _HEADER.size:
        raise DecodeError("truncated", f"{len(data)} bytes are too few for TCP")
    source_port, port, sequence, acknowledged, size, flags, *_ = _HEADER.unpack_from(data)
    return Segment(source_port, port, sequence, acknowledged, flags, data[max(5, size >> 4) * 4 :])
