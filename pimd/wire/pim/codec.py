"""Encodes and decodes PIM messages (RFC 7761 4.9, RFC 5059 4).

Decoding checks only the format. The router checks whether the addresses in a message make sense.
Reserved bits, and bytes after the end of a message, are ignored.

Each `_write_*` function returns the bytes after the 4-byte PIM header. Each `_read_*` function for
a message gets the whole message, so its offsets include that header. An encoded unicast address
has 6 bytes, and an encoded group or source address has 8.
"""

import struct
from collections.abc import Callable
from typing import Any

from pimd.wire import checksum, ip
from pimd.wire.address import BITS, Address, format_address
from pimd.wire.errors import DecodeError
from pimd.wire.pim import encoded
from pimd.wire.pim.encoded import IPV4, IPV6, IPV6_EXTRA, MASKED, RPT, SPARSE, UNICAST, WILDCARD
from pimd.wire.pim.extension import ExtensionMessage
from pimd.wire.pim.messages import (
    Assert,
    Bootstrap,
    BootstrapGroup,
    BootstrapRp,
    CandidateRp,
    GroupSet,
    Hello,
    JoinPrune,
    LanPruneDelay,
    Message,
    Register,
    RegisterStop,
    Source,
    Unknown,
)

HEADER_SIZE = 4

_VERSION = 2
_CHECKSUM_OFFSET = 2
_REGISTER = 1  # the PIM type of a Register
_REGISTER_HEADER_SIZE = 8  # the PIM header and the flags, before the encapsulated packet
_BORDER, _NULL = 0x80, 0x40  # the B and N bits of a Register
_NO_FORWARD = 0x80  # the N bit of a Bootstrap message
# The types of Hello options, and the size in bytes of each option that has a fixed size.
_HOLDTIME, _LAN_PRUNE_DELAY, _DR_PRIORITY, _GENERATION_ID, _ADDRESS_LIST = 1, 2, 19, 20, 24
_OPTION_SIZES = {_HOLDTIME: 2, _LAN_PRUNE_DELAY: 4, _DR_PRIORITY: 4, _GENERATION_ID: 4}

_TWO_UINT16 = struct.Struct("!HH")
_TWO_UINT32 = struct.Struct("!II")
_JOIN_PRUNE = struct.Struct("!xBH")  # number of groups, holdtime
_BOOTSTRAP = struct.Struct("!HBB")  # tag, hash mask length, priority
_RP_COUNTS = struct.Struct("!BBxx")  # RPs of a group range: in all fragments, and in this one
_RP = struct.Struct("!HBx")  # holdtime, priority
_CANDIDATE_RP = struct.Struct("!BBH")  # number of group ranges, priority, holdtime


def encode(message: Message) -> bytes:
    """Return the bytes of a message, with its PIM header and checksum."""
    if isinstance(message, Unknown):
        kind, flags, body = message.type, message.flags, message.body
    elif isinstance(message, ExtensionMessage):
        kind, flags, body = message.type, message.code, message.body()
    else:
        kind, write = _WRITERS[type(message)]
        flags = _NO_FORWARD if isinstance(message, Bootstrap) and message.no_forward else 0
        body = write(message)
    data = bytes((_VERSION << 4 | kind, flags, 0, 0)) + body
    if kind == _REGISTER:
        return (
            checksum.fill(data[:_REGISTER_HEADER_SIZE], _CHECKSUM_OFFSET)
            + data[_REGISTER_HEADER_SIZE:]
        )
    return checksum.fill(data, _CHECKSUM_OFFSET)


