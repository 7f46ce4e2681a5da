"""Counts packets for `pimlab recv`, which does not know what the senders have sent.

Loss is detected from gaps in a stream's sequence numbers. Packets from other programs have no
sequence numbers, so they are only counted.
"""

from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass, field
from statistics import median

from netns.run.backend import Row
from netns.run.traffic import Arrival
from netns.topology.plan import Plan
from pimd.wire.address import Address, format_address

HISTORY_LENGTH = 65536  # packets of a stream that are kept, to find duplicates and the median delay


@dataclass(slots=True)
class _Stream:
    """The counts of one stream. `lowest` and `highest` are the extreme sequence numbers so far."""

    lowest: int
    highest: int
    received: int = 0
    duplicates: int = 0
    recent_numbers: dict[int, None] = field(default_factory=dict)  # oldest first
    delays: deque[float] = field(default_factory=lambda: deque(maxlen=HISTORY_LENGTH))  # seconds

    def add(self, number: int, delay: float) -> None:
        if number in self.recent_numbers:
            self.duplicates += 1
            return
        if len(self.recent_numbers) == 2 * HISTORY_LENGTH:  # forget the older half
            self.recent_numbers = dict.fromkeys(list(self.recent_numbers)[HISTORY_LENGTH:])
        self.recent_numbers[number] = None
        self.received += 1
        self.lowest, self.highest = min(self.lowest, number), max(self.highest, number)
        self.delays.append(delay)


class Reception:
    """The running totals of one receiver."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._streams: dict[tuple[Address, int], _Stream] = {}  # by source and stream ID
        self._has_new_packets = False

    def record(self, arrivals: Iterable[Arrival]) -> None:
        for arrival in arrivals:
            key, self._has_new_packets = (arrival.source, arrival.stream), True
            if key not in self._streams:
                self._streams[key] = _Stream(arrival.number, arrival.number)
            if arrival.stream:  # stream 0 is another program's traffic
                self._streams[key].add(arrival.number, arrival.time - arrival.sent)
            else:
                self._streams[key].received += 1

    def totals(self) -> list[Row]:
        """Return a row for each stream. Loss, duplicates and delay are None for other programs."""
        rows = []
        for (source, stream_id), stream in self._streams.items():
            node = self._plan.node_at(source)
            lost = max(0, stream.highest - stream.lowest + 1 - stream.received)
            rows.append(
                {
                    "source": node.name if node else format_address(source),
                    "received": stream.received,
                    "lost": lost if stream_id else None,
                    "duplicates": stream.duplicates if stream_id else None,
                    "delay_ms": round(median(stream.delays) * 1000, 3) if stream_id else None,
                }
            )
        return rows

    def progress(self) -> str:
        """Return the totals as text, or "nothing new" if no packet came since the last call."""
        has_new_packets, self._has_new_packets = self._has_new_packets, False
        return str(self) if has_new_packets or not self._streams else "nothing new"

    def __str__(self) -> str:
        def describe(row: Row) -> str:
            text = f"{row['received']} from {row['source']}"
            if row["lost"] is None:
                return text
            return (
                f"{text}, {row['lost']} lost, {row['duplicates']} twice, {row['delay_ms']:.1f} ms"
            )

        return "; ".join(map(describe, self.totals())) or "nothing"
