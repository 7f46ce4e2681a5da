"""Reads the frames of a pcap or pcapng stream, which may be gzipped and need not be seekable.

scapy's readers are not used, for two reasons. They treat a damaged or truncated file as a file that
has ended normally, which misleads a person who is looking for a lost packet. Also, each section of
a pcapng file has its own list of interfaces, but scapy keeps the previous section's list.
"""

import gzip
import io
import struct
import zlib
from collections.abc import Iterator
from typing import BinaryIO, NamedTuple, cast

MAX_RECORD = 1 << 24  # bytes; a frame or block that claims to be larger is treated as damaged

# For each magic number of a pcap file: its byte order, and its timestamp units per second.
_PCAP = {
    b"\xa1\xb2\xc3\xd4": (">", 10**6),
    b"\xd4\xc3\xb2\xa1": ("<", 10**6),
    b"\xa1\xb2\x3c\x4d": (">", 10**9),
    b"\x4d\x3c\xb2\xa1": ("<", 10**9),
}
_GZIP = b"\x1f"  # the first byte of a gzip file
# The pcapng block that begins a section, and the magic numbers that give its byte order.
_SECTION_HEADER = b"\x0a\x0d\x0d\x0a"
_BYTE_ORDERS = {b"\x1a\x2b\x3c\x4d": ">", b"\x4d\x3c\x2b\x1a": "<"}
_INTERFACE, _OLD_PACKET, _SIMPLE_PACKET, _PACKET = 1, 2, 3, 6  # other pcapng block types
_NAME, _RESOLUTION, _TIME_OFFSET = 2, 9, 14  # options of an Interface Description Block


class CaptureError(Exception):
    """The input is not a capture, or it is damaged or truncated."""


class Tap(NamedTuple):
    """A capture point: the network interface on which frames were captured."""

    link_type: int  # a LINKTYPE_* number, such as 1 for Ethernet
    ticks_per_second: int  # the resolution of its timestamps
    number: int = 0  # its position among the interfaces of its pcapng section
    name: str | None = None
    time_offset: int = 0  # seconds to add to each timestamp


class Frame(NamedTuple):
    """One captured frame, with its link-layer header."""

    number: int  # from 1, as Wireshark counts
    time: float | None  # seconds; None if the file gives the frame no timestamp
    tap: Tap
    data: bytes


def frames(file: BinaryIO) -> Iterator[Frame]:
    """Yield the frames of a capture. Raises CaptureError."""
    if isinstance(file, io.BufferedReader) and file.peek(1).startswith(_GZIP):
        file = cast(BinaryIO, gzip.GzipFile(fileobj=file))
    count = 0
    try:
        magic = file.read(4)
        if magic != _SECTION_HEADER and magic not in _PCAP:
            raise CaptureError("not a pcap or pcapng capture" if magic else "empty")
        records = _pcapng(file) if magic == _SECTION_HEADER else _pcap(file, *_PCAP[magic])
        for time, tap, data in records:
            count += 1
            yield Frame(count, time, tap, data)
    except EOFError:
        raise CaptureError(f"the capture is cut short {_place(count)}") from None
    except (struct.error, ValueError, zlib.error, gzip.BadGzipFile):
        raise CaptureError(f"the capture is damaged {_place(count)}") from None


def _place(count: int) -> str:
    return f"after frame {count}" if count else "before its first frame"


def _read(file: BinaryIO, size: int) -> bytes:
    """Read exactly `size` bytes."""
    if not 0 <= size <= MAX_RECORD:
        raise ValueError(size)
    data = file.read(size)
    if len(data) < size:
        raise EOFError
    return data


def _pcap(file: BinaryIO, order: str, ticks_per_second: int) -> Iterator[tuple[float, Tap, bytes]]:
    """Yield the time, interface and bytes of each frame. The magic number was already read."""
    (link_type,) = struct.unpack(order + "16xI", _read(file, 20))
    tap = Tap(link_type & 0xFFFF, ticks_per_second)  # the upper bits are about the frame's CRC
    while first := file.read(1):
        # Each frame has a header of 16 bytes. Its first byte has just been read.
        seconds, fraction, size = struct.unpack(order + "III4x", first + _read(file, 15))
        yield (seconds * ticks_per_second + fraction) / ticks_per_second, tap, _read(file, size)


def _pcapng(file: BinaryIO) -> Iterator[tuple[float | None, Tap, bytes]]:
    """Yield the time, interface and bytes of each frame. A Simple Packet Block has no time."""
    taps: list[Tap] = []
    for order, kind, body in _blocks(file):
        if kind == int.from_bytes(_SECTION_HEADER):
            taps = []
        elif kind == _INTERFACE:
            taps.append(_read_interface(order, body, len(taps)))
        elif kind in (_PACKET, _OLD_PACKET):
            # Both kinds of block have 20 bytes of fields before the frame.
            layout = "IIII4x" if kind == _PACKET else "H2xIII4x"
            number, time_high, time_low, size = struct.unpack_from(order + layout, body)
            if number >= len(taps) or 20 + size > len(body):
                raise ValueError(number, size)
            tap = taps[number]
            time = (time_high << 32 | time_low) / tap.ticks_per_second + tap.time_offset
            yield time, tap, body[20 : 20 + size]
        elif kind == _SIMPLE_PACKET:
            if not taps:
                raise ValueError(kind)
            (size,) = struct.unpack_from(order + "I", body)
            yield None, taps[0], body[4 : 4 + size]


def _blocks(file: BinaryIO) -> Iterator[tuple[str, int, bytes]]:
    """Yield the byte order, type and body of each pcapng block.

    The caller has already read the type of the first block.
    """
    order, start = "", _SECTION_HEADER
    while start:
        # The shortest block has 12 bytes: its type, its length, and its length again at the end.
        head = start + _read(file, 12 - len(start))
        if head.startswith(_SECTION_HEADER):
            if head[8:] not in _BYTE_ORDERS:
                raise ValueError(head)
            order = _BYTE_ORDERS[head[8:]]
        kind, size = struct.unpack_from(order + "II", head)
        rest = head[8:] + _read(file, size - 12)
        if rest[-4:] != head[4:8]:  # the two copies of the length differ
            raise ValueError(size)
        yield order, kind, rest[:-4]
        start = file.read(1)


def _read_interface(order: str, body: bytes, number: int) -> Tap:
    """Decode the body of an Interface Description Block. `number` becomes `Tap.number`."""
    (link_type,) = struct.unpack_from(order + "H6x", body)
    options, at = {}, 8
    while at < len(body):
        code, size = struct.unpack_from(order + "HH", body, at)
        options[code] = body[at + 4 : at + 4 + size]
        padding = -size % 4
        at += 4 + size + padding
    # The resolution is 10**-n seconds, or 2**-n if its top bit is set. The default is microseconds.
    (resolution,) = options.get(_RESOLUTION, b"\x06")
    ticks_per_second = (2 if resolution & 0x80 else 10) ** (resolution & 0x7F)
    name = options.get(_NAME, b"").rstrip(b"\0").decode(errors="replace") or None
    (offset,) = struct.unpack(order + "q", options.get(_TIME_OFFSET, bytes(8)))
    return Tap(link_type, ticks_per_second, number, name, offset)
