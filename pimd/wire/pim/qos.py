"""The messages for reservations and link state. docs/protocol.md draws them."""

import struct
from typing import ClassVar, Self

from msgspec import Struct

from pimd.wire import advert
from pimd.wire.address import Address
from pimd.wire.advert import Advert
from pimd.wire.pim import encoded
from pimd.wire.pim.messages import Extended, Word

MOST_HOPS = 255

_CLAIM = struct.Struct("!IHBBQ")  # number, holdtime, two counts, rate
_NACK = struct.Struct("!IB3xQ")
_STATE = struct.Struct("!IHH")  # sequence, lifetime, length
_ACKED = struct.Struct("!III")
_TOKEN = struct.Struct("!I")


class QosJoin(Extended, frozen=True):
    """Asks the receiver to reserve `rate` toward the sender; with rate 0, to release it."""

    name = "qos-join"
    code = 0x80

    number: int  # of this request; the answer repeats it
    group: Address
    source: Address
    rate: int
    holdtime: int = 0
    route: tuple[Address, ...] = ()  # the further hops toward the source, as interface addresses
    trail: tuple[Address, ...] = ()  # the IDs of the routers that the request has come by

    def body(self) -> bytes:
        head = _CLAIM.pack(self.number, self.holdtime, len(self.route), len(self.trail), self.rate)
        return (
            head
            + encoded.group(self.group)
            + encoded.unicasts(self.source, *self.route, *self.trail)
        )

    @classmethod
    def read(cls, body: bytes) -> Self:
        number, holdtime, hops, routers, rate = _CLAIM.unpack_from(body)
        at = _CLAIM.size + encoded.FLOW_SIZE
        listed = encoded.read_unicasts(body, at, hops + routers)
        flow = encoded.read_flow(body, _CLAIM.size)
        return cls(number, *flow, rate, holdtime, listed[:hops], listed[hops:])


class QosConfirm(Extended, frozen=True):
    """The rate is reserved all the way from the source's router."""

    name = "qos-confirm"
    code = 0x81

    number: int
    group: Address
    source: Address
    rate: int
    path: tuple[Address, ...] = ()  # router IDs, from the source's router to the sender

    def body(self) -> bytes:
        head = _CLAIM.pack(self.number, 0, len(self.path), 0, self.rate)
        return head + encoded.group(self.group) + encoded.unicasts(self.source, *self.path)

    @classmethod
    def read(cls, body: bytes) -> Self:
        number, _, routers, _, rate = _CLAIM.unpack_from(body)
        path = encoded.read_unicasts(body, _CLAIM.size + encoded.FLOW_SIZE, routers)
        return cls(number, *encoded.read_flow(body, _CLAIM.size), rate, path)


class Refusal(Word):
    NO_BANDWIDTH = 1
    NO_PATH = 2
    LOOP = 3
    NO_ANSWER = 4
    PATH_LOST = 5
    NOT_ALLOWED = 6  # by a boundary or a limit
    OTHER_BORDER = 7  # in place of a link, it names one that has a better way out


class JoinNack(Extended, frozen=True):
    name = "join-nack"
    code = 0x90

    number: int
    group: Address
    source: Address
    reason: int  # a Refusal
    link: Address  # the upstream interface of the link to avoid
    held: int = 0  # the rate that is still reserved, when an increase is refused

    def body(self) -> bytes:
        head = _NACK.pack(self.number, self.reason, self.held)
        return head + encoded.group(self.group) + encoded.unicasts(self.source, self.link)

    @classmethod
    def read(cls, body: bytes) -> Self:
        number, reason, held = _NACK.unpack_from(body)
        link = encoded.read_unicast(body, _NACK.size + encoded.FLOW_SIZE)
        return cls(number, *encoded.read_flow(body, _NACK.size), reason, link, held)


class LinkState(Struct, frozen=True):
    sequence: int
    lifetime: int  # seconds that it has left
    advert: Advert

    def encode(self) -> bytes:
        data = advert.encode(self.advert)
        return _STATE.pack(self.sequence, self.lifetime, len(data)) + data


class LinkStateUpdate(Extended, frozen=True):
    name = "link-state"
    code = 0xB0

    states: tuple[LinkState, ...]

    def body(self) -> bytes:
        return b"".join(state.encode() for state in self.states)

    @classmethod
    def read(cls, body: bytes) -> Self:
        states, at = [], 0
        while at < len(body):
            sequence, lifetime, length = _STATE.unpack_from(body, at)
            at += _STATE.size + length
            states.append(LinkState(sequence, lifetime, advert.decode(body[at - length : at])))
        return cls(tuple(states))


class LinkStateAck(Extended, frozen=True):
    name = "link-state-ack"
    code = 0xB1

    states: tuple[tuple[Address, Address, int], ...]  # router, address and sequence

    def body(self) -> bytes:
        return b"".join(_ACKED.pack(*state) for state in self.states)

    @classmethod
    def read(cls, body: bytes) -> Self:
        return cls(tuple(_ACKED.iter_unpack(body)))


class LinkProbe(Extended, frozen=True):
    name = "link-probe"
    code = 0xB2

    token: int

    def body(self) -> bytes:
        return _TOKEN.pack(self.token)

    @classmethod
    def read(cls, body: bytes) -> Self:
        return cls(*_TOKEN.unpack_from(body))


class LinkEcho(LinkProbe, frozen=True):
    name: ClassVar[str] = "link-echo"
    code: ClassVar[int] = 0xB3


KINDS = (QosJoin, QosConfirm, JoinNack, LinkStateUpdate, LinkStateAck, LinkProbe, LinkEcho)
