"""Linux's timerfd, which Python's os module provides only from version 3.13."""

import ctypes
import os
import time
from math import inf

_ABSOLUTE = 1  # TFD_TIMER_ABSTIME
_NANOSECONDS = 10**9


class TimerFd:
    """A descriptor that becomes readable at a chosen time, on the clock of `time.monotonic`."""

    def __init__(self) -> None:
        self._libc = ctypes.CDLL(None, use_errno=True)
        self._descriptor: int = self._libc.timerfd_create(time.CLOCK_MONOTONIC, os.O_CLOEXEC)
        if self._descriptor < 0:
            raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
        self._when = inf

    def fileno(self) -> int:
        return self._descriptor

    def set(self, when: float) -> None:
        """Set the time, which may be in the past. With infinity, the descriptor is not readable."""
        if when != self._when:
            self._when = when
            # The kernel takes a time of zero to mean that the timer is off.
            nanoseconds = 0 if when == inf else int(max(1, when * _NANOSECONDS))
            setting = (ctypes.c_long * 4)(0, 0, *divmod(nanoseconds, _NANOSECONDS))
            self._libc.timerfd_settime(self._descriptor, _ABSOLUTE, setting, None)

    def close(self) -> None:
        os.close(self._descriptor)
