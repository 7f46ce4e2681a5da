"""Encodes and decodes PIM messages (RFC 7761 4.9, RFC 5059 4).

Decoding checks only the format. The router checks whether the addresses in a message make sense.
Reserved bits, and bytes after the end of a message, are ignored.

Each `_write_*` function returns the bytes after the 4-byte PIM header. Each `_read_*` function for
a message gets the whole message, so its offsets include that header. The addresses in a message
are of the same family as its packet.
"""

import struct
from collections.abc import Callable
from typing import Any

from pimd.wire import checksum, ip
from pimd.wire.address import ANY, IPV4, IPV6, Address, Family, family_of
from pimd.wire.errors import DecodeError
from pimd.wire.pim import encoded
from pimd.wire.pim.encoded import RPT, SPARSE, WILDCARD, Encoding
from pimd.wire.pim.extension import ExtensionMessage
from pimd.wire.pim.messages import (
    PROTOCOL,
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


def encode(message: Message, source: Address = ANY, destination: Address = ANY) -> bytes:
    """Return the bytes of a message, with its PIM header and checksum.

    An IPv6 message needs the addresses of its packet, because the checksum covers them.
    """
    family = family_of(destination)
    if isinstance(message, Unknown):
        kind, flags, body = message.type, message.flags, message.body
    elif isinstance(message, ExtensionMessage):
        kind, flags = message.type, message.code
        body = message.body() if family is IPV4 else message.body(family)
    else:
        kind, write = _WRITERS[type(message)]
        flags = _NO_FORWARD if isinstance(message, Bootstrap) and message.no_forward else 0
        body = write(message, encoded.of(family))
    data = bytes((_VERSION << 4 | kind, flags, 0, 0)) + body
    covered = data[:_REGISTER_HEADER_SIZE] if kind == _REGISTER else data
    pseudo = _pseudo_header(covered, source, destination)
    return checksum.fill(covered, _CHECKSUM_OFFSET, pseudo) + data[len(covered) :]


def decode(data: bytes, source: Address = ANY, destination: Address = ANY) -> Message:
    """Decode the PIM message that is the payload of an IP packet. Raises DecodeError.

    An IPv6 message needs the addresses of its packet.
    """
    if len(data) < HEADER_SIZE:
        raise DecodeError("truncated", f"{len(data)} bytes are too few for a PIM header")
    version, kind = divmod(data[0], 16)
    if version != _VERSION:
        raise DecodeError("bad-version", f"PIM version {version}")
    # A Register's checksum should cover only its first 8 bytes. Some routers compute it over the
    # whole message, and that is accepted too (RFC 7761 4.9.3).
    if not (
        (kind == _REGISTER and _is_valid(data[:_REGISTER_HEADER_SIZE], source, destination))
        or _is_valid(data, source, destination)
    ):
        raise DecodeError("bad-checksum", "wrong PIM checksum")
    read, family = _READERS.get(kind), family_of(destination)
    if read is None:
        return Unknown(kind, data[1], data[HEADER_SIZE:], family)
    try:
        return read(data, encoded.of(family))
    except struct.error:
        detail = f"a PIM message of type {kind} cut short at {len(data)} bytes"
        raise DecodeError("truncated", detail) from None


def _pseudo_header(covered: bytes, source: Address, destination: Address) -> int:
    """Return the pseudo-header's part of a checksum. Only IPv6 has one (RFC 7761 4.9)."""
    if family_of(destination) is IPV4:
        return 0
    return checksum.pseudo_header(source, destination, PROTOCOL, len(covered))


def _is_valid(covered: bytes, source: Address, destination: Address) -> bool:
    return checksum.valid(covered, _pseudo_header(covered, source, destination))


def _write_hello(hello: Hello, encoding: Encoding) -> bytes:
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
        options.append((_ADDRESS_LIST, b"".join(map(encoding.unicast, hello.addresses))))
    options += hello.options
    return b"".join(_TWO_UINT16.pack(kind, len(value)) + value for kind, value in options)


def _lan_prune_delay_bits(delay: LanPruneDelay) -> int:
    """Pack the T bit, 15 bits of Propagation_Delay and 16 bits of Override_Interval."""
    return delay.tracking << 31 | delay.propagation_delay_ms << 16 | delay.override_interval_ms


def _read_hello(data: bytes, encoding: Encoding) -> Hello:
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
            addresses += _read_address_list(value, encoding)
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


def _read_address_list(value: bytes, encoding: Encoding) -> list[Address]:
    """Return the addresses of an Address List option that are of the packet's family.

    Dual-stack routers also list addresses of the other family. Those are skipped, so that the Hello
    is still accepted.
    """
    addresses, at = [], 0
    while at < len(value):
        code, address = encoding.unicast_format.unpack_from(value, at)
        if code not in encoded.ADDRESS_SIZES:
            break  # the address has an unknown family, so its length is unknown
        if code == encoding.code:
            addresses.append(address)
        at += encoded.UNICAST_HEADER_SIZE + encoded.ADDRESS_SIZES[code]
    return addresses


def _write_register(message: Register, encoding: Encoding) -> bytes:
    return bytes((_BORDER * message.border | _NULL * message.null, 0, 0, 0)) + message.packet


def _read_register(data: bytes, encoding: Encoding) -> Register:
    packet = data[_REGISTER_HEADER_SIZE:]
    if len(packet) < encoding.family.header_size:
        raise DecodeError("truncated", "a Register with no IP header inside")
    if ip.family(packet) is not encoding.family:
        raise DecodeError("bad-version", f"IP version {packet[0] >> 4} inside a Register")
    null, border = bool(data[4] & _NULL), bool(data[4] & _BORDER)
    if null:
        if not _is_valid_dummy_header(packet, encoding.family):
            raise DecodeError("bad-checksum", "wrong IP header checksum inside a Null-Register")
        return Register(packet, null, border)
    try:
        return Register(packet[: ip.validate(packet).length], null, border)
    except DecodeError as error:
        raise DecodeError(error.reason, f"{error} inside a Register") from None


def _is_valid_dummy_header(packet: bytes, family: Family) -> bool:
    """Check the checksum inside a Null-Register, if it has one (RFC 7761 4.9.3).

    In IPv4 that is the IP header's checksum. In IPv6 it is in a PIM header after the IP header.
    """
    if family is IPV6:
        pim_header = packet[family.header_size :][:HEADER_SIZE]
        return len(pim_header) < HEADER_SIZE or _is_valid(pim_header, *ip.addresses(packet))
    header_size = max(ip.HEADER_SIZE, (packet[0] & 0x0F) * 4)
    has_checksum = any(packet[10:12])
    return not has_checksum or checksum.valid(packet[:header_size])


def _write_register_stop(message: RegisterStop, encoding: Encoding) -> bytes:
    return encoding.group(message.group) + encoding.unicast(message.source)


def _read_register_stop(data: bytes, encoding: Encoding) -> RegisterStop:
    return RegisterStop(*_read_group_and_source(data, encoding))


def _read_group_and_source(data: bytes, encoding: Encoding) -> tuple[Address, Address]:
    """Decode the two addresses with which a Register-Stop and an Assert begin."""
    group = encoding.read_group(data, HEADER_SIZE)
    return group, encoding.read_unicast(data, HEADER_SIZE + encoding.masked_size)


def _write_join_prune(message: JoinPrune, encoding: Encoding) -> bytes:
    pack, code, bits = encoding.masked_format.pack, encoding.code, encoding.bits
    parts = [
        encoding.unicast(message.upstream),
        _JOIN_PRUNE.pack(len(message.groups), message.holdtime),
    ]
    for entry in message.groups:
        parts += encoding.group(entry.group), _TWO_UINT16.pack(len(entry.joins), len(entry.prunes))
        for source in entry.joins + entry.prunes:
            flags = SPARSE | WILDCARD * source.wildcard | RPT * source.rpt
            parts.append(pack(code, flags, bits, source.address))
    return b"".join(parts)


def _read_join_prune(data: bytes, encoding: Encoding) -> JoinPrune:
    """Decode a Join/Prune, and skip the entries that sparse mode cannot use.

    These are skipped:

    - An address of the other family (RFC 7761 4.9.5).
    - A group set for a group of Bidirectional PIM, or for a range of groups (4.9.5.1). Older
      routers use a range for (*,*,RP) Joins.
    - An entry with the wildcard (WC) bit but without the RPT bit (4.9.1).
    """
    upstream, at = encoding.read_unicast(data, HEADER_SIZE), HEADER_SIZE + encoding.unicast_size
    count, holdtime = _JOIN_PRUNE.unpack_from(data, at)
    groups, skipped, at = [], 0, at + _JOIN_PRUNE.size
    for _ in range(count):
        code, flags, length, group = encoding.masked_format.unpack_from(data, at)
        at += encoding.masked_size if code == encoding.code else _masked_size(code)
        usable = code == encoding.code and length == encoding.bits and not flags & encoded.BIDIR
        join_count, prune_count = _TWO_UINT16.unpack_from(data, at)
        joins, at = _read_sources(data, at + _TWO_UINT16.size, join_count, encoding)
        prunes, at = _read_sources(data, at, prune_count, encoding)
        skipped += join_count + prune_count
        if usable:
            skipped -= len(joins) + len(prunes)
            groups.append(GroupSet(group, joins, prunes))
    if at > len(data):
        raise DecodeError("truncated", "a Join/Prune that ends inside an address")
    return JoinPrune(upstream, holdtime, tuple(groups), skipped)


def _read_sources(
    data: bytes, at: int, count: int, encoding: Encoding
) -> tuple[tuple[Source, ...], int]:
    """Decode `count` sources at the offset `at`. Return the usable ones, and the next offset."""
    sources = []
    for _ in range(count):
        code, flags, length, address = encoding.masked_format.unpack_from(data, at)
        if code != encoding.code:
            at += _masked_size(code)
            continue
        at += encoding.masked_size
        if length != encoding.bits:  # RFC 7761 4.9.1: the whole message is ignored
            raise DecodeError("bad-mask", f"the source {encoding.family.format(address)}/{length}")
        if flags & (WILDCARD | RPT) != WILDCARD:
            sources.append(Source(address, flags & WILDCARD != 0, flags & RPT != 0))
    return tuple(sources), at


def _masked_size(code: int) -> int:
    """Return the size of an encoded group or source of any family. Raises DecodeError."""
    if code not in encoded.ADDRESS_SIZES:
        raise encoded.unsupported_family(code)
    return encoded.MASKED_HEADER_SIZE + encoded.ADDRESS_SIZES[code]


def _write_assert(message: Assert, encoding: Encoding) -> bytes:
    # The RPT bit is the top bit of the word that holds the preference.
    metrics = _TWO_UINT32.pack(message.rpt << 31 | message.preference, message.metric)
    return encoding.group(message.group) + encoding.unicast(message.source) + metrics


def _read_assert(data: bytes, encoding: Encoding) -> Assert:
    group, source = _read_group_and_source(data, encoding)
    at = HEADER_SIZE + encoding.masked_size + encoding.unicast_size
    preference, metric = _TWO_UINT32.unpack_from(data, at)
    return Assert(group, source, bool(preference >> 31), preference & 0x7FFFFFFF, metric)


def _write_bootstrap(message: Bootstrap, encoding: Encoding) -> bytes:
    parts = [
        _BOOTSTRAP.pack(message.tag, message.hash_mask_length, message.priority),
        encoding.unicast(message.bsr),
    ]
    for entry in message.groups:
        parts += encoding.group_range(entry.range), _RP_COUNTS.pack(entry.rp_count, len(entry.rps))
        for rp in entry.rps:
            parts += encoding.unicast(rp.address), _RP.pack(rp.holdtime, rp.priority)
    return b"".join(parts)


def _read_bootstrap(data: bytes, encoding: Encoding) -> Bootstrap:
    tag, mask_length, priority = _BOOTSTRAP.unpack_from(data, HEADER_SIZE)
    at = HEADER_SIZE + _BOOTSTRAP.size
    bsr = encoding.read_unicast(data, at)
    if mask_length > encoding.bits:
        raise DecodeError("bad-mask", f"a hash mask of {mask_length} bits")
    groups, at = [], at + encoding.unicast_size
    while at < len(data):
        group_range = encoding.read_range(data, at)
        total, in_fragment = _RP_COUNTS.unpack_from(data, at + encoding.masked_size)
        if in_fragment > total:
            raise DecodeError(
                "bad-length", f"{in_fragment} of {total} RPs for {group_range.prefix}"
            )
        at += encoding.masked_size + _RP_COUNTS.size
        rps = []
        for _ in range(in_fragment):
            address = encoding.read_unicast(data, at)
            rps.append(BootstrapRp(address, *_RP.unpack_from(data, at + encoding.unicast_size)))
            at += encoding.unicast_size + _RP.size
        groups.append(BootstrapGroup(group_range, total, tuple(rps)))
    return Bootstrap(bsr, priority, mask_length, tag, tuple(groups), bool(data[1] & _NO_FORWARD))


def _write_candidate_rp(message: CandidateRp, encoding: Encoding) -> bytes:
    return (
        _CANDIDATE_RP.pack(len(message.groups), message.priority, message.holdtime)
        + encoding.unicast(message.address)
        + b"".join(map(encoding.group_range, message.groups))
    )


def _read_candidate_rp(data: bytes, encoding: Encoding) -> CandidateRp:
    count, priority, holdtime = _CANDIDATE_RP.unpack_from(data, HEADER_SIZE)
    at = HEADER_SIZE + _CANDIDATE_RP.size
    address = encoding.read_unicast(data, at)
    at += encoding.unicast_size
    groups = tuple(encoding.read_range(data, at + i * encoding.masked_size) for i in range(count))
    return CandidateRp(address, priority, holdtime, groups)


_Decoder = Callable[[bytes, Encoding], Message]
_Encoder = Callable[[Any, Encoding], bytes]
# For each standard message: its PIM type, its class, its decoder and its encoder.
_TYPES: list[tuple[int, type[Message], _Decoder, _Encoder]] = [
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
