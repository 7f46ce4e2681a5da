"""Computes a flow's delay, rate and loss at this router from Path Echoes.

This router sends Path Probes to the source's router, which answers each with an echo. An echo
follows the same path as the data. So without loss, the source's router and this router count the
same number of packets between two echoes.

The two routers' clocks need not agree, because only differences are used. The sample with the
shortest round trip is called the base. The delay is half the base's round trip, plus the time by
which the latest echo was slower than the base's echo.

A full queue delays only the direction of the data. If even the base has waited in such a queue,
halving its round trip gives too short a delay. So while packets are lost, the delay is computed as
the round trip minus the delay toward the source. The delay toward the source is known from the last
time without loss, even if the flow was then on another path.
"""

from collections import deque
from statistics import median
from typing import NamedTuple

from msgspec.structs import replace

from pimd.core.io import FlowCount
from pimd.extensions.switching.messages import PathEcho, Quality
from pimd.wire.address import Address

WINDOW = 2.0  # Rate and loss are averaged over this many seconds.
MIN_WINDOW = 0.4  # There is no measurement until the samples span this many seconds.
MIN_SPACING = 0.1  # A sample that comes sooner than this after the last is ignored.
MAX_AGE = 10.0  # Samples stay valid this long, because a congested path loses most echoes.
BASE_LIFETIME = 60.0  # The shortest round trip expires after this time, because clocks drift.
# If the delay toward the source grows by more than this fraction of the round trip between a path's
# first two samples, the first sample is out of date, and is not used as the base.
MAX_FIRST_SAMPLE_ERROR = 0.1


class Sample(NamedTuple):
    """One Path Echo, with the time and the flow's local counters at its arrival."""

    time: float
    round_trip: float
    echo: PathEcho
    counted: FlowCount  # this router's counters

    @property
    def transit_time(self) -> float:
        """The one-way delay, plus the unknown difference of the clocks."""
        return self.time - self.echo.clock / 1e6

    def delay(self, base: "Sample") -> float:
        """The one-way delay. `base` is the sample with the shortest round trip."""
        return max(0.0, base.round_trip / 2 + self.transit_time - base.transit_time)


class Measurement(NamedTuple):
    """A flow's quality at this router, and the rate at which its source sends."""

    quality: Quality
    offered: float  # the rate at the source's router, in bits a second


class _Traffic(NamedTuple):
    """The source's rate in bits a second, and the fraction of its packets that is lost."""

    offered: float
    loss: float