def decode(data: bytes) -> Message:
    """Decode the PIM message that is the payload of an IP packet. Raises DecodeError."""
    if len(data) < HEADER_SIZE:
        raise DecodeError("truncated", f"{len(data)} bytes are too few for a PIM header")
    version, kind = divmod(data[0], 16)
    if version != _VERSION:
        raise DecodeError("bad-version", f"PIM version {version}")
    # A Register's checksum should cover only its first 8 bytes. Some routers compute it over the
    # whole message, and that is accepted too (RFC 7761 4.9.3).
    header_checksum_valid = kind == _REGISTER and checksum.valid(data[:_REGISTER_HEADER_SIZE])
    if not (header_checksum_valid or checksum.valid(data)):
        raise DecodeError("bad-checksum", "wrong PIM checksum")
    read = _READERS.get(kind)
    if read is None:
        return Unknown(kind, data[1], data[HEADER_SIZE:])
    try:
        return read(data)
    except struct.error:
        detail = f"a PIM message of type {kind} cut short at {len(data)} bytes"
        raise DecodeError("truncated", detail) from None


def _write_hello(hello: Hello) -> bytes:
    delay = hello.lan_prune_delay
    numbers = {
        _HOLDTIME: hello.holdtime,
        _LAN_PRUNE_DELAY: None if delay is None else _lan_prune_delay_bits(delay),
        _DR_PRIORITY: hello.dr_priority,
        _GENERATION_ID: hello.generation_id,
    }
    options = [
        (kind, number.to_bytes(_OPTION_SIZES[kind]))
        for kind, number in numbers.items()
        if number is not None
    ]
    if hello.addresses:
        options.append((_ADDRESS_LIST, b"".join(map(encoded.unicast, hello.addresses))))
    options += hello.options
    return b"".join(_TWO_UINT16.pack(kind, len(value)) + value for kind, value in options)


def _lan_prune_delay_bits(delay: LanPruneDelay) -> int:
    """Pack the T bit, 15 bits of Propagation_Delay and 16 bits of Override_Interval."""
    return delay.tracking << 31 | delay.propagation_delay_ms << 16 | delay.override_interval_ms


def _read_hello(data: bytes) -> Hello:
    numbers: dict[int, int] = {}
    addresses: list[Address] = []
    others = []
    at = HEADER_SIZE
    while at < len(data):
        kind, size = _TWO_UINT16.unpack_from(data, at)
        at += _TWO_UINT16.size + size
        if at > len(data):
            raise DecodeError("truncated", f"Hello option {kind} runs past the message's end")
        value = data[at - size : at]
        if kind == _ADDRESS_LIST:
            addresses += _read_address_list(value)
        elif kind not in _OPTION_SIZES:
            others.append((kind, value))
        elif size == _OPTION_SIZES[kind]:
            numbers[kind] = int.from_bytes(value)
        else:
            raise DecodeError("bad-length", f"Hello option {kind} with {size} bytes")
    delay = None
    if (bits := numbers.get(_LAN_PRUNE_DELAY)) is not None:
        delay = LanPruneDelay(bool(bits >> 31), bits >> 16 & 0x7FFF, bits & 0xFFFF)
    return Hello(
        numbers.get(_HOLDTIME),
        delay,
        numbers.get(_DR_PRIORITY),
        numbers.get(_GENERATION_ID),
        tuple(addresses),
        tuple(others),
    )


def _read_address_list(value: bytes) -> list[Address]:
    """Return the IPv4 addresses of an Address List option.

    Dual-stack routers also list IPv6 addresses. Those are skipped, so that the Hello is still
    accepted.
    """
    addresses, at = [], 0
    while at < len(value):
        family, address = UNICAST.unpack_from(value, at)
        if family == IPV4:
            addresses.append(address)
        elif family == IPV6:
            at += IPV6_EXTRA
        else:
            break  # the address has an unknown family, so its length is unknown
        at += UNICAST.size
    return addresses


def _write_register(message: Register) -> bytes:
    return bytes((_BORDER * message.border | _NULL * message.null, 0, 0, 0)) + message.packet


