"""Encodes and decodes the messages of BGMP (RFC 3913 section 5).

pimd adds three optional attributes for reservations, which docs/protocol.md shows. The nested
attributes of an UPDATE are read into a flat list, in their order.

The number after the error code in each `SessionError` is a subcode from section 5.6 of the RFC.
"""

import struct
from collections.abc import Iterator
from enum import IntEnum
from typing import NamedTuple

from pimd.extensions.interdomain import framing
from pimd.extensions.interdomain.framing import (
    Code,
    Keepalive,
    Message,
    Notification,
    Open,
    SessionError,
)
from pimd.wire.address import ANY, BITS, Address, is_routable_group, is_unicast

NAME = "bgmp"
PORT = 264
MAX_ENTRIES = 200  # in one UPDATE, if none is a reservation

_HEADER = struct.Struct("!HBB")  # of a message, and of an attribute
_OPEN = struct.Struct("!BBHI")
_QOS = struct.Struct("!IQHH")
_MIN_BODY = {framing.OPEN: _OPEN.size, framing.UPDATE: _HEADER.size, framing.NOTIFICATION: 2}
_GROUP, _SOURCE, _FWDR_PREF, _FIRST_OPTIONAL = 2, 3, 4, 128
_IPV4, _OPEN_BIT = 1, 0x80
_MAX_DEPTH = 6


class AttributeType(IntEnum):
    """The types of attribute that say something about a group or a source."""

    JOIN = 0
    PRUNE = 1
    POISON_REVERSE = 5
    QOS_JOIN = 128
    QOS_CONFIRM = 129
    JOIN_NACK = 130


class Entry(NamedTuple):
    """One attribute of an UPDATE, with the group and the source that it applies to."""

    attribute: AttributeType
    group: Address
    source: Address = ANY
    flag: int = 0  # the PR-bit, or a Join-NACK's reason
    number: int = 0  # only a reservation has this field and the following ones
    rate: int = 0
    holdtime: int = 0
    addresses: tuple[Address, ...] = ()


class Update(Message, frozen=True):
    """An UPDATE message (section 5.3)."""

    name = "update"

    entries: tuple[Entry, ...]


def length(stream: bytes | bytearray) -> int | None:
    """The length of the stream's first message, or None until its header has arrived."""
    if len(stream) < _HEADER.size:
        return None
    size, kind, _ = _HEADER.unpack_from(stream)
    framing.check_length(size, kind, _HEADER.size, _MIN_BODY)
    return int(size)


def decode(data: bytes) -> Message:
    """Read one whole message, as `length` has measured it."""
    body = data[_HEADER.size :]
    match data[2]:
        case framing.OPEN:
            return _read_open(body)
        case framing.UPDATE:
            return Update(tuple(_read(body, (), None, ANY)))
        case framing.NOTIFICATION:
            return Notification(body[0] & ~_OPEN_BIT, body[1], body[2:], not body[0] & _OPEN_BIT)
    return Keepalive()


def encode(message: Message) -> bytes:
    match message:
        case Open():
            return _wrap(
                framing.OPEN, 0, _OPEN.pack(1, _IPV4, message.hold_time, message.identifier)
            )
        case Update():
            return _wrap(framing.UPDATE, 0, b"".join(map(_write, message.entries)))
        case Notification(code, subcode, data, fatal):
            return _wrap(
                framing.NOTIFICATION, 0, bytes([code | _OPEN_BIT * (not fatal), subcode]) + data
            )
    return _wrap(framing.KEEPALIVE, 0, b"")


def _wrap(kind: int, flag: int, content: bytes) -> bytes:
    """Put the header of a message or an attribute before its content."""
    return _HEADER.pack(_HEADER.size + len(content), kind, flag) + content


def _write(entry: Entry) -> bytes:
    """Encode an entry (5.4): JOIN ( GROUP ) for (*,G), or GROUP ( JOIN ( SOURCE ) ) for (S,G)."""
    if entry.source == ANY:
        return _wrap(entry.attribute, 0, _wrap(_GROUP, _IPV4, entry.group.to_bytes(4)))
    fields = b""
    if entry.attribute >= _FIRST_OPTIONAL:
        fields = _QOS.pack(entry.number, entry.rate, entry.holdtime, len(entry.addresses))
        fields += b"".join(address.to_bytes(4) for address in entry.addresses)
    inner = _wrap(
        entry.attribute, entry.flag, fields + _wrap(_SOURCE, _IPV4, entry.source.to_bytes(4))
    )
    return _wrap(_GROUP, _IPV4, entry.group.to_bytes(4) + inner)


