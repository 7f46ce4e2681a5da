"""Test traffic: what a host sends, what it listens to, and the records of both.

Each packet carries its stream, its number and the time at which it left, after an RTP header
(RFC 3550 5.1) unless the stream is plain UDP. The rest is zeros.
"""

import struct
from typing import NamedTuple

from msgspec import Struct

from pimd.wire.address import Address

PORT = 5004  # RTP's (RFC 3551 8)
HEADERS = 28  # IP and UDP

_RTP = struct.Struct("!BBHII")
_RTP_VERSION = 0x80
_RTP_DYNAMIC_TYPE = 96
_RTP_CLOCK = 90_000
_STAMP = struct.Struct("!4sIId")
_MAGIC = b"PIML"

MIN_SIZE = HEADERS + _RTP.size + _STAMP.size
MAX_SIZE = 65535


class Stream(Struct, frozen=True, kw_only=True):
    """Evenly spaced UDP packets: number n is due n / pps seconds after the start."""

    id: int  # above 0, and fits 32 bits
    host: str
    destination: Address  # a group, or another host for cross traffic
    port: int = PORT
    pps: float = 100.0
    size: int = 320  # of the IP packet
    count: int | None = None  # None: until it is stopped
    rtp: bool = True
    ttl: int = 255
    df: bool = False  # Don't Fragment

    def payload(self, number: int, now: float) -> bytes:
        """What goes after the UDP header."""
        data = _STAMP.pack(_MAGIC, self.id, number, now)
        if self.rtp:
            ticks = round(number / self.pps * _RTP_CLOCK) & 0xFFFFFFFF
            data = (
                _RTP.pack(_RTP_VERSION, _RTP_DYNAMIC_TYPE, number & 0xFFFF, ticks, self.id) + data
            )
        return data.ljust(self.size - HEADERS, b"\0")


class Subscription(Struct, frozen=True, kw_only=True):
    """One UDP socket of a host. It gets only what is sent to its group and port."""

    id: int
    host: str
    group: Address  # or the host's own address, for cross traffic: then nothing is joined
    source: Address | None = None  # for a source-specific join
    port: int = PORT


class Departure(NamedTuple):
    """A packet that a host handed to its socket, even if the socket refused it."""

    stream: int
    number: int
    time: float  # the one in its payload


class Arrival(NamedTuple):
    """A datagram that a socket delivered. One that is not a lab's has stream 0 and number 0."""

    subscription: int
    source: Address
    stream: int
    number: int
    sent: float
    time: float
    size: int  # of the IP packet


def arrival(subscription: int, source: Address, payload: bytes, now: float) -> Arrival:
    """The record of a UDP payload that has just arrived."""
    size = HEADERS + len(payload)
    offset = 0 if payload.startswith(_MAGIC) else _RTP.size
    if len(payload) >= offset + _STAMP.size:
        magic, stream, number, sent = _STAMP.unpack_from(payload, offset)
        if magic == _MAGIC:
            return Arrival(subscription, source, stream, number, sent, now, size)
    return Arrival(subscription, source, 0, 0, now, now, size)
