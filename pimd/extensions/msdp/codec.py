"""Encodes and decodes MSDP's messages (RFC 3618 12)."""

import struct
from collections.abc import Iterator, Sequence
from typing import NamedTuple, TypeAlias

from pimd.wire.address import Address
from pimd.wire.errors import DecodeError

SOURCE_ACTIVE, KEEPALIVE = 1, 4  # the TLV types
MAX_SIZE = 9192  # the RFC's limit for one message, in bytes
MAX_ENTRIES = 120  # the most entries in an SA that we send; it then fits one Ethernet TCP segment

_HEADER = struct.Struct("!BH")  # type and length
_SA_HEADER = struct.Struct("!BHBI")  # type, length, Entry Count and RP Address
_ENTRY = struct.Struct("!3xBII")  # Sprefix Len, group and source
_SPREFIX_LENGTH = 32
MAX_PACKET_SIZE = MAX_SIZE - _SA_HEADER.size - _ENTRY.size


class SourceGroup(NamedTuple):
    """One entry of a Source-Active message."""

    source: Address
    group: Address


class SourceActive(NamedTuple):
    """A Source-Active message. `packet` is empty, or a data packet of the last entry's (S,G)."""

    rp: Address
    entries: tuple[SourceGroup, ...]
    packet: bytes = b""


class KeepAlive(NamedTuple):
    """A KeepAlive message."""


class Unknown(NamedTuple):
    """A message of another type, such as the SA-Request of earlier drafts."""

    type: int


Message: TypeAlias = SourceActive | KeepAlive | Unknown


def length(stream: bytearray) -> int | None:
    """Return the size of a stream's first message, or None if its header is incomplete."""
    if len(stream) < _HEADER.size:
        return None
    size: int = _HEADER.unpack_from(stream)[1]
    if size < _HEADER.size:
        raise DecodeError("bad-length", f"an MSDP message cannot have {size} bytes")
    return size


def decode(data: bytes) -> Message:
    """Decode one whole message.

    A message that is longer than MAX_SIZE is accepted (section 12), but without its data packet.
    """
    if data[0] == KEEPALIVE:
        if len(data) != _HEADER.size:
            raise DecodeError("bad-length", f"a KeepAlive cannot have {len(data)} bytes")
        return KeepAlive()
    if data[0] != SOURCE_ACTIVE:
        return Unknown(data[0])
    if len(data) < _SA_HEADER.size:
        raise DecodeError("truncated", f"{len(data)} bytes are too few for a Source-Active")
    _, _, count, rp = _SA_HEADER.unpack_from(data)
    end = _SA_HEADER.size + count * _ENTRY.size
    if len(data) < end:
        raise DecodeError("truncated", f"{len(data)} bytes are too few for {count} entries")
    # The RFC only says that Sprefix Len is sent as 32, so it is not checked.
    fields = _ENTRY.iter_unpack(data[_SA_HEADER.size : end])
    entries = tuple(SourceGroup(source, group) for _, group, source in fields)
    return SourceActive(rp, entries, data[end:] if len(data) <= MAX_SIZE else b"")


def encode(message: SourceActive | KeepAlive) -> bytes:
    if isinstance(message, KeepAlive):
        return _HEADER.pack(KEEPALIVE, _HEADER.size)
    entries = (_ENTRY.pack(_SPREFIX_LENGTH, group, source) for source, group in message.entries)
    body = b"".join(entries) + message.packet
    size = _SA_HEADER.size + len(body)
    return _SA_HEADER.pack(SOURCE_ACTIVE, size, len(message.entries), message.rp) + body


def pack(rp: Address, entries: Sequence[SourceGroup]) -> Iterator[SourceActive]:
    """Yield as few messages as can hold these entries."""
    for start in range(0, len(entries), MAX_ENTRIES):
        yield SourceActive(rp, tuple(entries[start : start + MAX_ENTRIES]))
