"""The five messages of RP relocation, and four that serve them. docs/protocol.md draws them."""

import struct
from typing import NamedTuple, Self

from pimd.wire.address import ANY, Address
from pimd.wire.pim import encoded
from pimd.wire.pim.messages import Extended

MOST_ADDRESSES = 3000  # in one list, so that a query's three fit an IP packet

_TERM = struct.Struct("!IIIIBxH")
_QUERY = struct.Struct("!IBBHHH")
_REPLY = struct.Struct("!IQ")
_ROLL = struct.Struct("!IBxxx")
_TRACE = struct.Struct("!IBBxx")
_HOP = struct.Struct("!III")
_UNUSABLE = 2**64 - 1


class Term(Extended, frozen=True):
    """One RP's term of office for a group. Times are in milliseconds."""

    group: Address
    hashed: Address  # the RP that the hash gives, which grants the terms
    rp: Address
    epoch: int
    old: Address = ANY  # the RP before
    holdtime: int = 0  # of a fresh lease
    lifetime: int = 0  # what is left of the sender's
    overlap: int = 0  # for how much longer the old RP serves too
    appoints: bool = False  # the term is to come
    sources: tuple[Address, ...] = ()  # for the appointed RP to join

    def body(self) -> bytes:
        times = self.holdtime, self.lifetime, self.overlap
        head = _TERM.pack(self.epoch, *times, self.appoints, len(self.sources))
        return head + _addresses(self.group, self.hashed, self.rp, self.old, *self.sources)

    @classmethod
    def read(cls, body: bytes) -> Self:
        epoch, hold, life, overlap, appoints, count = _TERM.unpack_from(body)
        group, hashed, rp, old, *sources = _read_addresses(body, _TERM.size, 3 + count)
        times = hold, life, overlap
        return cls(group, hashed, rp, epoch, old, *times, bool(appoints), tuple(sources))


class NewRp(Term, frozen=True):
    name, code = "new-rp", 0xA2


class IAmRp(Term, frozen=True):
    name, code = "i-am-rp", 0xA3


class RpConfirm(Term, frozen=True):
    name, code = "rp-confirm", 0xA4


class RpAsk(Term, frozen=True):
    """To the next hop toward the RP named: is it so? Keep me informed."""

    name, code = "rp-ask", 0xA5


class CostQuery(Extended, frozen=True):
    name, code = "cost-query", 0xA0

    group: Address
    number: int
    paper: bool  # equations 1 to 3, and not the tree
    by_route: bool  # links count by the routes' metrics, and not as 1
    sources: tuple[Address, ...]
    members: tuple[Address, ...]  # the receivers' routers
    others: tuple[Address, ...]  # routers that must be able to follow, but add no cost

    def body(self) -> bytes:
        lists = self.sources, self.members, self.others
        head = _QUERY.pack(self.number, self.paper, self.by_route, *map(len, lists))
        return head + _addresses(self.group, *self.sources, *self.members, *self.others)

    @classmethod
    def read(cls, body: bytes) -> Self:
        number, paper, by_route, s, m, o = _QUERY.unpack_from(body)
        listed = _read_addresses(body, _QUERY.size, s + m + o)
        lists = listed[1 : 1 + s], listed[1 + s : 1 + s + m], listed[1 + s + m :]
        return cls(listed[0], number, bool(paper), bool(by_route), *lists)


class CostReply(Extended, frozen=True):
    name, code = "cost-reply", 0xA1

    group: Address
    number: int
    candidate: Address
    cost: float | None  # in halves; None: some path has a router without the extension

    def body(self) -> bytes:
        halves = _UNUSABLE if self.cost is None else min(round(2 * self.cost), 2**63)
        return _REPLY.pack(self.number, halves) + encoded.flow(self.group, self.candidate)

    @classmethod
    def read(cls, body: bytes) -> Self:
        number, halves = _REPLY.unpack_from(body)
        group, candidate = encoded.read_flow(body, _REPLY.size)
        return cls(group, number, candidate, None if halves >= 2**63 else halves / 2)


class _Roll(Extended, frozen=True):
    group: Address
    number: int
    address: Address
    blocked: bool = False

    def body(self) -> bytes:
        return _ROLL.pack(self.number, self.blocked) + encoded.flow(self.group, self.address)

    @classmethod
    def read(cls, body: bytes) -> Self:
        number, blocked = _ROLL.unpack_from(body)
        group, address = encoded.read_flow(body, _ROLL.size)
        return cls(group, number, address, bool(blocked))


class Census(_Roll, frozen=True):
    """Down the shared tree of the RP at `address`."""

    name, code = "rp-census", 0xA6


class Report(_Roll, frozen=True):
    """To the RP: a router with members is at `address`, or one without the extension."""

    name, code = "rp-report", 0xA7


class Hop(NamedTuple):
    router: Address
    link: Address  # its subnet, toward the next hop; ANY at the end
    metric: int  # of this router's route to the target


class Trace(Extended, frozen=True):
    """Goes from `start` along the reverse path to `target`, and then to the candidate RP."""

    name, code = "rp-trace", 0xA8
    WALKING, ARRIVED, BLOCKED = range(3)

    group: Address
    number: int
    candidate: Address
    start: Address
    target: Address
    state: int = WALKING
    hops: tuple[Hop, ...] = ()

    def body(self) -> bytes:
        head = _TRACE.pack(self.number, self.state, len(self.hops))
        named = _addresses(self.group, self.candidate, self.start, self.target)
        return head + named + b"".join(_HOP.pack(*hop) for hop in self.hops)

    @classmethod
    def read(cls, body: bytes) -> Self:
        number, state, count = _TRACE.unpack_from(body)
        group, candidate, start, target = _read_addresses(body, _TRACE.size, 3)
        at = _TRACE.size + encoded.MASKED.size + 3 * encoded.UNICAST.size
        hops = tuple(Hop(*_HOP.unpack_from(body, at + n * _HOP.size)) for n in range(count))
        return cls(group, number, candidate, start, target, state, hops)


KINDS = (CostQuery, CostReply, NewRp, IAmRp, RpConfirm, RpAsk, Census, Report, Trace)


def _addresses(group: Address, *unicasts: Address) -> bytes:
    return encoded.group(group) + encoded.unicasts(*unicasts)


def _read_addresses(body: bytes, at: int, unicasts: int) -> tuple[Address, ...]:
    group = encoded.read_group(body, at)
    return group, *encoded.read_unicasts(body, at + encoded.MASKED.size, unicasts)
