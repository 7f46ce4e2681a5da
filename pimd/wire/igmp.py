"""IGMP messages of all three versions (RFC 3376 4, RFC 2236 2). `mld` uses the same classes."""

import struct
from enum import IntEnum
from typing import ClassVar

from msgspec import Struct

from pimd.wire import checksum, ip
from pimd.wire.address import ANY, Address
from pimd.wire.errors import DecodeError

PROTOCOL = 2

_QUERY, _V1_REPORT, _V2_REPORT, _LEAVE, _V3_REPORT = 0x11, 0x12, 0x16, 0x17, 0x22
# Type, Max Resp Code, checksum (skipped) and group. An IGMPv3 Report has the number of its records
# in place of the group.
_HEADER = struct.Struct("!BBxxI")
_CHECKSUM_OFFSET = 2
_ADDRESS_SIZE = 4
_QUERY_TAIL = struct.Struct("!BBH")  # IGMPv3 only: S flag and QRV, QQIC, number of sources
_RECORD = struct.Struct("!BBHI")  # type, words of auxiliary data, number of sources, group
QUERY_TAIL_SIZE = _QUERY_TAIL.size
_S_FLAG, _QRV_MASK = 0x08, 0x07  # in the first byte of `_QUERY_TAIL`


class Message(Struct, frozen=True):
    """The base class of IGMP messages."""

    name: ClassVar[str]  # the message's name in counters and in `pimd decode`


class Query(Message, frozen=True):
    """A Membership Query. Times are in seconds, and are rounded down to fit their fields."""

    name = "igmp-query"

    group: Address = ANY  # ANY in a General Query
    max_response: float = 10.0  # 0 in version 1
    sources: tuple[Address, ...] = ()
    suppress: bool = False  # the S flag: Suppress Router-Side Processing
    robustness: int = 0  # the querier's Robustness Variable (QRV); 0 if it is not given
    interval: int = 0  # the querier's Query Interval (sent as QQIC); 0 if it is not given
    version: int = 3


class RecordType(IntEnum):
    """The types of Group Record (RFC 3376 4.2.12)."""

    IS_IN = 1
    IS_EX = 2
    TO_IN = 3
    TO_EX = 4
    ALLOW = 5
    BLOCK = 6


class Record(Struct, frozen=True):
    """A Group Record of an IGMPv3 Report."""

    type: int  # a RecordType, or an unknown number
    group: Address
    sources: tuple[Address, ...] = ()


class Report(Message, frozen=True):
    """An IGMPv3 Membership Report."""

    name = "igmp-report"

    records: tuple[Record, ...]


class OldReport(Message, frozen=True):
    """An IGMPv1 or IGMPv2 Membership Report."""

    name = "igmp-report"

    group: Address
    version: int = 2  # or 1


class Leave(Message, frozen=True):
    """An IGMPv2 Leave Group message."""

    name = "igmp-leave"

    group: Address


NAMES = (Query.name, Report.name, Leave.name)


