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
MAX_ENTRIES = 200  # This many Joins, Prunes or PR-bits (up to 20 bytes each) fit into one UPDATE.

_HEADER = struct.Struct("!HBB")  # of a message or an attribute: length, type and a flag byte
_OPEN = struct.Struct("!BBHI")  # version, address family, hold time and identifier
_QOS = struct.Struct("!IQHH")  # request number, rate, holdtime and the count of addresses
_QOS_END = _HEADER.size + _QOS.size  # where the addresses of a reservation attribute begin
_MIN_BODY = {framing.OPEN: _OPEN.size, framing.UPDATE: _HEADER.size, framing.NOTIFICATION: 2}
# Attribute types, besides those in `AttributeType`. FWDR_PREF (forwarder preference) is ignored.
_GROUP, _SOURCE, _FWDR_PREF, _FIRST_OPTIONAL = 2, 3, 4, 128
_VERSION = 1
_IPV4 = 1  # the address family
_FAMILY_MASK = 0x1F  # the family is in the low five bits of its byte
_OPEN_BIT = 0x80  # in a NOTIFICATION's error code: the session stays open
_AUTHENTICATION = 1  # a type of optional parameter in an OPEN
_MAX_DEPTH = 6  # of nested attributes
# The ways to encode one address, as pairs of the encoding type and the mask field. It has no mask,
# a mask length of 32, or a mask of all ones.
_SINGLE_ADDRESS = ((0, 0), (1, BITS), (2, 2**BITS - 1))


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
    flag: int = 0  # the Poison-Reverse bit (PR-bit), or a Join-NACK's reason
    number: int = 0  # only a reservation has this field and the following ones
    rate: int = 0
    holdtime: int = 0
    # Router IDs. In a QoS Join, they are the routers that the request has passed (its trail). In a
    # QoS Confirm, they are the routers on the reserved path.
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
            code, stays_open = body[0] & ~_OPEN_BIT, body[0] & _OPEN_BIT
            return Notification(code, body[1], body[2:], fatal=not stays_open)
    return Keepalive()


def encode(message: Message) -> bytes:
    match message:
        case Open():
            return _with_header(
                framing.OPEN, 0, _OPEN.pack(_VERSION, _IPV4, message.hold_time, message.identifier)
            )
        case Update():
            return _with_header(framing.UPDATE, 0, b"".join(map(_write, message.entries)))
        case Notification(code, subcode, data, fatal):
            code_byte = code if fatal else code | _OPEN_BIT
            return _with_header(framing.NOTIFICATION, 0, bytes([code_byte, subcode]) + data)
    return _with_header(framing.KEEPALIVE, 0, b"")


def _with_header(kind: int, flag: int, content: bytes) -> bytes:
    """Put the header of a message or an attribute before its content."""
    return _HEADER.pack(_HEADER.size + len(content), kind, flag) + content


def _write(entry: Entry) -> bytes:
    """Encode an entry (5.4): JOIN ( GROUP ) for (*,G), or GROUP ( JOIN ( SOURCE ) ) for (S,G)."""
    if entry.source == ANY:
        return _with_header(
            entry.attribute, 0, _with_header(_GROUP, _IPV4, entry.group.to_bytes(4))
        )
    fields = b""
    if entry.attribute >= _FIRST_OPTIONAL:
        fields = _QOS.pack(entry.number, entry.rate, entry.holdtime, len(entry.addresses))
        fields += b"".join(address.to_bytes(4) for address in entry.addresses)
    inner = _with_header(
        entry.attribute, entry.flag, fields + _with_header(_SOURCE, _IPV4, entry.source.to_bytes(4))
    )
    return _with_header(_GROUP, _IPV4, entry.group.to_bytes(4) + inner)


