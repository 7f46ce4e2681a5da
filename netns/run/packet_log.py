"""Records every test packet that was sent and received, and counts each receiver's losses.

A packet counts for a receiver if it was sent between that receiver's join and leave. Its arrival
time does not matter. So a packet that was already in flight at the join is not counted, and the lab
waits for a packet that is still in flight at the leave.
"""

from array import array
from bisect import bisect_left
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from math import inf
from statistics import median
from typing import NamedTuple

from netns.run.traffic import Arrival, Departure, Stream, Subscription
from netns.topology.plan import Plan
from pimd.wire.address import Address

# A packet's arrival can be collected before its departure is. But if its sequence number exceeds
# the number of known departures by more than this, the packet must be from another program.
_MAX_ARRIVALS_AHEAD = 100_000
_ARRAY_GROWTH = 64  # how many entries are added to a listener's arrays in advance


class FlowKey(NamedTuple):
    """Identifies a flow: one source host's packets to one group, at one receiver host."""

    source: str
    group: Address  # for unicast cross traffic, this is the receiver's address
    receiver: str


class Packet(NamedTuple):
    """What happened to one packet at one receiver."""

    number: int
    copies: int  # how many copies arrived
    delay: float  # the delay of the first copy, in seconds
    sent_at: float  # on the backend's clock


class Totals(NamedTuple):
    """The totals of one flow."""

    sent: int
    received: int
    duplicates: int
    delay: float | None  # the median delay of the first copies, in seconds


@dataclass(slots=True)
class _Sent:
    """A stream, with the time at which each of its packets was sent."""

    stream: Stream
    source: Address
    times: "array[float]" = field(default_factory=lambda: array("d"))  # by packet number


@dataclass(slots=True)
class _Received:
    """The packets of one stream that reached one listener, indexed by sequence number."""

    copies: "array[int]" = field(default_factory=lambda: array("I"))
    delays: "array[float]" = field(default_factory=lambda: array("d"))

    def has(self, number: int) -> bool:
        return number < len(self.copies) and self.copies[number] > 0


@dataclass(slots=True)
class Listener:
    """A subscription, with the periods in which it was joined and the packets that it received."""

    subscription: Subscription
    periods: list[tuple[float, float]] = field(default_factory=list)  # join and leave times
    received: dict[int, _Received] = field(default_factory=dict)  # by stream ID
    longest_delay: float | None = None  # in seconds, among all packets that it has received

    @property
    def joined(self) -> bool:
        return bool(self.periods) and self.periods[-1][1] == inf

    def join(self, now: float) -> None:
        self.periods.append((now, inf))

    def leave(self, now: float) -> None:
        self.periods[-1] = (self.periods[-1][0], now)

    def expected_numbers(self, sent: _Sent, since: float, until: float) -> Iterator[range]:
        """Yield the ranges of sequence numbers that were sent while this listener was joined."""
        subscription, stream = self.subscription, sent.stream
        if subscription.port == stream.port and subscription.source in (None, sent.source):
            for start, end in self.periods:
                first = bisect_left(sent.times, max(start, since))
                yield range(first, bisect_left(sent.times, min(end, until)))


