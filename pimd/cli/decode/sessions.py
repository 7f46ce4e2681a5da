"""The BGP and BGMP messages in a capture's TCP segments, each at the frame that completes it."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from msgspec.structs import asdict

from pimd.cli.decode.datagrams import Datagram
from pimd.wire import bgmp, bgp, tcp
from pimd.wire.address import format_address
from pimd.wire.advert import UNLIMITED
from pimd.wire.errors import DecodeError
from pimd.wire.pim.qos import Refusal
from pimd.wire.session import Message, Notification, Open, SessionError

MOST_EARLY = 256  # segments that wait for a missing one
_SPACE = 2**32


@dataclass
class _Direction:
    expected: int
    early: dict[int, bytes] = field(default_factory=dict)
    stream: bytearray = field(default_factory=bytearray)
    four_octets: bool | None = None  # as its OPEN said

    def add(self, sequence: int, data: bytes) -> None:
        self.early[sequence] = data
        if len(self.early) > MOST_EARLY:  # it was never captured
            self.expected, self.stream = next(iter(self.early)), bytearray()
        while due := [
            start for start in self.early if (self.expected - start) % _SPACE < _SPACE / 2
        ]:
            new = self.early.pop(due[0])[(self.expected - due[0]) % _SPACE :]
            self.stream += new
            self.expected = (self.expected + len(new)) % _SPACE


class Sessions:
    def __init__(self) -> None:
        self._directions: dict[tuple[object, ...], _Direction] = {}

    def read(self, datagram: Datagram) -> Iterator[tuple[str, dict[str, Any]]]:
        """Each message's type and fields."""
        try:
            if isinstance(datagram.payload, DecodeError):
                raise datagram.payload
            segment = tcp.decode(datagram.payload)
        except DecodeError as error:
            yield _malformed("tcp", error)
            return
        ours, theirs = (datagram.source, segment.source_port), (datagram.destination, segment.port)
        key, start = (datagram.frame.tap, ours, theirs), segment.sequence
        if segment.flags & tcp.SYN:
            self._directions[key] = _Direction((start + 1) % _SPACE)
        if not segment.data:
            return
        way = self._directions.setdefault(key, _Direction(start))
        way.add(start, segment.data)
        back = self._directions.get((datagram.frame.tap, theirs, ours))
        dialect = bgmp if bgmp.PORT in (segment.source_port, segment.port) else bgp
        while way.stream:
            size = None  # after a bad header, nothing of the stream so far can be trusted
            try:
                size = dialect.length(way.stream)
                if size is None or size > len(way.stream):
                    return
                whole = bytes(way.stream[:size])
                message = bgmp.decode(whole) if dialect is bgmp else _read_bgp(whole, way, back)
                yield f"{dialect.NAME}-{message.name}", _fields(message, dialect is bgp)
            except SessionError as error:
                yield _malformed(dialect.NAME, error)
            del way.stream[:size]


def _read_bgp(whole: bytes, way: _Direction, back: _Direction | None) -> Message:
    """Without both OPENs, the width of AS numbers has to be guessed."""
    said = way.four_octets, back.four_octets if back else None
    try:
        message = bgp.decode(whole, four_octets=False not in said)
    except SessionError:
        if None not in said:
            raise
        message = bgp.decode(whole, four_octets=False)
    if isinstance(message, Open):
        way.four_octets = message.four_octets
    return message


def _malformed(protocol: str, error: DecodeError) -> tuple[str, dict[str, Any]]:
    return "malformed", {"protocol": protocol, "reason": error.reason, "detail": str(error)}


def _fields(message: Message, is_bgp: bool) -> dict[str, Any]:
    match message:
        case Open():
            own = asdict(message) if is_bgp else {"hold_time": message.hold_time}
            return own | {"identifier": format_address(message.identifier)}
        case Notification():
            return asdict(message) | {"data": message.data.hex()}
        case bgmp.Update():
            return {"entries": list(map(_entry, message.entries))}
        case bgp.Update(attributes=own):
            lists = "announced", "withdrawn", "unicast", "unicast_withdrawn"
            return {name: list(map(str, getattr(message, name))) for name in lists} | {
                "path": own.domains,
                "next_hop": format_address(own.next_hop) if own.next_hop else None,
                "bandwidth": None if own.bandwidth == UNLIMITED else own.bandwidth,
            }
    return {}


def _entry(entry: bgmp.Entry) -> dict[str, Any]:
    row: dict[str, Any] = {
        "verb": entry.verb.name.lower().replace("_", "-"),
        "group": format_address(entry.group),
        "source": format_address(entry.source),
    }
    if entry.verb is bgmp.Verb.POISON_REVERSE:
        row["poisoned"] = bool(entry.flag)
    if entry.verb >= bgmp.Verb.QOS_JOIN:
        row |= {"number": entry.number, "rate": entry.rate, "holdtime": entry.holdtime}
        row["routers"] = list(map(format_address, entry.addresses))
    if entry.verb is bgmp.Verb.JOIN_NACK:
        row["reason"] = Refusal.word(entry.flag)
    return row
