"""Reassembles a capture's TCP streams, and decodes each message when its last byte arrives."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from pimd.cli.decode.datagrams import Datagram
from pimd.extensions.catalog import Catalog
from pimd.wire import tcp
from pimd.wire.errors import DecodeError

MAX_OUT_OF_ORDER = 256  # the most segments that may wait for a missing one
_SEQUENCE_SPACE = 2**32


@dataclass
class _Direction:
    """The reassembly state of one direction of a TCP connection."""

    next_sequence: int  # the sequence number of the first byte that is still missing
    out_of_order: dict[int, bytes] = field(default_factory=dict)  # by sequence number
    stream: bytearray = field(default_factory=bytearray)  # bytes in order, not yet decoded
    state: dict[str, Any] = field(default_factory=dict)  # kept by the decoder between messages

    def add(self, sequence: int, data: bytes) -> None:
        """Add a segment's data, and move all data that has no gap before it to `stream`."""
        self.out_of_order[sequence] = data
        if len(self.out_of_order) > MAX_OUT_OF_ORDER:
            # Assume that the missing segment was never captured, and continue after the gap.
            self.next_sequence, self.stream = next(iter(self.out_of_order)), bytearray()
        # A segment is ready if it starts at or before `next_sequence`. Sequence numbers wrap.
        while ready := [
            start
            for start in self.out_of_order
            if (self.next_sequence - start) % _SEQUENCE_SPACE < _SEQUENCE_SPACE / 2
        ]:
            already_received = (self.next_sequence - ready[0]) % _SEQUENCE_SPACE
            new = self.out_of_order.pop(ready[0])[already_received:]
            self.stream += new
            self.next_sequence = (self.next_sequence + len(new)) % _SEQUENCE_SPACE


class Sessions:
    """The TCP connections in a capture that use the port of an extension's protocol."""

    def __init__(self, catalog: Catalog) -> None:
        self._decoders = catalog.tcp_decoders
        self._directions: dict[tuple[object, ...], _Direction] = {}  # by tap, sender, receiver

    def read(self, datagram: Datagram) -> Iterator[tuple[str, dict[str, Any]]]:
        """Add a TCP segment. Yield the type and the fields of each message that it completes."""
        try:
            if isinstance(datagram.payload, DecodeError):
                raise datagram.payload
            segment = tcp.decode(datagram.payload)
        except DecodeError as error:
            yield _malformed("tcp", error)
            return
        sender = datagram.source, segment.source_port
        receiver = datagram.destination, segment.port
        key, start = (datagram.frame.tap, sender, receiver), segment.sequence
        ports = self._decoders.keys() & {segment.source_port, segment.port}
        # The module `datagrams` has already tested the ports, but before it joined IP fragments.
        # Only the first fragment has ports, and the data of a later one can match by accident.
        if not ports:
            return
        if segment.flags & tcp.SYN:
            self._directions[key] = _Direction((start + 1) % _SEQUENCE_SPACE)
        if not segment.data:
            return
        direction = self._directions.setdefault(key, _Direction(start))
        direction.add(start, segment.data)
        reverse = self._directions.get((datagram.frame.tap, receiver, sender))
        # If both ports have a decoder, the higher port decides, so that both directions agree.
        decoder = self._decoders[max(ports)]
        while direction.stream:
            size = None  # if it stays None, the header is bad, and `del` empties the whole stream
            try:
                size = decoder.length(direction.stream)
                if size is None or size > len(direction.stream):
                    return
                whole = bytes(direction.stream[:size])
                name, fields = decoder.read(
                    whole, direction.state, reverse.state if reverse else {}
                )
                yield f"{decoder.name}-{name}", fields
            except DecodeError as error:
                yield _malformed(decoder.name, error)
            del direction.stream[:size]


def _malformed(protocol: str, error: DecodeError) -> tuple[str, dict[str, Any]]:
    return "malformed", {"protocol": protocol, "reason": error.reason, "detail": str(error)}
