"""Test traffic: the streams that hosts send, the hosts' sockets, and records of each packet.

Each packet carries its stream ID, its sequence number and its send time. These come after an RTP
header (RFC 3550 5.1), unless the stream is plain UDP. The rest of the packet is zeros.
"""

import struct
from typing import NamedTuple

from msgspec import Struct

from netns.topology.plan import Plan
from netns.topology.steps import DEFAULT_PORT, Send
from pimd.wire.address import Address, family_of

_UDP_HEADER_SIZE = 8  # bytes

_RTP = struct.Struct("!BBHII")
_RTP_VERSION = 0x80  # version 2, in the top two bits
_RTP_DYNAMIC_TYPE = 96
# RTP timestamp units per second, as for video (RFC 3551 5).
_RTP_CLOCK = 90_000
# The lab's own header: _MAGIC, the stream ID, the sequence number and the send time.
_TEST_HEADER = struct.Struct("!4sIId")
_MAGIC = b"PIML"


class Stream(Struct, frozen=True, kw_only=True):
    """A stream of evenly spaced UDP packets. Packet n is due n / pps seconds after the start."""

    id: int  # above 0, and fits 32 bits
    host: str
    destination: Address  # a group, or another host for unicast cross traffic
    port: int = DEFAULT_PORT
    pps: float = 100.0
    size: int = 320  # bytes of the whole IP packet
    count: int | None = None  # packets to send; None: until the stream is stopped
    rtp: bool = True
    ttl: int = 255
    df: bool = False  # Don't Fragment; in IPv6, the sender does not fragment

    def payload(self, number: int, now: float) -> bytes:
        """Build the UDP payload of one packet."""
        data = _TEST_HEADER.pack(_MAGIC, self.id, number, now)
        if self.rtp:
            ticks = round(number / self.pps * _RTP_CLOCK) & 0xFFFFFFFF
            data = (
                _RTP.pack(_RTP_VERSION, _RTP_DYNAMIC_TYPE, number & 0xFFFF, ticks, self.id) + data
            )
        return data.ljust(self.size - headers_size(self.destination), b"\0")


class Subscription(Struct, frozen=True, kw_only=True):
    """One UDP socket of a host. It gets only what is sent to its group and port."""

    id: int
    host: str
    # For unicast cross traffic, this is the host's own address, and no group is joined.
    group: Address
    source: Address | None = None  # for a source-specific join
    port: int = DEFAULT_PORT


class Departure(NamedTuple):
    """A packet that a host tried to send. It counts even if the socket returned an error."""

    stream: int  # the stream's ID
    number: int  # the sequence number, from 0
    time: float  # the send time in seconds (`Backend.now`), which is also written in the payload


class Arrival(NamedTuple):
    """A datagram that a socket received. If the lab did not send it, stream and number are 0."""

    subscription: int  # the subscription's ID
    source: Address
    stream: int
    number: int
    sent: float  # the send time, from the payload
    time: float  # the time of arrival
    size: int  # bytes of the whole IP packet


def headers_size(address: Address) -> int:
    """Return the bytes of the IP and UDP headers, in the family of an address."""
    return family_of(address).header_size + _UDP_HEADER_SIZE


def stream_of(step: Send, plan: Plan, stream_id: int) -> Stream:
    """Return the stream that a `send` step starts."""
    return Stream(
        id=stream_id,
        host=step.host,
        destination=step.group or plan.nodes[str(step.to)].address,
        port=step.port,
        pps=step.packet_rate,
        size=step.size,
        count=step.packets,
        rtp=step.rtp,
        ttl=step.ttl,
        df=step.df,
    )


def arrival(subscription: int, source: Address, payload: bytes, now: float) -> Arrival:
    """Parse a UDP payload that has just arrived, and return its record."""
    size = headers_size(source) + len(payload)
    offset = 0 if payload.startswith(_MAGIC) else _RTP.size
    if len(payload) >= offset + _TEST_HEADER.size:
        magic, stream, number, sent = _TEST_HEADER.unpack_from(payload, offset)
        if magic == _MAGIC:
            return Arrival(subscription, source, stream, number, sent, now, size)
    return Arrival(subscription, source, 0, 0, now, now, size)
