"""The timers of a router, kept in one heap that is ordered by deadline.

Most timers, such as holdtimes, are restarted far more often than they expire. So extending a timer
only stores the new deadline in the timer. Its record in the heap is corrected when that record
reaches the top. A stopped timer leaves a stale record in the heap. The heap is rebuilt when the
stale records outnumber the valid ones by more than `_STALE_RECORD_MARGIN`.
"""

from collections.abc import Callable
from heapq import heapify, heappop, heappush, heapreplace
from itertools import count
from math import inf

from pimd.core.io import Clock

_STALE_RECORD_MARGIN = 64  # so that a small heap is not rebuilt again and again


class Timer:
    """A timer that calls its callback once when it expires. Stop it before you delete its owner."""

    __slots__ = ("_callback", "_heap", "_record_deadline", "deadline")

    def __init__(self, heap: "TimerHeap", callback: Callable[[], object]) -> None:
        self._heap = heap
        self._callback = callback
        self._record_deadline = inf  # the deadline in this timer's valid heap record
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
            if when != timer._record_deadline:  # the record is stale
                heappop(records)
            elif when != timer.deadline:  # the timer has been extended
                timer._record_deadline = timer.deadline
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
        was_running, will_run = timer.deadline != inf, deadline != inf
        self._running += will_run - was_running
        timer.deadline = deadline
        if deadline == inf:
            timer._record_deadline = inf
        elif deadline < timer._record_deadline:
            timer._record_deadline = deadline
            heappush(self._records, (deadline, next(self._order), timer))
        if len(self._records) > 2 * self._running + _STALE_RECORD_MARGIN:
            self._remove_stale_records()

    def _remove_stale_records(self) -> None:
        """Rebuild the heap with one record for each running timer."""
        valid = {
            timer: (deadline, serial, timer)
            for deadline, serial, timer in self._records
            if deadline == timer._record_deadline
        }
        self._records[:] = valid.values()
        heapify(self._records)
