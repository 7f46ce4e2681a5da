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
    acknowledged: int  # the Acknowledgment Number
    flags: int
    data: bytes = b""


def encode(segment: Segment, source: Address, destination: Address) -> bytes:
    """Encode a segment. The addresses are needed for its checksum."""
    # The header has 5 words, which means no options. The window is the largest possible.
    encoded = _HEADER.pack(*segment[:4], 5 << 4, segment.flags, 0xFFFF, 0, 0) + segment.data
    pseudo_header = struct.pack("!IIHH", source, destination, PROTOCOL, len(encoded))
    # The checksum is at offset 16 of the TCP header.
    return checksum.fill(pseudo_header + encoded, len(pseudo_header) + 16)[len(pseudo_header) :]


def decode(data: bytes) -> Segment:
    """Decode a segment.

    The checksum is not verified. With checksum offload, it is still incomplete in a capture.
    """
    if len(data) < _HEADER.size:
        raise DecodeError("truncated", f"{len(data)} bytes are too few for TCP")
    source_port, port, sequence, acknowledged, data_offset, flags, *_ = _HEADER.unpack_from(data)
    header_size = max(_HEADER.size, (data_offset >> 4) * 4)  # the top four bits count 32-bit words
    return Segment(source_port, port, sequence, acknowledged, flags, data[header_size:])
