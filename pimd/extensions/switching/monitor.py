"""A flow's delay, rate and loss at this router, from the echoes that come down its path.

An echo travels behind the data, so between two echoes the source's router and this one should have
counted the same packets. The two clocks are never compared, only their differences: the delay is
half the shortest round trip, plus however much later than then an echo now arrives.
"""

from collections import deque
from statistics import median
from typing import NamedTuple

from pimd.core.io import FlowCount
from pimd.extensions.switching.messages import PathEcho, Quality
from pimd.wire.address import Address

WINDOW = 2.0  # seconds that rate and loss are taken over
SHORTEST = 0.4  # of which there must be this many
SPACING = 0.1  # between two samples that are kept
STALE = 10.0  # a congested path loses most echoes
BASE_LIFE = 60.0  # of the shortest round trip, against the clocks' drift


class Sample(NamedTuple):
    time: float
    round_trip: float
    echo: PathEcho
    counted: FlowCount  # here

    @property
    def lag(self) -> float:
        """The one-way delay, plus the unknown difference of the clocks."""
        return self.time - self.echo.clock / 1e6

    def delay(self, base: "Sample") -> float:
        return max(0.0, base.round_trip / 2 + self.lag - base.lag)


class Reading(NamedTuple):
    quality: Quality
    offered: float  # bits a second, at the source's router


class Monitor:
    def __init__(self) -> None:
        self._samples: deque[Sample] = deque()
        self._bases: deque[Sample] = deque()  # the shortest round trip first; later ones follow
        self._route: tuple[Address, ...] = ()

    def add(self, sample: Sample) -> None:
        samples, bases = self._samples, self._bases
        last = samples[-1] if samples else None
        counted_anew = last and (
            sample.echo.packets < last.echo.packets or sample.counted < last.counted
        )
        if sample.echo.route != self._route or counted_anew:
            self._route = sample.echo.route
            samples.clear()
            bases.clear()
        elif last and sample.time - last.time < SPACING:
            return
        while bases and bases[-1].round_trip >= sample.round_trip:
            bases.pop()
        bases.append(sample)
        while sample.time - bases[0].time > BASE_LIFE:
            bases.popleft()
        samples.append(sample)
        while len(samples) > 2 and sample.time - samples[1].time >= WINDOW:
            samples.popleft()

    def read(self, now: float) -> Reading | None:
        """None while too little is known, or no data is being sent."""
        if not self._samples:
            return None
        first, last = self._samples[0], self._samples[-1]
        here, there = last.time - first.time, (last.echo.clock - first.echo.clock) / 1e6
        sent = last.echo.packets - first.echo.packets
        if now - last.time > STALE or min(here, there) < SHORTEST or not sent:
            return None
        offered = max(0, last.echo.octets - first.echo.octets) * 8 / there
        # A queue that grows loses nothing yet, but passes the packets on more slowly.
        due = sent * max(1.0, here / there)
        loss = shortfall(last.counted.packets - first.counted.packets, due)
        delay = median(each.delay(self._bases[0]) for each in list(self._samples)[-3:])
        return Reading(Quality(delay, loss, offered * (1 - loss)), offered)


def shortfall(arrived: float, due: float) -> float:
    """The share that is missing. Counters are not read at one instant, so one packet is not."""
    return min(1.0, max(0.0, due - arrived - 1) / due) if due else 0.0
