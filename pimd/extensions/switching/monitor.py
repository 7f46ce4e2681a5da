"""Computes a flow's delay, rate and loss at this router from Path Echoes.

An echo follows the same path as the data. So without loss, the source's router and this router
count the same number of packets between two echoes.

The two routers' clocks need not agree, because only differences are used. The delay is half the
shortest round trip, plus the time by which the latest echo was slower than the echo of that round
trip.
"""

from collections import deque
from statistics import median
from typing import NamedTuple

from pimd.core.io import FlowCount
from pimd.extensions.switching.messages import PathEcho, Quality
from pimd.wire.address import Address

WINDOW = 2.0  # Rate and loss are averaged over this many seconds.
MIN_WINDOW = 0.4  # There is no measurement until the samples span this many seconds.
MIN_SPACING = 0.1  # A sample that comes sooner than this after the last is ignored.
MAX_AGE = 10.0  # Samples stay valid this long, because a congested path loses most echoes.
BASE_LIFETIME = 60.0  # The shortest round trip expires after this time, because clocks drift.


class Sample(NamedTuple):
    """One Path Echo, with the time and the flow's local counters at its arrival."""

    time: float
    round_trip: float
    echo: PathEcho
    counted: FlowCount  # this router's counters

    @property
    def lag(self) -> float:
        """The one-way delay, plus the unknown difference of the clocks."""
        return self.time - self.echo.clock / 1e6

    def delay(self, base: "Sample") -> float:
        """The one-way delay. `base` is the sample with the shortest round trip."""
        return max(0.0, base.round_trip / 2 + self.lag - base.lag)


class Measurement(NamedTuple):
    """A flow's quality at this router, and the rate at which its source sends."""

    quality: Quality
    offered: float  # the rate at the source's router, in bits a second


class Monitor:
    """Keeps one flow's recent samples, and computes a measurement from them."""

    def __init__(self) -> None:
        self._samples: deque[Sample] = deque()
        # The first has the shortest round trip. The others replace it in turn as it expires.
        self._bases: deque[Sample] = deque()
        self._route: tuple[Address, ...] = ()

    def add(self, sample: Sample) -> None:
        """Add a sample. If the path has changed or a counter was reset, drop the earlier ones."""
        samples, bases = self._samples, self._bases
        last = samples[-1] if samples else None
        counters_reset = last and (
            sample.echo.packets < last.echo.packets or sample.counted < last.counted
        )
        if sample.echo.route != self._route or counters_reset:
            self._route = sample.echo.route
            samples.clear()
            bases.clear()
        elif last and sample.time - last.time < MIN_SPACING:
            return
        while bases and bases[-1].round_trip >= sample.round_trip:
            bases.pop()
        bases.append(sample)
        while sample.time - bases[0].time > BASE_LIFETIME:
            bases.popleft()
        samples.append(sample)
        while len(samples) > 2 and sample.time - samples[1].time >= WINDOW:
            samples.popleft()

    def read(self, now: float) -> Measurement | None:
        """The measurement, or None if the samples are too few or too old, or the source is idle."""
        if not self._samples:
            return None
        first, last = self._samples[0], self._samples[-1]
        local_interval, source_interval = (
            last.time - first.time,
            (last.echo.clock - first.echo.clock) / 1e6,
        )
        sent = last.echo.packets - first.echo.packets
        if (
            now - last.time > MAX_AGE
            or min(local_interval, source_interval) < MIN_WINDOW
            or not sent
        ):
            return None
        offered = max(0, last.echo.octets - first.echo.octets) * 8 / source_interval
        # A growing queue drops nothing yet, but delivers more slowly. That counts as loss.
        expected = sent * max(1.0, local_interval / source_interval)
        loss = loss_fraction(last.counted.packets - first.counted.packets, expected)
        delay = median(each.delay(self._bases[0]) for each in list(self._samples)[-3:])
        return Measurement(Quality(delay, loss, offered * (1 - loss)), offered)


def loss_fraction(arrived: float, expected: float) -> float:
    """The fraction of the expected packets that did not arrive.

    One missing packet is ignored, because the two counters are not read at the same instant.
    """
    return min(1.0, max(0.0, expected - arrived - 1) / expected) if expected else 0.0
