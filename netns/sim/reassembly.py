"""Reassembles IP fragments (RFC 791 3.2). Like Linux, it has a timeout and rejects overlaps."""

from dataclasses import dataclass, field

from pimd.wire import ip

TIMEOUT = 30.0  # net.ipv4.ipfrag_time


@dataclass(slots=True)
class _Datagram:
    """The fragments of one packet that have arrived so far."""

    started: float
    length: int | None = None  # known from the last fragment
    pieces: dict[int, bytes] = field(default_factory=dict)  # by offset

    def payload(self) -> bytes | None:
        """Return the payload, or None if the fragments overlap or leave a gap.

        Fragments overlap when two copies of a packet were fragmented for different MTUs.
        """
        whole = bytearray()
        for offset, piece in sorted(self.pieces.items()):
            if offset != len(whole):
                return None
            whole += piece
        return bytes(whole) if len(whole) == self.length else None


class Reassembler:
    """The incomplete packets of one node."""

    def __init__(self) -> None:
        self._waiting: dict[tuple[int, ...], _Datagram] = {}  # oldest first

    def add(self, packet: bytes, now: float) -> bytes | None:
        """Return the whole packet if this one is unfragmented or completes one, else None."""
        if not ip.is_fragment(packet):
            return packet
        head = ip.header(packet)
        self._expire(now)
        key = head.source, head.destination, head.protocol, head.identification
        datagram = self._waiting.setdefault(key, _Datagram(now))
        datagram.pieces[head.offset] = packet[head.size :]
        if not head.more_fragments:
            datagram.length = head.offset + head.length - head.size
        if datagram.length is None or sum(map(len, datagram.pieces.values())) < datagram.length:
            return None
        del self._waiting[key]
        if (payload := datagram.payload()) is None:
            return None
        whole = ip.Packet(*key[:3], head.ttl, head.tos, payload, identification=head.identification)
        return ip.encode(whole)

    def _expire(self, now: float) -> None:
        while self._waiting:
            key, oldest = next(iter(self._waiting.items()))
            if now < oldest.started + TIMEOUT:
                break
            del self._waiting[key]
