"""MLD messages of both versions (RFC 2710 3, RFC 3810 5).

MLD is IGMP for IPv6, so this module uses the classes of `igmp`. MLDv1 works like IGMPv2, and MLDv2
like IGMPv3. A message's attribute `version` is that IGMP version, and a Done is a `Leave`.
"""

import struct

from pimd.wire import checksum, igmp, ip
from pimd.wire.address import IPV6, Address
from pimd.wire.errors import DecodeError
from pimd.wire.igmp import Leave, Message, OldReport, Query, Record, Report

PROTOCOL = 58  # ICMPv6
QUERY, V1_REPORT, DONE, V2_REPORT = TYPES = 130, 131, 132, 143  # the ICMPv6 types of MLD
NAMES = ("mld-query", "mld-report", "mld-done")

_HEADER = struct.Struct("!BxxxHxx16s")  # type, Maximum Response Code, group
_REPORT = struct.Struct("!B5xH")  # MLDv2 only: type, number of records
_RECORD = struct.Struct("!BBH16s")  # type, words of auxiliary data, number of sources, group
_CHECKSUM_OFFSET = 2
_HOP_BY_HOP_SIZE = 8  # the extension header with the Router Alert option
_MANTISSA_BITS = 12  # of a Maximum Response Code
_MAX_V1_DELAY = 0xFFFF  # milliseconds
_NAME_OF = dict(zip(igmp.NAMES, NAMES, strict=True))


def name_of(message: Message) -> str:
    """Return the message's name in counters and in `pimd decode`."""
    return _NAME_OF[message.name]


def version_of(igmp_version: int) -> int:
    """Return the MLD version that works like this IGMP version."""
    return igmp_version - 1


def is_mld(payload: bytes) -> bool:
    """Whether an ICMPv6 message has one of MLD's types."""
    return bool(payload) and payload[0] in TYPES


def sources_per_query(mtu: int) -> int:
    """Return how many sources fit into one Query at this MTU (RFC 3810 5.1.10)."""
    headers = IPV6.header_size + _HOP_BY_HOP_SIZE + _HEADER.size + igmp.QUERY_TAIL_SIZE
    return max(1, (min(mtu, ip.MAX_SIZE) - headers) // IPV6.size)


def encode(message: Message, source: Address, destination: Address) -> bytes:
    """Encode a message. Its checksum covers the addresses of its packet."""
    match message:
        case Query():
            data = _encode_query(message)
        case Report(records):
            data = _REPORT.pack(V2_REPORT, len(records)) + b"".join(
                _RECORD.pack(r.type, 0, len(r.sources), IPV6.pack(r.group)) + _pack(r.sources)
                for r in records
            )
        case OldReport(group):
            data = _HEADER.pack(V1_REPORT, 0, IPV6.pack(group))
        case Leave(group):
            data = _HEADER.pack(DONE, 0, IPV6.pack(group))
        case _:
            raise TypeError(f"{type(message).__name__} is not an MLD message")
    pseudo = checksum.pseudo_header(source, destination, PROTOCOL, len(data))
    return checksum.fill(data, _CHECKSUM_OFFSET, pseudo)


def decode(data: bytes, source: Address, destination: Address) -> Message:
    """Decode the MLD message of a packet with these addresses. Raises DecodeError.

    Any bytes after the end of the message are included in the checksum, and are otherwise ignored.
    """
    try:
        kind, count = _REPORT.unpack_from(data)
        pseudo = checksum.pseudo_header(source, destination, PROTOCOL, len(data))
        if not checksum.valid(data, pseudo):
            raise DecodeError("bad-checksum", "wrong MLD checksum")
        if kind not in TYPES:
            raise DecodeError("unknown-type", f"ICMPv6 type {kind}")
        if kind == V2_REPORT:
            return _decode_report(data, count)
        _, code, packed = _HEADER.unpack_from(data)
        group = IPV6.unpack(packed)
        if kind == QUERY:
            return _decode_query(data, code, group)
    except struct.error:
        raise DecodeError("truncated", f"an MLD message cut short at {len(data)} bytes") from None
    return OldReport(group) if kind == V1_REPORT else Leave(group)


def _encode_query(query: Query) -> bytes:
    delay, group = round(query.max_response * 1000), IPV6.pack(query.group)
    if query.version < 3:
        return _HEADER.pack(QUERY, min(delay, _MAX_V1_DELAY), group)
    code = igmp.to_code(delay, _MANTISSA_BITS)
    return _HEADER.pack(QUERY, code, group) + igmp.query_tail(query) + _pack(query.sources)


def _decode_query(data: bytes, code: int, group: Address) -> Query:
    """Decode a Query. Its length determines its version (RFC 3810 8.1)."""
    if len(data) == _HEADER.size:
        return Query(group, code / 1000, version=2)
    suppress, robustness, interval, count = igmp.read_query_tail(data, _HEADER.size)
    sources = _unpack(data, _HEADER.size + igmp.QUERY_TAIL_SIZE, count)
    seconds = igmp.from_code(code, _MANTISSA_BITS) / 1000
    return Query(group, seconds, sources, suppress, robustness, interval)


def _decode_report(data: bytes, count: int) -> Report:
    records, at = [], _REPORT.size
    for _ in range(count):
        kind, auxiliary_words, source_count, group = _RECORD.unpack_from(data, at)
        at += _RECORD.size
        records.append(Record(kind, IPV6.unpack(group), _unpack(data, at, source_count)))
        at += IPV6.size * source_count + 4 * auxiliary_words
    if at > len(data):
        raise struct.error
    return Report(tuple(records))


def _pack(addresses: tuple[Address, ...]) -> bytes:
    return b"".join(map(IPV6.pack, addresses))


def _unpack(data: bytes, at: int, count: int) -> tuple[Address, ...]:
    end = at + IPV6.size * count
    if end > len(data):
        raise struct.error
    return tuple(IPV6.unpack(data[i : i + IPV6.size]) for i in range(at, end, IPV6.size))