def _read_open(body: bytes) -> Open:
    version, family, hold_time, identifier = _OPEN.unpack_from(body)
    if version != _VERSION:
        raise SessionError(f"version {version}", Code.OPEN, 1, b"\0\1")
    if family & _FAMILY_MASK != _IPV4:
        raise SessionError(f"address family {family & _FAMILY_MASK}", Code.OPEN, 0)
    if any(kind == _AUTHENTICATION for kind, _ in framing.options(body[_OPEN.size :])):
        raise SessionError("authentication, which is not implemented", Code.OPEN, 5)
    return Open(hold_time, identifier)


def _read(
    data: bytes, enclosing_types: tuple[int, ...], outer: Entry | None, group: Address
) -> Iterator[Entry]:
    """Read a list of attributes, and those that are nested in them.

    `outer` is the attribute that directly encloses the list, unless that is a GROUP or a SOURCE.
    The group and the source of `outer` are not filled in yet. `group` is the address of the
    enclosing GROUP, or ANY.
    """
    at = 0
    while at < len(data):
        size, kind, flag = _HEADER.unpack(data[at : at + 4].ljust(4, b"\0"))
        whole, at = data[at : at + size], at + size
        if size < _HEADER.size or size % 4 or at > len(data):
            raise SessionError(f"an attribute of {size} bytes", Code.UPDATE, 5, whole)
        nested, is_address = (*enclosing_types, kind), kind in (_GROUP, _SOURCE)
        if kind == _FWDR_PREF or (kind >= _FIRST_OPTIONAL and kind not in tuple(AttributeType)):
            continue
        if not is_address and kind not in tuple(AttributeType):
            raise SessionError(f"attribute type {kind}", Code.UPDATE, 2, whole, fatal=False)
        if kind == _GROUP:  # at the top, or in a JOIN or PRUNE, but never in another GROUP
            in_join_or_prune = outer is not None and outer.attribute <= AttributeType.PRUNE
            allowed = not group and (in_join_or_prune or not enclosing_types)
        elif kind == _SOURCE:  # in an attribute such as JOIN, which is in a GROUP
            allowed = outer is not None and bool(group)
        else:
            allowed = outer is None
        if not allowed or len(nested) > _MAX_DEPTH:
            raise SessionError(f"attribute {kind} within {enclosing_types}", Code.UPDATE, 1, whole)
        if is_address:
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
        pr_bit = entry.flag & 1 if entry.attribute is AttributeType.POISON_REVERSE else 0
        return entry._replace(flag=pr_bit), whole[_HEADER.size :]
    fields = whole[_HEADER.size : _QOS_END].ljust(_QOS.size, b"\0")
    number, rate, holdtime, count = _QOS.unpack(fields)
    end = _QOS_END + 4 * count
    if len(whole) < end or count > 255:  # the PIM message that it becomes has a one-byte count
        raise SessionError("a reservation that is cut off", Code.UPDATE, 5, whole)
    addresses = struct.unpack_from(f"!{count}I", whole, _QOS_END)
    entry = entry._replace(number=number, rate=rate, holdtime=holdtime, addresses=addresses)
    return entry, whole[end:]


def _read_address(whole: bytes, kind: int) -> tuple[Address, bytes]:
    """Read a GROUP or SOURCE attribute. Also return the bytes of its nested attributes."""
    encoding, family = whole[3] >> 5, whole[3] & _FAMILY_MASK
    end = 12 if encoding else 8  # the header, the address and perhaps a mask have four bytes each
    if family != _IPV4:
        raise SessionError(f"address family {family}", Code.UPDATE, 13, whole, fatal=False)
    if len(whole) < end:
        raise SessionError("an address that is cut off", Code.UPDATE, 5, whole)
    if (encoding, int.from_bytes(whole[8:end])) not in _SINGLE_ADDRESS:
        raise SessionError("a range in place of one address", Code.UPDATE, 11, whole, fatal=False)
    address = int.from_bytes(whole[4:8])
    if not (is_routable_group if kind == _GROUP else is_unicast)(address):
        raise SessionError("an invalid group or source", Code.UPDATE, 10, whole, fatal=False)
    return address, whole[end:]
