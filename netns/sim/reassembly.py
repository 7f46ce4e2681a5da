"""Reassembles IP fragments (RFC 791 3.2, RFC 8200 4.5).

Like Linux, it has a timeout and rejects overlaps.
"""

from dataclasses import dataclass, field

from pimd.wire import ip

TIMEOUT = 30.0  # seconds; the default of net.ipv4.ipfrag_time, which is used for both families


@dataclass(slots=True)
class _Datagram:
    """The fragments of one packet that have arrived so far."""

    started: float
    length: int | None = None  # of the payload; it is known when the last fragment has arrived
    fragments: dict[int, bytes] = field(default_factory=dict)  # by offset

    def payload(self) -> bytes | None:
        """Return the payload, or None if the fragments overlap or leave a gap.

        Fragments overlap when two copies of a packet were fragmented for different MTUs.
        """
        whole = bytearray()
        for offset, fragment in sorted(self.fragments.items()):
            if offset != len(whole):
                return None
            whole += fragment
        return bytes(whole) if len(whole) == self.length else None


class Reassembler:
    """The incomplete packets of one node."""

    def __init__(self) -> None:
        self._waiting: dict[tuple[int, ...], _Datagram] = {}  # oldest first

    def add(self, packet: bytes, now: float) -> bytes | None:
        """Take a packet or a fragment. Return the whole packet, or None if it is not complete."""
        if not ip.is_fragment(packet):
            return packet
        header = ip.header(packet)
        self._expire(now)
        key = header.source, header.destination, header.protocol, header.identification
        datagram = self._waiting.setdefault(key, _Datagram(now))
        datagram.fragments[header.offset] = packet[header.size :]
        if not header.more_fragments:
            datagram.length = header.offset + header.length - header.size
        if datagram.length is None or sum(map(len, datagram.fragments.values())) < datagram.length:
            return None
        del self._waiting[key]
        if (payload := datagram.payload()) is None:
            return None
        whole = ip.Packet(
            header.source,
            header.destination,
            header.protocol,
            header.ttl,
            header.tos,
            payload,
            identification=header.identification,
        )
        return ip.encode(whole)

    def _expire(self, now: float) -> None:
        while self._waiting:
            key, oldest = next(iter(self._waiting.items()))
            if now < oldest.started + TIMEOUT:
                break
            del self._waiting[key]
