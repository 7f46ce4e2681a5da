"""Reads the frames of a pcap or pcapng stream, gzipped or not, without seeking.

scapy's readers take a damaged or cut file for one that has ended, and keep one section's
interfaces for the next. A person looking for a lost packet must be told the difference.
"""

import gzip
import io
import struct
import zlib
from collections.abc import Iterator
from typing import BinaryIO, NamedTuple, cast

MAX_RECORD = 1 << 24

# By the first four bytes: the byte order, and the ticks in a second.
_PCAP = {
    b"\xa1\xb2\xc3\xd4": (">", 10**6),
    b"\xd4\xc3\xb2\xa1": ("<", 10**6),
    b"\xa1\xb2\x3c\x4d": (">", 10**9),
    b"\x4d\x3c\xb2\xa1": ("<", 10**9),
}
_GZIP = b"\x1f"
_SECTION = b"\x0a\x0d\x0d\x0a"
_BYTE_ORDERS = {b"\x1a\x2b\x3c\x4d": ">", b"\x4d\x3c\x2b\x1a": "<"}
_INTERFACE, _OLD_PACKET, _SIMPLE_PACKET, _PACKET = 1, 2, 3, 6
_NAME, _RESOLUTION, _TIME_OFFSET = 2, 9, 14  # an interface's options


class CaptureError(Exception):
    """The stream is no capture, or stops being one."""


class Tap(NamedTuple):
    """An interface that frames were captured on."""

    link_type: int
    ticks: int  # in a second
    number: int = 0
    name: str | None = None
    time_offset: int = 0


class Frame(NamedTuple):
    number: int  # from 1, as Wireshark counts
    time: float | None
    tap: Tap
    data: bytes


def frames(file: BinaryIO) -> Iterator[Frame]:
    if isinstance(file, io.BufferedReader) and file.peek(1).startswith(_GZIP):
        file = cast(BinaryIO, gzip.GzipFile(fileobj=file))
    count = 0
    try:
        magic = file.read(4)
        if magic != _SECTION and magic not in _PCAP:
            raise CaptureError("not a pcap or pcapng capture" if magic else "empty")
        for time, tap, data in _pcapng(file) if magic == _SECTION else _pcap(file, *_PCAP[magic]):
            count += 1
            yield Frame(count, time, tap, data)
    except EOFError:
        raise CaptureError(f"the capture is cut short {_place(count)}") from None
    except (struct.error, ValueError, zlib.error, gzip.BadGzipFile):
        raise CaptureError(f"the capture is damaged {_place(count)}") from None


def _place(count: int) -> str:
    return f"after frame {count}" if count else "before its first frame"


def _read(file: BinaryIO, size: int) -> bytes:
    if not 0 <= size <= MAX_RECORD:
        raise ValueError(size)
    data = file.read(size)
    if len(data) < size:
        raise EOFError
    return data


def _pcap(file: BinaryIO, order: str, ticks: int) -> Iterator[tuple[float, Tap, bytes]]:
    (link_type,) = struct.unpack(order + "16xI", _read(file, 20))
    tap = Tap(link_type & 0xFFFF, ticks)  # the upper bits tell of a frame check sequence
    while first := file.read(1):
        seconds, fraction, size = struct.unpack(order + "III4x", first + _read(file, 15))
        yield (seconds * ticks + fraction) / ticks, tap, _read(file, size)


def _pcapng(file: BinaryIO) -> Iterator[tuple[float | None, Tap, bytes]]:
    taps: list[Tap] = []
    for order, kind, body in _blocks(file):
        if kind == int.from_bytes(_SECTION):
            taps = []
        elif kind == _INTERFACE:
            taps.append(_tap(order, body, len(taps)))
        elif kind in (_PACKET, _OLD_PACKET):
            layout = "IIII4x" if kind == _PACKET else "H2xIII4x"
            number, high, low, size = struct.unpack_from(order + layout, body)
            if number >= len(taps) or 20 + size > len(body):
                raise ValueError(number, size)
            tap = taps[number]
            yield (high << 32 | low) / tap.ticks + tap.time_offset, tap, body[20 : 20 + size]
        elif kind == _SIMPLE_PACKET:
            if not taps:
                raise ValueError(kind)
            (size,) = struct.unpack_from(order + "I", body)
            yield None, taps[0], body[4 : 4 + size]


def _blocks(file: BinaryIO) -> Iterator[tuple[str, int, bytes]]:
    """Byte order, type and body. The first block's type has been read already."""
    order, start = "", _SECTION
    while start:
        head = start + _read(file, 12 - len(start))
        if head.startswith(_SECTION):
            if head[8:] not in _BYTE_ORDERS:
                raise ValueError(head)
            order = _BYTE_ORDERS[head[8:]]
        kind, size = struct.unpack_from(order + "II", head)
        rest = head[8:] + _read(file, size - 12)
        if rest[-4:] != head[4:8]:
            raise ValueError(size)
        yield order, kind, rest[:-4]
        start = file.read(1)


def _tap(order: str, body: bytes, number: int) -> Tap:
    (link_type,) = struct.unpack_from(order + "H6x", body)
    options, at = {}, 8
    while at < len(body):
        code, size = struct.unpack_from(order + "HH", body, at)
        options[code] = body[at + 4 : at + 4 + size]
        at += 4 + size + -size % 4
    (resolution,) = options.get(_RESOLUTION, b"\x06")
    ticks = (2 if resolution & 0x80 else 10) ** (resolution & 0x7F)
    name = options.get(_NAME, b"").rstrip(b"\0").decode(errors="replace") or None
    (offset,) = struct.unpack(order + "q", options.get(_TIME_OFFSET, bytes(8)))
    return Tap(link_type, ticks, number, name, offset)
