"""What the messages of BGP (RFC 4271) and BGMP (RFC 3913) have in common."""

import struct
from enum import IntEnum
from typing import ClassVar

from msgspec import Struct

from pimd.wire.address import Address
from pimd.wire.errors import DecodeError

LONGEST = 4096
OPEN, UPDATE, NOTIFICATION, KEEPALIVE = 1, 2, 3, 4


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

    name: ClassVar[str]  # after "bgp-" or "bgmp-", in counters


class Open(Message, frozen=True):
    """An OPEN message."""

    name = "open"

    hold_time: int
    identifier: Address
    domain: int = 0  # only BGP has this field and the following ones
    four_octets: bool = False  # RFC 6793
    multicast: bool = False  # RFC 4760, for IPv4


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
        self.notification = Notification(code, subcode, data[: LONGEST - 64], fatal)


def check_length(length: int, kind: int, header: int, least: dict[int, int]) -> None:
    """Check a header (section 6.1 of both RFCs). `least` has the shortest body of each type."""
    if not header + least.get(kind, 0) <= length <= (header if kind == KEEPALIVE else LONGEST):
        raise SessionError(f"a length of {length}", Code.HEADER, 2, length.to_bytes(2))
    if kind not in (*least, KEEPALIVE):
        raise SessionError(f"message type {kind}", Code.HEADER, 3, bytes([kind]))


def options(data: bytes) -> list[tuple[int, bytes]]:
    """The type and value of each parameter of an OPEN, or of each capability in a parameter."""
    found, at = [], 0
    while at < len(data):
        if at + 2 > len(data) or at + 2 + data[at + 1] > len(data):
            raise SessionError("an option that ends too soon", Code.OPEN, 0)
        kind, length = struct.unpack_from("BB", data, at)
        at += 2 + length
        found.append((kind, data[at - length : at]))
    return found
