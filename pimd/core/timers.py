"""The timers of a router, kept in one heap that is ordered by deadline.

Soft state is refreshed far more often than it expires. So extending a timer only stores the new
deadline in the timer, and its heap record is corrected when it reaches the top of the heap. A
stopped timer leaves a stale record in the heap. The heap is rebuilt when it has more stale records
than valid ones.
"""

from collections.abc import Callable
from heapq import heapify, heappop, heappush, heapreplace
from itertools import count
from math import inf

from pimd.core.io import Clock

_STALE_RECORD_MARGIN = 64  # further stale records that are allowed, so a small heap is not rebuilt


class Timer:
    """A timer that calls its callback once when it expires. Stop it before you delete its owner."""

    __slots__ = ("_callback", "_heap", "_queued", "deadline")

    def __init__(self, heap: "TimerHeap", callback: Callable[[], object]) -> None:
        self._heap = heap
        self._callback = callback
        self._queued = inf  # the deadline in this timer's valid heap record
        self.deadline = inf

    @property
    def running(self) -> bool:
        return self.deadline != inf

    @property
    def remaining(self) -> float:
        """The seconds until the timer expires, or infinity if it is stopped."""
        return max(0.0, self.deadline - self._heap.now())

    def start(self, seconds: float) -> None:
        """Start or restart the timer. An infinite time stops it."""
        self._heap._set(self, self._heap.now() + seconds)

    def stop(self) -> None:
        self._heap._set(self, inf)

    def at_most(self, seconds: float) -> None:
        """Make the timer expire in `seconds` or sooner. This starts a stopped timer."""
        if seconds < self.remaining:
            self.start(seconds)

    def at_least(self, seconds: float) -> None:
        """Make a running timer expire in `seconds` or later. A stopped timer stays stopped."""
        if seconds > self.remaining:
            self.start(seconds)


class TimerHeap:
    """Creates timers, and runs them in the order of their deadlines."""

    def __init__(self, clock: Clock) -> None:
        self.now = clock
        # Each record is a deadline, a serial number that orders equal deadlines, and the timer.
        self._records: list[tuple[float, int, Timer]] = []
        self._order = count()
        self._running = 0

    def timer(self, callback: Callable[[], object]) -> Timer:
        """Create a stopped timer."""
        return Timer(self, callback)

    def __len__(self) -> int:
        """How many timers are running."""
        return self._running

    def deadline(self) -> float | None:
        """Return the time at which the next timer expires, or None if none is running."""
        records = self._records
        while records:
            when, _, timer = records[0]
            if when != timer._queued:  # the record is stale
                heappop(records)
            elif when != timer.deadline:  # the timer has been extended
                timer._queued = timer.deadline
                heapreplace(records, (timer.deadline, next(self._order), timer))
            else:
                return when
        return None

    def fire(self, now: float) -> bool:
        """Run the earliest timer if it is due. Return whether a timer ran."""
        when = self.deadline()
        if when is None or when > now:
            return False
        timer = heappop(self._records)[2]
        timer.stop()
        timer._callback()
        return True

    def _set(self, timer: Timer, deadline: float) -> None:
        """Change a timer's deadline. Add a heap record only if the timer must expire earlier."""
        self._running += (deadline != inf) - (timer.deadline != inf)
        timer.deadline = deadline
        if deadline == inf:
            timer._queued = inf
        elif deadline < timer._queued:
            timer._queued = deadline
            heappush(self._records, (deadline, next(self._order), timer))
        if len(self._records) > 2 * self._running + _STALE_RECORD_MARGIN:
            live = {id(r[2]): r for r in self._records if r[0] == r[2]._queued}
            self._records[:] = live.values()
            heapify(self._records)
