"""Measures the delay to a neighbour as half the shortest recent round trip.

The two routers' clocks need not agree.
"""

from collections import deque
from collections.abc import Callable

from pimd.core.context import Context
from pimd.core.interfaces import Peer
from pimd.extensions.linkstate.messages import LinkProbe

PERIOD = 10.0  # seconds between two probes
INITIAL_PERIOD = 0.5  # the period until there are enough samples
SAMPLES = 3  # the number of recent round trips of which the shortest counts
# A change of the delay is advertised only if it exceeds both of these.
MIN_CHANGE_FRACTION = 0.1
MIN_CHANGE_SECONDS = 0.0002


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
        # database that new neighbours send to each other. So until there are SAMPLES samples, a
        # change needs to exceed only MIN_CHANGE_SECONDS.
        fraction = 0 if len(self._samples) < SAMPLES else MIN_CHANGE_FRACTION
        self._samples.append((self._context.now() - sent) / 2)
        delay = min(self._samples)
        threshold = max(fraction * (self.delay or 0), MIN_CHANGE_SECONDS)
        if self.delay is None or abs(delay - self.delay) > threshold:
            self.delay = delay
            self._changed()

    def _send(self) -> None:
        token = self._context.rng.getrandbits(32)
        recent_unanswered = dict(list(self._sent.items())[-SAMPLES:])
        self._sent = recent_unanswered | {token: self._context.now()}
        self._peer.send(LinkProbe(token))
        # Probe quickly until there are enough samples, unless the neighbour does not answer.
        expected_samples = len(self._samples) + 1  # with the probe that was just sent
        needs_samples = expected_samples < SAMPLES and len(self._sent) < SAMPLES
        self.timer.start(INITIAL_PERIOD if needs_samples else PERIOD)
