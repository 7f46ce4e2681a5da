"""Encodes and decodes the messages of BGP-4 (RFC 4271 section 4).

It includes multicast routes (RFC 4760) and four-octet AS numbers (RFC 6793).

The number after the error code in each `SessionError` is a subcode from RFC 4271 4.5.
"""

import struct
from collections.abc import Iterator, Sequence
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
from pimd.wire.address import ANY, BITS, Address, Prefix, is_unicast

NAME = "bgp"
PORT = 179
AS_SET, AS_SEQUENCE = 1, 2
MAX_PREFIXES = 400  # in one UPDATE; fewer where long attributes leave no room for them
# The limit on the bytes of unknown attributes that are passed on with a route. It keeps the route's
# UPDATE within the maximum message size.
MAX_OTHER_BYTES = 900

_MARKER = b"\xff" * 16
_HEADER = struct.Struct("!16sHB")  # marker, length and type
_OPEN = struct.Struct("!BHHIB")  # version, AS number, hold time, identifier, length of parameters
_VERSION = 4
_MIN_BODY = {framing.OPEN: _OPEN.size, framing.UPDATE: 4, framing.NOTIFICATION: 2}
# This stands in a two-octet field for an AS number that needs four octets (RFC 6793).
_AS_TRANS = 23456
_CAPABILITIES = 2  # the parameter of an OPEN that holds capabilities
_MULTIPROTOCOL, _FOUR_OCTETS = 1, 65  # capability codes
# Address family 1 (IPv4) and subsequent address family 2 (multicast).
_IPV4_MULTICAST = b"\0\1\2"
_OPTIONAL, _TRANSITIVE, _PARTIAL, _EXTENDED_LENGTH = 0x80, 0x40, 0x20, 0x10  # attribute flags
# Attribute types. _QOS is pimd's own, and holds the available bandwidth.
_ORIGIN, _AS_PATH, _NEXT_HOP, _MED, _LOCAL_PREF, _ATOMIC_AGGREGATE = 1, 2, 3, 4, 5, 6
_MP_REACH, _MP_UNREACH, _AS4_PATH, _QOS = 14, 15, 17, 255
# Each attribute that is understood: its flags, and its length where that is fixed.
_KNOWN: dict[int, tuple[int, int | None]] = {
    _ORIGIN: (_TRANSITIVE, 1),
    _AS_PATH: (_TRANSITIVE, None),
    _NEXT_HOP: (_TRANSITIVE, 4),
    _MED: (_OPTIONAL, 4),
    _LOCAL_PREF: (_TRANSITIVE, 4),
    _ATOMIC_AGGREGATE: (_TRANSITIVE, 0),
    _MP_REACH: (_OPTIONAL, None),
    _MP_UNREACH: (_OPTIONAL, None),
    _QOS: (_OPTIONAL | _TRANSITIVE, None),
}

# An AS path. Each segment is its type (AS_SET or AS_SEQUENCE) and its AS numbers.
Segments = tuple[tuple[int, tuple[int, ...]], ...]


class Attributes(NamedTuple):
    """The path attributes of a route (RFC 4271 section 5)."""

    path: Segments = ()  # the AS path; a domain is an autonomous system (AS)
    next_hop: Address = ANY
    # The QoS attribute: the lowest available bandwidth among the path's inter-domain links, in
    # bit/s.
    bandwidth: int | None = None
    origin: int = 0
    local_pref: int | None = None
    others: tuple[tuple[int, bytes], ...] = ()  # unknown transitive attributes: type and value

    @property
    def hops(self) -> int:
        """The length of the AS path. An AS_SET counts as one."""
        return sum(1 if kind == AS_SET else len(domains) for kind, domains in self.path)

    @property
    def domains(self) -> list[int]:
        return [domain for _, domains in self.path for domain in domains]

    def through(self, domain: int) -> "Attributes":
        """The attributes with this domain prepended to the AS path (RFC 4271 5.1.2)."""
        path = self.path
        if path and path[0][0] == AS_SEQUENCE and len(path[0][1]) < 255:
            return self._replace(path=((AS_SEQUENCE, (domain, *path[0][1])), *path[1:]))
        return self._replace(path=((AS_SEQUENCE, (domain,)), *path))


