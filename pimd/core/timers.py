"""One heap for all of a router's timers.

Soft state is refreshed far more often than it expires, so putting a timer off only writes its
deadline; the heap's record is moved when it comes up. A stopped timer leaves its record behind,
and the heap is rebuilt when those outnumber the live ones.
"""

from collections.abc import Callable
from heapq import heapify, heappop, heappush, heapreplace
from itertools import count
from math import inf

from pimd.core.io import Clock


class Timer:
    """Calls back once when it runs out. Its owner stops it before going away."""

    __slots__ = ("_callback", "_heap", "_queued", "deadline")

    def __init__(self, heap: "TimerHeap", callback: Callable[[], object]) -> None:
        self._heap = heap
        self._callback = callback
        self._queued = inf  # the time on this timer's valid record in the heap
        self.deadline = inf

    @property
    def running(self) -> bool:
        return self.deadline != inf

    @property
    def remaining(self) -> float:
        """Seconds to go; infinite when stopped."""
        return max(0.0, self.deadline - self._heap.now())

    def start(self, seconds: float) -> None:
        """Start or restart. An infinite time stops the timer."""
        self._heap._set(self, self._heap.now() + seconds)

    def stop(self) -> None:
        self._heap._set(self, inf)

    def at_most(self, seconds: float) -> None:
        """Bring the timer forward, or start it."""
        if seconds < self.remaining:
            self.start(seconds)

    def at_least(self, seconds: float) -> None:
        """Put a running timer off."""
        if seconds > self.remaining:
            self.start(seconds)


class TimerHeap:
    def __init__(self, clock: Clock) -> None:
        self.now = clock
        self._records: list[tuple[float, int, Timer]] = []
        self._order = count()
        self._running = 0

    def timer(self, callback: Callable[[], object]) -> Timer:
        return Timer(self, callback)

    def __len__(self) -> int:
        """How many timers are running."""
        return self._running

    def deadline(self) -> float | None:
        """When the next timer runs out."""
        records = self._records
        while records:
            when, _, timer = records[0]
            if when != timer._queued:
                heappop(records)
            elif when != timer.deadline:
                timer._queued = timer.deadline
                heapreplace(records, (timer.deadline, next(self._order), timer))
            else:
                return when
        return None

    def fire(self, now: float) -> bool:
        """Run the earliest timer if it is due, and say whether one was."""
        when = self.deadline()
        if when is None or when > now:
            return False
        timer = heappop(self._records)[2]
        timer.stop()
        timer._callback()
        return True

    def _set(self, timer: Timer, deadline: float) -> None:
        self._running += (deadline != inf) - (timer.deadline != inf)
        timer.deadline = deadline
        if deadline == inf:
            timer._queued = inf
        elif deadline < timer._queued:
            timer._queued = deadline
            heappush(self._records, (deadline, next(self._order), timer))
        if len(self._records) > 2 * self._running + 64:
            live = {id(r[2]): r for r in self._records if r[0] == r[2]._queued}
            self._records[:] = live.values()
            heapify(self._records)