def _read_register(data: bytes) -> Register:
    packet = data[_REGISTER_HEADER_SIZE:]
    if len(packet) < ip.HEADER_SIZE:
        raise DecodeError("truncated", "a Register with no IP header inside")
    null, border = bool(data[4] & _NULL), bool(data[4] & _BORDER)
    if null:
        # A Null-Register has a dummy IP header. Only its checksum is checked, and only if that is
        # not zero (RFC 7761 4.9.3).
        header_size = max(ip.HEADER_SIZE, (packet[0] & 0x0F) * 4)
        has_checksum = any(packet[10:12])
        if has_checksum and not checksum.valid(packet[:header_size]):
            raise DecodeError("bad-checksum", "wrong IP header checksum inside a Null-Register")
        return Register(packet, null, border)
    try:
        return Register(packet[: ip.validate(packet).length], null, border)
    except DecodeError as error:
        raise DecodeError(error.reason, f"{error} inside a Register") from None


def _write_register_stop(message: RegisterStop) -> bytes:
    return encoded.group(message.group) + encoded.unicast(message.source)


def _read_register_stop(data: bytes) -> RegisterStop:
    return RegisterStop(encoded.read_group(data, 4), encoded.read_unicast(data, 12))


def _write_join_prune(message: JoinPrune) -> bytes:
    parts = [
        encoded.unicast(message.upstream),
        _JOIN_PRUNE.pack(len(message.groups), message.holdtime),
    ]
    for entry in message.groups:
        parts += encoded.group(entry.group), _TWO_UINT16.pack(len(entry.joins), len(entry.prunes))
        for source in entry.joins + entry.prunes:
            flags = SPARSE | WILDCARD * source.wildcard | RPT * source.rpt
            parts.append(MASKED.pack(IPV4, flags, BITS, source.address))
    return b"".join(parts)


def _read_join_prune(data: bytes) -> JoinPrune:
    """Decode a Join/Prune, and skip the entries that IPv4 sparse mode cannot use.

    These are skipped:

    - An IPv6 address (RFC 7761 4.9.5).
    - A group set for a group of Bidirectional PIM, or for a range of groups (4.9.5.1). Older
      routers use a range for (*,*,RP) Joins.
    - An entry with the wildcard (WC) bit but without the RPT bit (4.9.1).
    """
    upstream = encoded.read_unicast(data, 4)
    count, holdtime = _JOIN_PRUNE.unpack_from(data, 10)
    groups, skipped, at = [], 0, 14
    for _ in range(count):
        family, flags, length, group = MASKED.unpack_from(data, at)
        at += MASKED.size if family == IPV4 else _ipv6_size(family)
        usable = family == IPV4 and length == BITS and not flags & encoded.BIDIR
        join_count, prune_count = _TWO_UINT16.unpack_from(data, at)
        joins, at = _read_sources(data, at + _TWO_UINT16.size, join_count)
        prunes, at = _read_sources(data, at, prune_count)
        skipped += join_count + prune_count
        if usable:
            skipped -= len(joins) + len(prunes)
            groups.append(GroupSet(group, joins, prunes))
    if at > len(data):
        raise DecodeError("truncated", "a Join/Prune that ends inside an address")
    return JoinPrune(upstream, holdtime, tuple(groups), skipped)


def _read_sources(data: bytes, at: int, count: int) -> tuple[tuple[Source, ...], int]:
    """Decode `count` sources at the offset `at`. Return the usable ones, and the next offset."""
    sources = []
    for _ in range(count):
        family, flags, length, address = MASKED.unpack_from(data, at)
        if family != IPV4:
            at += _ipv6_size(family)
            continue
        at += MASKED.size
        if length != BITS:  # RFC 7761 4.9.1: the whole message is ignored
            raise DecodeError("bad-mask", f"the source {format_address(address)}/{length}")
        if flags & (WILDCARD | RPT) != WILDCARD:
            sources.append(Source(address, flags & WILDCARD != 0, flags & RPT != 0))
    return tuple(sources), at


