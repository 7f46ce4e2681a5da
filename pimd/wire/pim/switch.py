"""The six Switch messages and the path probe. docs/protocol.md draws them.

IANA gave type 9 to dense mode's State Refresh, whose body begins with an encoded group. A Switch
begins with a private address family instead, so neither can be read as the other.
"""

import struct
from enum import IntFlag
from math import inf
from typing import NamedTuple, Self

from pimd.wire.address import Address
from pimd.wire.pim import encoded
from pimd.wire.pim.messages import Extended, Word

SWITCH_TYPE = 9
MARK = b"\xfbS"

_NO_BOUND, _NO_LIMIT, _MILLION = 2**32 - 1, 2**64 - 1, 1e6
_HEAD = struct.Struct("!2sBBIIHHQQ")
_QUALITY = struct.Struct("!IIQ")
_PROBE = struct.Struct("!IBBBx")
_ECHO = struct.Struct("!IBBBxQQQi")


class Quality(NamedTuple):
    """As measured, or as the worst that a receiver accepts. The defaults ask for nothing."""

    delay: float = inf  # seconds
    loss: float = 1.0  # a fraction
    rate: float = 0.0  # bits a second

    def encode(self) -> bytes:
        delay = round(min(max(self.delay, 0) * _MILLION, _NO_BOUND))
        return _QUALITY.pack(delay, round(self.loss * _MILLION), _rate(self.rate))

    @classmethod
    def read(cls, data: bytes, at: int) -> Self:
        delay, loss, rate = _QUALITY.unpack_from(data, at)
        return cls(inf if delay == _NO_BOUND else delay / _MILLION, min(1, loss / _MILLION), rate)


class Flag(IntFlag):
    BACK = 1  # to the shared tree
    FOR_RP = 2  # the RP has asked for it; in a Coordination, this is that asking
    CONSENT = 4  # a switching point asks those that its own Join would move
    MAJORITY = 8
    MEASURED = 16  # the figures are there


class Objection(Word):
    DELAY = 1
    RATE = 2
    LOSS = 3
    NO_GAIN = 4
    NO_SWITCHING_POINT = 5
    NO_MEASUREMENT = 6
    HOLD_DOWN = 7
    OTHERS_ON_SPT = 8
    NO_ANSWER = 9


class Switch(Extended, frozen=True):
    type = SWITCH_TYPE

    requester: Address
    number: int  # with the requester, it names one exchange
    group: Address
    source: Address
    flags: int = 0
    reason: int = 0  # an Objection
    accepts: int = 0  # how many receivers' routers
    refuses: int = 0
    offered: float = 0  # the source's rate
    headroom: float = inf  # the least that is known of the links between here and the sender
    current: Quality = Quality()  # a Request's is the requester's; a Coordination's is the SP's
    other: Quality = Quality()  # what the requester requires, or the SP would get after the switch

    def body(self) -> bytes:
        votes = min(self.accepts, 0xFFFF), min(self.refuses, 0xFFFF)
        rates = _rate(self.offered), _rate(self.headroom)
        head = _HEAD.pack(
            MARK, self.flags, self.reason, self.requester, self.number, *votes, *rates
        )
        figures = self.current.encode() + self.other.encode()
        return head + figures + encoded.flow(self.group, self.source)

    @classmethod
    def read(cls, body: bytes) -> Self:
        _, flags, reason, requester, number, yes, no, offered, room = _HEAD.unpack_from(body)
        current, other = (Quality.read(body, _HEAD.size + n * _QUALITY.size) for n in (0, 1))
        flow = encoded.read_flow(body, _HEAD.size + 2 * _QUALITY.size)
        headroom = inf if room == _NO_LIMIT else room
        return cls(
            requester, number, *flow, flags, reason, yes, no, offered, headroom, current, other
        )


class Request(Switch, frozen=True):
    name, code = "switch-request", 0x00


class Coordination(Switch, frozen=True):
    name, code = "switch-coordination", 0x10


class Accept(Switch, frozen=True):
    name, code = "switch-accept", 0x20


class Refuse(Switch, frozen=True):
    name, code = "switch-refuse", 0x30


class Ack(Switch, frozen=True):
    name, code = "switch-ack", 0x40


class Nack(Switch, frozen=True):
    name, code = "switch-nack", 0x50


class PathProbe(Extended, frozen=True):
    """Goes up hop by hop to the source's router: the way that the data comes, or by the SPT."""

    name, code = "path-probe", 0xD0

    token: int
    group: Address
    source: Address
    spt: bool = False
    hops: int = 0  # so far
    periodic: bool = False  # it may be merged with others

    def body(self) -> bytes:
        head = _PROBE.pack(self.token, self.spt, self.hops, self.periodic)
        return head + encoded.flow(self.group, self.source)

    @classmethod
    def read(cls, body: bytes) -> Self:
        token, spt, hops, periodic = _PROBE.unpack_from(body)
        return cls(token, *encoded.read_flow(body, _PROBE.size), bool(spt), hops, bool(periodic))


class PathEcho(Extended, frozen=True):
    """Comes back the same way, with the counters and the clock of the source's router."""

    name, code = "path-echo", 0xD1

    token: int
    group: Address
    source: Address
    packets: int
    octets: int
    clock: int  # microseconds, from any origin
    moves_others: bool = False  # a Join along this way would take some router off the shared tree
    route: tuple[Address, ...] = ()  # the sending interface of each link so far
    periodic: bool = False
    correction: int = 0  # microseconds to add to the time since the probe, for the round trip

    def body(self) -> bytes:
        counts = (
            self.packets,
            self.octets,
            self.clock,
            min(max(self.correction, -(2**31)), 2**31 - 1),
        )
        head = _ECHO.pack(self.token, self.moves_others, len(self.route), self.periodic, *counts)
        return head + encoded.flow(self.group, self.source) + encoded.unicasts(*self.route)

    @classmethod
    def read(cls, body: bytes) -> Self:
        token, moves, hops, periodic, packets, octets, clock, fix = _ECHO.unpack_from(body)
        flow = encoded.read_flow(body, _ECHO.size)
        route = encoded.read_unicasts(body, _ECHO.size + encoded.FLOW_SIZE, hops)
        return cls(token, *flow, packets, octets, clock, bool(moves), route, bool(periodic), fix)


KINDS = (Request, Coordination, Accept, Refuse, Ack, Nack, PathProbe, PathEcho)


def _rate(bits: float) -> int:
    return _NO_LIMIT if bits >= _NO_LIMIT else round(bits)