def sources_per_query(mtu: int) -> int:
    """Return how many sources fit into one Query at this MTU (RFC 3376 4.1.8)."""
    headers = ip.HEADER_SIZE + len(ip.ROUTER_ALERT) + _HEADER.size + _QUERY_TAIL.size
    return max(1, (min(mtu, ip.MAX_SIZE) - headers) // _ADDRESS_SIZE)


def encode(message: Message) -> bytes:
    match message:
        case Query():
            data = _encode_query(message)
        case Report(records):
            data = _HEADER.pack(_V3_REPORT, 0, len(records)) + b"".join(
                _RECORD.pack(r.type, 0, len(r.sources), r.group) + _pack(r.sources) for r in records
            )
        case OldReport(group, version):
            data = _HEADER.pack(_V1_REPORT if version == 1 else _V2_REPORT, 0, group)
        case Leave(group):
            data = _HEADER.pack(_LEAVE, 0, group)
        case _:
            raise TypeError(f"{type(message).__name__} is not an IGMP message")
    return checksum.fill(data, _CHECKSUM_OFFSET)


def decode(data: bytes) -> Message:
    """Decode an IGMP message. Raises DecodeError.

    Any bytes after the end of the message are included in the checksum, and are otherwise ignored.
    """
    try:
        kind, code, group = _HEADER.unpack_from(data)
        if not checksum.valid(data):
            raise DecodeError("bad-checksum", "wrong IGMP checksum")
        if kind == _V3_REPORT:
            return _decode_report(data, group & 0xFFFF)
        if kind == _QUERY:
            return _decode_query(data, code, group)
    except struct.error:
        raise DecodeError("truncated", f"an IGMP message cut short at {len(data)} bytes") from None
    if kind in (_V1_REPORT, _V2_REPORT):
        return OldReport(group, 1 if kind == _V1_REPORT else 2)
    if kind == _LEAVE:
        return Leave(group)
    raise DecodeError("unknown-type", f"IGMP type {kind:#04x}")


def _encode_query(query: Query) -> bytes:
    tenths = round(query.max_response * 10)
    if query.version < 3:
        code = 0 if query.version == 1 else min(max(tenths, 1), 255)
        return _HEADER.pack(_QUERY, code, query.group)
    header = _HEADER.pack(_QUERY, to_code(tenths), query.group)
    return header + query_tail(query) + _pack(query.sources)


def query_tail(query: Query) -> bytes:
    """Encode the fields between a Query's group and its sources. MLDv2 has the same ones."""
    # QRV has three bits. A larger Robustness Variable is sent as 0 (RFC 3376 4.1.6).
    qrv = query.robustness if query.robustness <= _QRV_MASK else 0
    flags = (_S_FLAG if query.suppress else 0) | qrv
    return _QUERY_TAIL.pack(flags, to_code(query.interval), len(query.sources))


def read_query_tail(data: bytes, at: int) -> tuple[bool, int, int, int]:
    """Return the S flag, the Robustness Variable, the Query Interval and the number of sources."""
    flags, interval, count = _QUERY_TAIL.unpack_from(data, at)
    return bool(flags & _S_FLAG), flags & _QRV_MASK, from_code(interval), count


def _decode_query(data: bytes, code: int, group: Address) -> Query:
    """Decode a Query. Its length and Max Resp Code determine its version (RFC 3376 7.1)."""
    if len(data) == _HEADER.size:
        return Query(group, code / 10, version=2 if code else 1)
    suppress, robustness, interval, count = read_query_tail(data, _HEADER.size)
    sources = _unpack(data, _HEADER.size + _QUERY_TAIL.size, count)
    return Query(group, from_code(code) / 10, sources, suppress, robustness, interval)


def _decode_report(data: bytes, count: int) -> Report:
    records, at = [], _HEADER.size
    for _ in range(count):
        kind, auxiliary_words, source_count, group = _RECORD.unpack_from(data, at)
        at += _RECORD.size
        # The auxiliary data is not used. It is read only to detect a truncated message.
        words = _unpack(data, at, source_count + auxiliary_words)
        records.append(Record(kind, group, words[:source_count]))
        at += 4 * len(words)
    return Report(tuple(records))


def _pack(addresses: tuple[Address, ...]) -> bytes:
    return struct.pack(f"!{len(addresses)}I", *addresses)


def _unpack(data: bytes, at: int, count: int) -> tuple[Address, ...]:
    return struct.unpack_from(f"!{count}I", data, at) if count else ()


def from_code(code: int, mantissa_bits: int = 4) -> int:
    """Decode a Max Resp Code or a QQIC (RFC 3376 4.1.1, 4.1.7).

    A code whose top bit is 0 is the value itself. Otherwise a 3-bit exponent and the mantissa
    follow that bit. MLDv2's Maximum Response Code has a longer mantissa (RFC 3810 5.1.3).
    """
    implied_bit = 1 << mantissa_bits
    if code < implied_bit << 3:
        return code
    exponent, mantissa = (code >> mantissa_bits) & 0x07, code % implied_bit
    return (mantissa | implied_bit) << (exponent + 3)


def to_code(value: int, mantissa_bits: int = 4) -> int:
    """Encode a value as a Max Resp Code or a QQIC, rounded down. See `from_code`."""
    top_bit = 1 << (mantissa_bits + 3)
    if value < top_bit:
        return value
    exponent = value.bit_length() - top_bit.bit_length()
    if exponent > 7:
        return 2 * top_bit - 1  # the largest code
    mantissa = (value >> (exponent + 3)) % (1 << mantissa_bits)
    return top_bit | (exponent << mantissa_bits) | mantissa