def _read_open(body: bytes) -> Open:
    version, family, hold_time, identifier = _OPEN.unpack_from(body)
    if version != 1:
        raise SessionError(f"version {version}", Code.OPEN, 1, b"\0\1")
    if family & 31 != _IPV4:
        raise SessionError(f"address family {family & 31}", Code.OPEN, 0)
    if any(kind == 1 for kind, _ in framing.options(body[_OPEN.size :])):
        raise SessionError("authentication, which is not implemented", Code.OPEN, 5)
    return Open(hold_time, identifier)


def _read(
    data: bytes, within: tuple[int, ...], outer: Entry | None, group: Address
) -> Iterator[Entry]:
    """Read a list of attributes. `outer` is the enclosing one, if it applies to these."""
    at = 0
    while at < len(data):
        size, kind, flag = _HEADER.unpack(data[at : at + 4].ljust(4, b"\0"))
        whole, at = data[at : at + size], at + size
        if size < _HEADER.size or size % 4 or at > len(data):
            raise SessionError(f"an attribute of {size} bytes", Code.UPDATE, 5, whole)
        nested, named = (*within, kind), kind in (_GROUP, _SOURCE)
        if kind == _FWDR_PREF or (kind >= _FIRST_OPTIONAL and kind not in tuple(AttributeType)):
            continue
        if not named and kind not in tuple(AttributeType):
            raise SessionError(f"attribute type {kind}", Code.UPDATE, 2, whole, fatal=False)
        misplaced = {
            _GROUP: (outer is None and bool(within))
            or bool(group)
            or bool(outer and outer.attribute > AttributeType.PRUNE),
            _SOURCE: outer is None or not group,
        }.get(kind, outer is not None)
        if misplaced or len(nested) > _MAX_DEPTH:
            raise SessionError(f"attribute {kind} within {within}", Code.UPDATE, 1, whole)
        if named:
            address, rest = _read_address(whole, kind)
            if outer:
                yield outer._replace(group=group or address, source=address if group else ANY)
            yield from _read(rest, nested, None, group or address)
        else:
            entry, rest = _read_attribute(whole, Entry(AttributeType(kind), ANY, flag=flag))
            yield from _read(rest, nested, entry, group)


def _read_attribute(whole: bytes, entry: Entry) -> tuple[Entry, bytes]:
    """Read an attribute's own fields. Also return the bytes of its nested attributes."""
    if entry.attribute < _FIRST_OPTIONAL:
        return entry._replace(
            flag=entry.flag & (entry.attribute is AttributeType.POISON_REVERSE)
        ), whole[4:]
    number, rate, holdtime, count = _QOS.unpack(whole[4:20].ljust(_QOS.size, b"\0"))
    if len(whole) < 20 + 4 * count or count > 255:
        raise SessionError("a reservation that is cut off", Code.UPDATE, 5, whole)
    listed = struct.unpack_from(f"!{count}I", whole, 20)
    return entry._replace(number=number, rate=rate, holdtime=holdtime, addresses=listed), whole[
        20 + 4 * count :
    ]


def _read_address(whole: bytes, kind: int) -> tuple[Address, bytes]:
    """Read a GROUP or SOURCE attribute. Also return the bytes of its nested attributes."""
    encoding, family = divmod(whole[3], 32)
    end = 12 if encoding else 8
    if family != _IPV4:
        raise SessionError(f"address family {family}", Code.UPDATE, 13, whole, fatal=False)
    if len(whole) < end:
        raise SessionError("an address that is cut off", Code.UPDATE, 5, whole)
    if (encoding, int.from_bytes(whole[8:end])) not in ((0, 0), (1, BITS), (2, 2**BITS - 1)):
        raise SessionError("a range in place of one address", Code.UPDATE, 11, whole, fatal=False)
    address = int.from_bytes(whole[4:8])
    if not (is_routable_group if kind == _GROUP else is_unicast)(address):
        raise SessionError("an invalid group or source", Code.UPDATE, 10, whole, fatal=False)
    return address, whole[end:]