class Update(Message, frozen=True):
    """An UPDATE message (RFC 4271 4.3)."""

    name = "update"

    announced: tuple[Prefix, ...] = ()  # for multicast
    withdrawn: tuple[Prefix, ...] = ()
    attributes: Attributes = Attributes()
    unicast: tuple[Prefix, ...] = ()  # read, but never sent
    unicast_withdrawn: tuple[Prefix, ...] = ()


def length(stream: bytes | bytearray) -> int | None:
    """The length of the stream's first message, or None until its header has arrived."""
    if len(stream) < _HEADER.size:
        return None
    marker, size, kind = _HEADER.unpack_from(stream)
    if marker != _MARKER:
        raise SessionError("no marker", Code.HEADER, 1)
    framing.check_length(size, kind, _HEADER.size, _MIN_BODY)
    return int(size)


def decode(data: bytes, four_octets: bool = True) -> Message:
    """Read one whole message, as `length` has measured it."""
    body = data[_HEADER.size :]
    match data[_HEADER.size - 1]:
        case framing.OPEN:
            return _read_open(body)
        case framing.UPDATE:
            return _read_update(body, 4 if four_octets else 2)
        case framing.NOTIFICATION:
            return Notification(body[0], body[1], body[2:])
    return Keepalive()


def encode(message: Message) -> bytes:
    match message:
        case Open():
            kind, body = framing.OPEN, _write_open(message)
        case Update():
            kind, body = framing.UPDATE, _write_update(message)
        case Notification():
            kind, body = framing.NOTIFICATION, bytes([message.code, message.subcode]) + message.data
        case _:
            kind, body = framing.KEEPALIVE, b""
    return _HEADER.pack(_MARKER, _HEADER.size + len(body), kind) + body