def _ipv6_size(family: int) -> int:
    """Return the size of an encoded IPv6 group or source. Raises DecodeError if not IPv6."""
    if family != IPV6:
        raise encoded.unsupported_family(family)
    return MASKED.size + IPV6_EXTRA


def _write_assert(message: Assert) -> bytes:
    # The RPT bit is the top bit of the word that holds the preference.
    metrics = _TWO_UINT32.pack(message.rpt << 31 | message.preference, message.metric)
    return encoded.group(message.group) + encoded.unicast(message.source) + metrics


def _read_assert(data: bytes) -> Assert:
    group, source = encoded.read_group(data, 4), encoded.read_unicast(data, 12)
    preference, metric = _TWO_UINT32.unpack_from(data, 18)
    return Assert(group, source, bool(preference >> 31), preference & 0x7FFFFFFF, metric)


def _write_bootstrap(message: Bootstrap) -> bytes:
    parts = [
        _BOOTSTRAP.pack(message.tag, message.hash_mask_length, message.priority),
        encoded.unicast(message.bsr),
    ]
    for entry in message.groups:
        parts += encoded.group_range(entry.range), _RP_COUNTS.pack(entry.rp_count, len(entry.rps))
        for rp in entry.rps:
            parts += encoded.unicast(rp.address), _RP.pack(rp.holdtime, rp.priority)
    return b"".join(parts)


def _read_bootstrap(data: bytes) -> Bootstrap:
    tag, mask_length, priority = _BOOTSTRAP.unpack_from(data, 4)
    bsr = encoded.read_unicast(data, 8)
    if mask_length > BITS:
        raise DecodeError("bad-mask", f"a hash mask of {mask_length} bits")
    groups, at = [], 14
    while at < len(data):
        group_range = encoded.read_range(data, at)
        total, in_fragment = _RP_COUNTS.unpack_from(data, at + MASKED.size)
        if in_fragment > total:
            raise DecodeError(
                "bad-length", f"{in_fragment} of {total} RPs for {group_range.prefix}"
            )
        at += MASKED.size + _RP_COUNTS.size
        rps = []
        for _ in range(in_fragment):
            address = encoded.read_unicast(data, at)
            rps.append(BootstrapRp(address, *_RP.unpack_from(data, at + UNICAST.size)))
            at += UNICAST.size + _RP.size
        groups.append(BootstrapGroup(group_range, total, tuple(rps)))
    return Bootstrap(bsr, priority, mask_length, tag, tuple(groups), bool(data[1] & _NO_FORWARD))


def _write_candidate_rp(message: CandidateRp) -> bytes:
    return (
        _CANDIDATE_RP.pack(len(message.groups), message.priority, message.holdtime)
        + encoded.unicast(message.address)
        + b"".join(map(encoded.group_range, message.groups))
    )


def _read_candidate_rp(data: bytes) -> CandidateRp:
    count, priority, holdtime = _CANDIDATE_RP.unpack_from(data, 4)
    address = encoded.read_unicast(data, 8)
    groups = tuple(encoded.read_range(data, 14 + i * MASKED.size) for i in range(count))
    return CandidateRp(address, priority, holdtime, groups)


# For each standard message: its PIM type, its class, its decoder and its encoder.
_TYPES: list[tuple[int, type[Message], Callable[[bytes], Message], Callable[[Any], bytes]]] = [
    (0, Hello, _read_hello, _write_hello),
    (_REGISTER, Register, _read_register, _write_register),
    (2, RegisterStop, _read_register_stop, _write_register_stop),
    (3, JoinPrune, _read_join_prune, _write_join_prune),
    (4, Bootstrap, _read_bootstrap, _write_bootstrap),
    (5, Assert, _read_assert, _write_assert),
    (8, CandidateRp, _read_candidate_rp, _write_candidate_rp),
]
_READERS = {number: read for number, _, read, _ in _TYPES}
_WRITERS = {kind: (number, write) for number, kind, _, write in _TYPES}
