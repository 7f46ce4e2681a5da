"""The delay to a neighbour: half the shortest recent round trip, which needs no common clock."""

from collections import deque
from collections.abc import Callable

from pimd.core.context import Context
from pimd.core.interfaces import Peer
from pimd.extensions.linkstate.messages import LinkProbe

PERIOD = 10.0
FIRST_PERIOD = 0.5  # until there are enough samples
SAMPLES = 3
NOTABLE = 0.1, 0.0002  # a change is advertised when it passes this share, and this many seconds


class Probe:
    def __init__(self, context: Context, peer: Peer, changed: Callable[[], None]) -> None:
        self._context = context
        self._peer = peer
        self._changed = changed
        self._samples: deque[float] = deque(maxlen=SAMPLES)
        self._sent: dict[int, float] = {}  # when, by token
        self.delay: float | None = None
        self.timer = context.timers.timer(self._send)
        self.timer.start(0)

    def echoed(self, token: int) -> None:
        if (sent := self._sent.pop(token, None)) is None:
            return
        settling = len(self._samples) < SAMPLES  # the first may have queued behind the sync
        self._samples.append((self._context.now() - sent) / 2)
        delay, (share, least) = min(self._samples), NOTABLE
        if self.delay is None or abs(delay - self.delay) > max(
            0 if settling else share * self.delay, least
        ):
            self.delay = delay
            self._changed()

    def _send(self) -> None:
        token = self._context.rng.getrandbits(32)
        self._sent = dict(list(self._sent.items())[-SAMPLES:]) | {token: self._context.now()}
        self._peer.send(LinkProbe(token))
        eager = len(self._samples) < SAMPLES - 1 and len(self._sent) < SAMPLES
        self.timer.start(FIRST_PERIOD if eager else PERIOD)
