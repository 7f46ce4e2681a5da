"""What the messages of BGP (RFC 4271) and BGMP (RFC 3913) have in common."""

import struct
from enum import IntEnum
from typing import ClassVar

from msgspec import Struct

from pimd.wire.address import Address
from pimd.wire.errors import DecodeError

MAX_MESSAGE_SIZE = 4096  # bytes
OPEN, UPDATE, NOTIFICATION, KEEPALIVE = 1, 2, 3, 4  # the message types

_BAD_MESSAGE_LENGTH, _BAD_MESSAGE_TYPE = 2, 3  # subcodes of `Code.HEADER`
_UNSPECIFIC = 0  # the subcode of an error that has no subcode of its own
_MAX_ERROR_DATA = MAX_MESSAGE_SIZE - 64  # leaves room for a NOTIFICATION's header and codes


class Code(IntEnum):
    """The error codes of a NOTIFICATION."""

    HEADER = 1
    OPEN = 2
    UPDATE = 3
    HOLD_TIMER = 4
    STATE_MACHINE = 5
    CEASE = 6


class Message(Struct, frozen=True):
    """The base class of BGP and BGMP messages."""

    name: ClassVar[str]  # its counter's name is "bgp-" or "bgmp-", followed by this


class Open(Message, frozen=True):
    """An OPEN message."""

    name = "open"

    hold_time: int  # in seconds
    identifier: Address  # the sender's BGP or BGMP Identifier
    # Only BGP has the following fields.
    domain: int = 0  # the sender's AS number
    four_octets: bool = False  # the sender supports four-octet AS numbers (RFC 6793)
    multicast: bool = False  # the sender supports IPv4 multicast routes (RFC 4760)


class Keepalive(Message, frozen=True):
    """A KEEPALIVE message."""

    name = "keepalive"


class Notification(Message, frozen=True):
    """A NOTIFICATION message, which reports an error."""

    name = "notification"

    code: int
    subcode: int = 0
    data: bytes = b""
    fatal: bool = True  # only BGMP has NOTIFICATIONs that leave the session open


class SessionError(DecodeError):
    """A malformed message, with the NOTIFICATION that must be sent in answer."""

    def __init__(
        self, detail: str, code: int, subcode: int, data: bytes = b"", fatal: bool = True
    ) -> None:
        super().__init__(f"bad-{Code(code).name.lower().replace('_', '-')}", detail)
        self.notification = Notification(code, subcode, data[:_MAX_ERROR_DATA], fatal)


def check_length(length: int, kind: int, header_size: int, min_body_sizes: dict[int, int]) -> None:
    """Check the length and the type (`kind`) in a message's header (section 6.1 of both RFCs).

    `min_body_sizes` has the shortest body, in bytes, of each type other than KEEPALIVE. Raises
    SessionError.
    """
    shortest = header_size + min_body_sizes.get(kind, 0)
    longest = header_size if kind == KEEPALIVE else MAX_MESSAGE_SIZE
    if not shortest <= length <= longest:
        raise SessionError(
            f"a length of {length}", Code.HEADER, _BAD_MESSAGE_LENGTH, length.to_bytes(2)
        )
    if kind not in (*min_body_sizes, KEEPALIVE):
        raise SessionError(f"message type {kind}", Code.HEADER, _BAD_MESSAGE_TYPE, bytes([kind]))


def options(data: bytes) -> list[tuple[int, bytes]]:
    """The type and value of each parameter of an OPEN, or of each capability in a parameter."""
    found, at = [], 0
    while at < len(data):
        if at + 2 > len(data) or at + 2 + data[at + 1] > len(data):
            raise SessionError("an option that ends too soon", Code.OPEN, _UNSPECIFIC)
        kind, length = struct.unpack_from("BB", data, at)
        at += 2 + length
        found.append((kind, data[at - length : at]))
    return found
