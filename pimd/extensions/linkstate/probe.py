"""Measures the delay to a neighbour as half the shortest recent round trip.

The two routers' clocks need not agree.
"""

from collections import deque
from collections.abc import Callable

from pimd.core.context import Context
from pimd.core.interfaces import Peer
from pimd.extensions.linkstate.messages import LinkProbe

PERIOD = 10.0  # seconds between two probes
FIRST_PERIOD = 0.5  # the period until there are enough samples
SAMPLES = 3  # the number of recent round trips of which the shortest counts
# A change is advertised if it exceeds both this fraction and this many seconds.
MIN_CHANGE = 0.1, 0.0002


class DelayProbe:
    """Sends Link Probes to one neighbour, and calls `changed` when `delay` has a new value."""

    def __init__(self, context: Context, peer: Peer, changed: Callable[[], None]) -> None:
        self._context = context
        self._peer = peer
        self._changed = changed
        self._samples: deque[float] = deque(maxlen=SAMPLES)
        self._sent: dict[int, float] = {}  # the time of sending, by token
        self.delay: float | None = None
        self.timer = context.timers.timer(self._send)
        self.timer.start(0)

    def on_echo(self, token: int) -> None:
        if (sent := self._sent.pop(token, None)) is None:
            return
        # Early samples may be too long, because the first probes queue behind the link-state
        # database that new neighbours send to each other.
        settling = len(self._samples) < SAMPLES
        self._samples.append((self._context.now() - sent) / 2)
        delay, (fraction, seconds) = min(self._samples), MIN_CHANGE
        if self.delay is None or abs(delay - self.delay) > max(
            0 if settling else fraction * self.delay, seconds
        ):
            self.delay = delay
            self._changed()

    def _send(self) -> None:
        token = self._context.rng.getrandbits(32)
        self._sent = dict(list(self._sent.items())[-SAMPLES:]) | {token: self._context.now()}
        self._peer.send(LinkProbe(token))
        # Probe quickly until there are enough samples. The probe just sent will give one more,
        # hence the - 1. Also slow down if SAMPLES probes are unanswered.
        needs_samples = len(self._samples) < SAMPLES - 1 and len(self._sent) < SAMPLES
        self.timer.start(FIRST_PERIOD if needs_samples else PERIOD)