def updates(prefixes: Sequence[Prefix], attributes: Attributes | None) -> Iterator[Update]:
    """UPDATEs of at most 4,096 bytes that announce the prefixes.

    If `attributes` is None, they withdraw the prefixes instead.
    """

    def update(part: Sequence[Prefix]) -> Update:
        return Update(tuple(part), (), attributes) if attributes else Update((), tuple(part))

    # The bytes that remain in an UPDATE with one /32 prefix. One byte is kept back, because the
    # length field of the attribute that holds the prefixes may grow.
    room = framing.MAX_MESSAGE_SIZE - len(encode(update([Prefix(ANY, BITS)]))) - 1
    if room < 0:
        raise ValueError("the attributes leave no room for a prefix in an UPDATE")
    max_prefix_size = 1 + BITS // 8  # the length and the address
    count = min(MAX_PREFIXES, 1 + room // max_prefix_size)
    for at in range(0, len(prefixes), count):
        yield update(prefixes[at : at + count])


def four_octets(domain: int) -> bytes:
    """The capability that announces a four-octet AS number (RFC 6793)."""
    return bytes([_FOUR_OCTETS, 4]) + domain.to_bytes(4)


def _write_open(message: Open) -> bytes:
    capabilities = b""
    if message.multicast:  # four bytes: address family 1, a reserved byte, subsequent family 2
        capabilities += bytes([_MULTIPROTOCOL, 4, 0, 1, 0, 2])
    if message.four_octets:
        capabilities += four_octets(message.domain)
    parameters = bytes([_CAPABILITIES, len(capabilities)]) + capabilities if capabilities else b""
    two_octet_domain = message.domain if message.domain <= 0xFFFF else _AS_TRANS
    fields = _VERSION, two_octet_domain, message.hold_time, message.identifier, len(parameters)
    return _OPEN.pack(*fields) + parameters


def _read_open(body: bytes) -> Open:
    version, domain, hold_time, identifier, size = _OPEN.unpack_from(body)
    if version != _VERSION:
        raise SessionError(f"version {version}", Code.OPEN, 1, b"\0\4")
    if size != len(body) - _OPEN.size:
        raise SessionError("a wrong Optional Parameters Length", Code.OPEN, 0)
    capabilities = []
    for kind, value in framing.options(body[_OPEN.size :]):
        if kind != _CAPABILITIES:
            raise SessionError(f"parameter {kind}", Code.OPEN, 4)
        capabilities += framing.options(value)
    as_numbers = [value for kind, value in capabilities if kind == _FOUR_OCTETS and len(value) == 4]
    # Byte 2 of the multiprotocol capability is reserved.
    families = [value[:2] + value[3:] for kind, value in capabilities if kind == _MULTIPROTOCOL]
    domain = int.from_bytes(as_numbers[0]) if as_numbers else domain
    return Open(hold_time, identifier, domain, bool(as_numbers), _IPV4_MULTICAST in families)


def _write_update(update: Update) -> bytes:
    attributes, values = update.attributes, {}
    if update.withdrawn:
        values[_MP_UNREACH] = _IPV4_MULTICAST + _write_prefixes(update.withdrawn)
    if update.announced:
        next_hop = b"\4" + attributes.next_hop.to_bytes(4) + b"\0"  # length, address, reserved
        values[_MP_REACH] = _IPV4_MULTICAST + next_hop + _write_prefixes(update.announced)
        values[_ORIGIN] = bytes([attributes.origin])
        values[_AS_PATH] = b"".join(
            struct.pack(f"!BB{len(domains)}I", kind, len(domains), *domains)
            for kind, domains in attributes.path
        )
        if attributes.local_pref is not None:
            values[_LOCAL_PREF] = attributes.local_pref.to_bytes(4)
        if attributes.bandwidth is not None:
            values[_QOS] = attributes.bandwidth.to_bytes(8)
        values |= attributes.others
    data = b""
    for kind, value in sorted(values.items()):
        flags = _KNOWN[kind][0] if kind in _KNOWN else _OPTIONAL | _TRANSITIVE | _PARTIAL
        if len(value) > 255:
            data += struct.pack("!BBH", flags | _EXTENDED_LENGTH, kind, len(value)) + value
        else:
            data += bytes([flags, kind, len(value)]) + value
    return bytes(2) + len(data).to_bytes(2) + data  # the list of withdrawn unicast routes is empty


def _read_update(body: bytes, as_number_size: int) -> Update:
    # The body has withdrawn unicast routes, attributes, and announced unicast routes. Each of the
    # first two begins with a two-byte length. `start` and `end` are the limits of the attributes.
    start = 4 + int.from_bytes(body[:2])
    end = start + int.from_bytes(body[start - 2 : start])
    if end > len(body):
        raise SessionError("lists that are longer than their message", Code.UPDATE, 1)
    values = dict(_read_attributes(body[start:end]))
    unicast = _read_prefixes(body[end:])
    reach, unreach = values.get(_MP_REACH, b""), values.get(_MP_UNREACH, b"")
    announces_multicast = reach.startswith(_IPV4_MULTICAST)
    next_hop = int.from_bytes(values.get(_NEXT_HOP, b""))
    mandatory = [_ORIGIN, _AS_PATH] if unicast or reach else []
    if unicast:
        mandatory.append(_NEXT_HOP)
    for kind in mandatory:
        if kind not in values:
            raise SessionError(f"no attribute {kind}", Code.UPDATE, 3, bytes([kind]))
    if announces_multicast:
        # The address family and the subsequent address family take three bytes. Then come the next
        # hop's length (4), the next hop, a reserved byte, and from byte 9 the prefixes.
        if len(reach) < 9 or reach[3] != 4:
            raise SessionError("a multicast route's next hop", Code.UPDATE, 9, reach)
        next_hop = int.from_bytes(reach[4:8])
    if (unicast or announces_multicast) and not is_unicast(next_hop):
        raise SessionError("a next hop that is not a unicast address", Code.UPDATE, 8)
    origin = values.get(_ORIGIN, b"\0")[0]
    qos, preference = values.get(_QOS), values.get(_LOCAL_PREF)
    if origin > 2:  # 0 is IGP, 1 is EGP, and 2 is INCOMPLETE
        raise SessionError(f"origin {origin}", Code.UPDATE, 6, bytes([_TRANSITIVE, 1, 1, origin]))
    path = _read_path(values.get(_AS_PATH, b""), as_number_size)
    if as_number_size == 2 and _AS4_PATH in values:
        path = _merge_as4_path(path, _read_path(values[_AS4_PATH], 4))
    attributes = Attributes(
        path,
        next_hop,
        # Other software uses attribute type 255 too, so a value of another size is ignored.
        int.from_bytes(qos) if qos and len(qos) == 8 else None,
        origin,
        None if preference is None else int.from_bytes(preference),
        tuple((k, v) for k, v in values.items() if k not in _KNOWN and k != _AS4_PATH),
    )
    return Update(
        _read_prefixes(reach[9:]) if announces_multicast else (),
        _read_prefixes(unreach[3:]) if unreach.startswith(_IPV4_MULTICAST) else (),
        attributes,
        unicast,
        _read_prefixes(body[2 : start - 2]),
    )


def _read_attributes(data: bytes) -> Iterator[tuple[int, bytes]]:
    """The type and value of each attribute that is understood or must be passed on."""
    at, seen = 0, set()
    while at < len(data):
        # An attribute has flags, a type, a length of one or two bytes, and from `start` its value.
        start = at + (4 if data[at] & _EXTENDED_LENGTH else 3)
        end = start + int.from_bytes(data[at + 2 : start])
        if end > len(data) or data[at + 1] in seen:
            raise SessionError("an attribute that is cut off, or repeated", Code.UPDATE, 1)
        flags, kind, whole = data[at] & (_OPTIONAL | _TRANSITIVE), data[at + 1], data[at:end]
        seen.add(kind)
        if kind in _KNOWN and flags != _KNOWN[kind][0]:
            raise SessionError(f"the flags of attribute {kind}", Code.UPDATE, 4, whole)
        if kind in _KNOWN and _KNOWN[kind][1] not in (None, end - start):
            raise SessionError(f"the length of attribute {kind}", Code.UPDATE, 5, whole)
        if kind not in _KNOWN and not flags & _OPTIONAL:
            raise SessionError(f"well-known attribute {kind}", Code.UPDATE, 2, whole)
        if kind in _KNOWN or flags & _TRANSITIVE:
            yield kind, data[start:end]
        at = end


def _read_path(data: bytes, as_number_size: int) -> Segments:
    segments, at = [], 0
    while at < len(data):
        kind, count = data[at], int.from_bytes(data[at + 1 : at + 2])
        start, at = at + 2, at + 2 + count * as_number_size
        if kind not in (AS_SET, AS_SEQUENCE) or not count or at > len(data):
            raise SessionError("a malformed AS_PATH", Code.UPDATE, 11)
        number_format = "I" if as_number_size == 4 else "H"
        segments.append((kind, struct.unpack_from(f"!{count}{number_format}", data, start)))
    return tuple(segments)


def _merge_as4_path(as_path: Segments, as4_path: Segments) -> Segments:
    """RFC 6793 4.2.3: AS4_PATH replaces the end of AS_PATH."""
    original, merged = Attributes(as_path), Attributes(as4_path)
    if original.hops < merged.hops:
        return as_path
    for domain in reversed(original.domains[: original.hops - merged.hops]):
        merged = merged.through(domain)
    return merged.path


def _write_prefixes(prefixes: tuple[Prefix, ...]) -> bytes:
    return b"".join(bytes([n]) + address.to_bytes(4)[: (n + 7) // 8] for address, n in prefixes)


def _read_prefixes(data: bytes) -> tuple[Prefix, ...]:
    prefixes, at = [], 0
    while at < len(data):
        bits, start = data[at], at + 1
        at = start + (bits + 7) // 8
        if bits > BITS or at > len(data):
            raise SessionError("an invalid prefix", Code.UPDATE, 10)
        prefixes.append(Prefix.of(int.from_bytes(data[start:at].ljust(4, b"\0")), bits))
    return tuple(prefixes)