class Monitor:
    """Keeps one flow's recent samples, and computes a measurement from them."""

    def __init__(self) -> None:
        self._samples: deque[Sample] = deque()
        # The first item is the base. When it expires, the next item becomes the base.
        self._bases: deque[Sample] = deque()
        self.route: tuple[Address, ...] = ()
        self._samples_on_path = 0  # the number of samples from this path
        self._lossless_base: Sample | None = None  # the base at the last time without loss
        self._delay_to_source: float | None = None  # None until it is known for this path

    def add(self, sample: Sample) -> None:
        """Add a sample. If the path has changed or a counter was reset, drop the earlier ones."""
        samples, bases = self._samples, self._bases
        last = samples[-1] if samples else None
        # If an echo is lost, we repeat the probe, and the upstream neighbour answers it with an
        # estimate (see `extrapolated`). The estimated counters can be a little too high, so a small
        # step back is not a reset.
        counters_reset = last and (
            sample.echo.packets < last.echo.packets / 2 or sample.counted < last.counted
        )
        if sample.echo.route != self.route or counters_reset:
            self.route, self._samples_on_path, self._delay_to_source = sample.echo.route, 0, None
            samples.clear()
            bases.clear()
        elif last and sample.time - last.time < MIN_SPACING:
            return
        elif last and self._samples_on_path == 1:
            # This is the path's second sample. The first probe may have crossed a link just before
            # that link became slower. With its round trip as the base, delays would be too short.
            slower_to_source = (
                sample.round_trip - last.round_trip - (sample.transit_time - last.transit_time)
            )
            if slower_to_source > MAX_FIRST_SAMPLE_ERROR * sample.round_trip:
                bases.clear()
        self._samples_on_path += 1
        while bases and bases[-1].round_trip >= sample.round_trip:
            bases.pop()
        bases.append(sample)
        while sample.time - bases[0].time > BASE_LIFETIME:
            bases.popleft()
        samples.append(sample)
        while len(samples) > 2 and sample.time - samples[1].time >= WINDOW:
            samples.popleft()
        self._update_delay_to_source(sample)

    @property
    def delay_uncertainty(self) -> float:
        """By how many seconds the computed delay may be too short.

        Such an error arises if a queue was already full before the first probe.
        """
        traffic = self._traffic()
        unknown = traffic and traffic.loss and self._delay_to_source is None
        return self._bases[0].round_trip / 2 if unknown else 0.0

    def extrapolated(self, now: float, counted: FlowCount) -> Sample | None:
        """The last sample as it would be if it had arrived now, or None if it is too old.

        The source's counters are advanced by the packets and bytes that have arrived here since
        that sample, plus those that were probably lost on the way.
        """
        if not self._samples or (age := now - self._samples[-1].time) > WINDOW:
            return None
        last, traffic = self._samples[-1], self._traffic()
        if counted < last.counted or (traffic and traffic.loss == 1):
            return None
        delivery = 1 - traffic.loss if traffic else 1
        echo = last.echo
        packets, octets, clock = (
            min(2**64 - 1, round(value))
            for value in (
                echo.packets + (counted.packets - last.counted.packets) / delivery,
                echo.octets + (counted.octets - last.counted.octets) / delivery,
                echo.clock + age * 1e6,
            )
        )
        echo = replace(echo, packets=packets, octets=octets, clock=clock)
        return Sample(now, last.round_trip, echo, counted)

    def delay_of(self, sample: Sample) -> float | None:
        """The one-way delay of an echo from any path.

        The result is None if the echo's clock is not that of the router which sends our echoes.
        """
        if not self._bases:
            return None
        return _if_plausible(
            sample, self._delay(self._bases[0]) + sample.transit_time - self._bases[0].transit_time
        )

    def read(self, now: float) -> Measurement | None:
        """The measurement, or None if the samples are too few or too old, or the source is idle."""
        traffic = self._traffic()
        if traffic is None or now - self._samples[-1].time > MAX_AGE:
            return None
        offered, loss = traffic
        delay = median(map(self._delay, list(self._samples)[-3:]))
        return Measurement(Quality(delay, loss, offered * (1 - loss)), offered)

    def _delay(self, sample: Sample) -> float:
        """A sample's one-way delay.

        If the base has waited in a full queue, half its round trip includes only half of that wait.
        The other half is added here, if the delay toward the source is known.
        """
        base, to_source = self._bases[0], self._delay_to_source
        left_out = 0.0 if to_source is None else max(0.0, base.round_trip / 2 - to_source)
        return sample.delay(base) + left_out

    def _update_delay_to_source(self, sample: Sample) -> None:
        """Update the delay toward the source.

        After a full window without loss, it is half the shortest round trip. On a new path, it is
        derived from the difference of the clocks that was measured on the old path.
        """
        traffic, earlier = self._traffic(), self._lossless_base
        if traffic and not traffic.loss and sample.time - self._samples[0].time >= WINDOW:
            self._lossless_base = self._bases[0]
            self._delay_to_source = self._lossless_base.round_trip / 2
        elif self._delay_to_source is None and earlier:
            delay = _if_plausible(
                sample, earlier.round_trip / 2 + sample.transit_time - earlier.transit_time
            )
            if delay is not None and sample.time - earlier.time < 2 * BASE_LIFETIME:
                self._delay_to_source = sample.round_trip - delay

    def _traffic(self) -> _Traffic | None:
        """The source's rate and the loss, or None if the samples do not show them."""
        if not self._samples:
            return None
        first, last = self._samples[0], self._samples[-1]
        local_interval, source_interval = (
            last.time - first.time,
            (last.echo.clock - first.echo.clock) / 1e6,
        )
        sent = last.echo.packets - first.echo.packets
        if min(local_interval, source_interval) < MIN_WINDOW or sent <= 0:
            return None
        offered = max(0, last.echo.octets - first.echo.octets) * 8 / source_interval
        # A growing queue drops nothing yet, but delivers more slowly. That counts as loss.
        expected = sent * max(1.0, local_interval / source_interval)
        arrived = last.counted.packets - first.counted.packets
        return _Traffic(offered, loss_fraction(arrived, expected))


def _if_plausible(sample: Sample, delay: float) -> float | None:
    """The delay, if it is between 0 and the sample's round trip, or else None.

    A delay outside that range means that the compared echoes had their times from different clocks.
    """
    return delay if 0 <= delay <= sample.round_trip else None


def loss_fraction(arrived: float, expected: float) -> float:
    """The fraction of the expected packets that did not arrive.

    One missing packet is ignored, because the two counters are not read at the same instant.
    """
    return min(1.0, max(0.0, expected - arrived - 1) / expected) if expected else 0.0
