"""Reassembles a capture's TCP streams, and reads each message at the frame that completes it."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from pimd.cli.decode.datagrams import Datagram
from pimd.extensions.catalog import Catalog
from pimd.wire import tcp
from pimd.wire.errors import DecodeError

MAX_OUT_OF_ORDER = 256  # segments that wait for a missing one
_SEQUENCE_SPACE = 2**32


@dataclass
class _Direction:
    expected: int
    early: dict[int, bytes] = field(default_factory=dict)
    stream: bytearray = field(default_factory=bytearray)
    state: dict[str, Any] = field(default_factory=dict)  # what the decoder remembers

    def add(self, sequence: int, data: bytes) -> None:
        self.early[sequence] = data
        if len(self.early) > MAX_OUT_OF_ORDER:  # the missing segment was never captured
            self.expected, self.stream = next(iter(self.early)), bytearray()
        while due := [
            start
            for start in self.early
            if (self.expected - start) % _SEQUENCE_SPACE < _SEQUENCE_SPACE / 2
        ]:
            new = self.early.pop(due[0])[(self.expected - due[0]) % _SEQUENCE_SPACE :]
            self.stream += new
            self.expected = (self.expected + len(new)) % _SEQUENCE_SPACE


class Sessions:
    def __init__(self, catalog: Catalog) -> None:
        self._decoders = catalog.tcp_decoders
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
        ports = self._decoders.keys() & {segment.source_port, segment.port}
        if (
            not ports
        ):  # it was reassembled from fragments, of which only one seemed to have the port
            return
        if segment.flags & tcp.SYN:
            self._directions[key] = _Direction((start + 1) % _SEQUENCE_SPACE)
        if not segment.data:
            return
        way = self._directions.setdefault(key, _Direction(start))
        way.add(start, segment.data)
        back = self._directions.get((datagram.frame.tap, theirs, ours))
        # If both ports are known ones, the higher decides, so that both directions agree.
        decoder = self._decoders[max(ports)]
        while way.stream:
            size = None  # after a bad header, the whole stream so far is discarded
            try:
                size = decoder.length(way.stream)
                if size is None or size > len(way.stream):
                    return
                whole = bytes(way.stream[:size])
                name, fields = decoder.read(whole, way.state, back.state if back else {})
                yield f"{decoder.name}-{name}", fields
            except DecodeError as error:
                yield _malformed(decoder.name, error)
            del way.stream[:size]


def _malformed(protocol: str, error: DecodeError) -> tuple[str, dict[str, Any]]:
    return "malformed", {"protocol": protocol, "reason": error.reason, "detail": str(error)}
