"""Virtual time, in seconds, and timers.

Actions that are due at the same instant run in the order in which they were scheduled.
"""

from collections.abc import Callable
from heapq import heappop, heappush
from itertools import count
from math import inf
from typing import Any, TypeVarTuple

from netns.errors import LabError

Arguments = TypeVarTuple("Arguments")

# The limit of actions at one instant. It ends a run in which two routers answer each other
# endlessly over links without delay.
MAX_ACTIONS_AT_ONCE = 5_000_000


class Clock:
    """The virtual clock and its queue of scheduled actions."""

    def __init__(self) -> None:
        self.time = 0.0
        self._pending: list[tuple[float, int, Callable[..., object], tuple[Any, ...]]] = []
        self._order = count()

    def now(self) -> float:
        return self.time

    def at(self, when: float, action: Callable[[*Arguments], object], *args: *Arguments) -> None:
        """Schedule an action. `when` must not be in the past."""
        heappush(self._pending, (when, next(self._order), action, args))

    def run(self, until: float) -> None:
        """Run the actions that are due up to `until`, and then set the time to `until`."""
        pending, actions_at_this_time = self._pending, 0
        while pending and pending[0][0] <= until:
            when, _, action, args = heappop(pending)
            if when > self.time:
                self.time, actions_at_this_time = when, 0
            elif (actions_at_this_time := actions_at_this_time + 1) > MAX_ACTIONS_AT_ONCE:
                raise LabError(
                    f"time stands still at {when:g} s: packets circle on links without delay; "
                    "give the links a delay, and capture them to find the loop"
                )
            action(*args)
        self.time = max(self.time, until)

    def clear(self) -> None:
        self._pending.clear()


class Timer:
    """A restartable timer.

    Postponing the timer adds nothing to the clock's queue. When the old deadline is reached, the
    timer is queued again for its new deadline.
    """

    __slots__ = ("_action", "_clock", "_queued_for", "deadline")

    def __init__(self, clock: Clock, action: Callable[[], object]) -> None:
        self._clock = clock
        self._action = action
        self._queued_for = inf  # the time of this timer's valid entry in the clock's queue
        self.deadline = inf  # inf while the timer is not running

    def set(self, when: float) -> None:
        self.deadline = when
        if when < self._queued_for:
            self._queued_for = max(when, self._clock.time)
            self._clock.at(self._queued_for, self._expire, self._queued_for)

    def stop(self) -> None:
        self.deadline = inf

    def _expire(self, queued: float) -> None:
        if queued != self._queued_for:
            return  # the timer was set to an earlier time, which made this entry obsolete
        self._queued_for = inf
        if self.deadline > queued:
            self.set(self.deadline)
        else:
            self.deadline = inf
            self._action()