class PacketLog:
    """All streams and listeners of a run, with their departures and arrivals."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._sent: dict[int, _Sent] = {}
        self._sent_by_destination: dict[Address, list[_Sent]] = {}
        self._listeners: dict[int, Listener] = {}
        self._listeners_of: dict[tuple[str, Address], list[Listener]] = {}

    @property
    def listeners(self) -> Iterable[Listener]:
        return self._listeners.values()

    @property
    def streams(self) -> list[Stream]:
        return [sent.stream for sent in self._sent.values()]

    def add_stream(self, stream: Stream) -> None:
        source = self._plan.nodes[stream.host].address_for(stream.destination)
        sent = self._sent[stream.id] = _Sent(stream, source)
        self._sent_by_destination.setdefault(stream.destination, []).append(sent)

    def listeners_of(self, host: str, group: Address) -> list[Listener]:
        return self._listeners_of.get((host, group), [])

    def listener(self, host: str, group: Address, source: Address | None, port: int) -> Listener:
        """Return the listener for this subscription, and create it if it is new."""
        known = self._listeners_of.setdefault((host, group), [])
        for listener in known:
            if (listener.subscription.source, listener.subscription.port) == (source, port):
                return listener
        serial = len(self._listeners) + 1
        new = Listener(Subscription(id=serial, host=host, group=group, source=source, port=port))
        self._listeners[serial] = new
        known.append(new)
        return new

    def record(self, departures: Iterable[Departure], arrivals: Iterable[Arrival]) -> None:
        for departure in departures:
            self._sent[departure.stream].times.append(departure.time)
        for subscription, source, stream, number, sent_at, time, _ in arrivals:
            sent = self._sent.get(stream)
            if (
                sent is None
                or sent.source != source
                or number > len(sent.times) + _MAX_ARRIVALS_AHEAD
            ):
                continue  # the packet is from another program
            listener = self._listeners[subscription]
            received = listener.received.get(stream)
            if received is None:
                received = listener.received[stream] = _Received()
            if number >= len(received.copies):
                zeros = [0] * (number + _ARRAY_GROWTH - len(received.copies))
                received.copies.extend(zeros)
                received.delays.extend(zeros)
            if not received.copies[number]:
                received.delays[number] = time - sent_at
            received.copies[number] += 1
            listener.longest_delay = max(listener.longest_delay or 0.0, time - sent_at)

    def is_complete(self, stream: Stream) -> bool:
        """Return whether all of the stream's packets have been sent."""
        return len(self._sent[stream.id].times) == stream.count

    def may_be_in_flight(self, listener: Listener, until: float, lifetime: float) -> bool:
        """Return whether a packet for this listener may still be in flight.

        Only each stream's last packet before `until` is checked, and only if it was sent at most
        `lifetime` seconds before `until`. Links keep packets in order, so this packet is the last
        to arrive, unless the path changes.
        """
        for sent in self._sent_by_destination.get(listener.subscription.group, ()):
            received = listener.received.get(sent.stream.id) or _Received()
            for numbers in listener.expected_numbers(sent, until - lifetime, until):
                if numbers and not received.has(numbers[-1]):
                    return True
        return False

    def flows(self, receiver: str | None = None) -> list[FlowKey]:
        """Return a key for each sender, group and subscribed host, or only for one `receiver`."""
        keys = {
            FlowKey(sent.stream.host, subscription.group, subscription.host): None
            for subscription in (listener.subscription for listener in self.listeners)
            if receiver in (None, subscription.host)
            for sent in self._sent_by_destination.get(subscription.group, ())
            if subscription.source in (None, sent.source)
        }
        return list(keys)

    def packets(self, key: FlowKey, since: float, until: float) -> Iterator[Packet]:
        """Yield the packets that count for a flow, stream by stream."""
        for sent in self._sent_by_destination.get(key.group, ()):
            if sent.stream.host != key.source:
                continue
            # A host with two matching joins has two sockets, and one copy at each is not a
            # duplicate. So for each packet, only the socket with the most copies counts.
            best_by_number: dict[int, tuple[int, float]] = {}
            for listener in self.listeners_of(key.receiver, key.group):
                received = listener.received.get(sent.stream.id) or _Received()
                for numbers in listener.expected_numbers(sent, since, until):
                    for number in numbers:
                        copies_and_delay = (0, 0.0)
                        if number < len(received.copies):
                            copies_and_delay = (received.copies[number], received.delays[number])
                        best_by_number[number] = max(
                            copies_and_delay, best_by_number.get(number, copies_and_delay)
                        )
            for number in sorted(best_by_number):
                yield Packet(number, *best_by_number[number], sent.times[number])

    def totals(self, key: FlowKey, since: float, until: float) -> Totals:
        sent, duplicates, delays = 0, 0, []
        for _, copies, delay, _ in self.packets(key, since, until):
            sent += 1
            if copies:
                duplicates += copies - 1
                delays.append(delay)
        return Totals(sent, len(delays), duplicates, median(delays) if delays else None)
