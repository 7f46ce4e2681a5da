"""The clock that the daemon gives to the core.

The core reads the clock five times to create one route, and on some machines each reading is a
system call. So the time is cached while a batch of inputs is processed.
"""

import time


class Clock:
    """A monotonic clock. Inside a `with` block, every call of `now` returns the same time.

    That time is read at the first call, and not at the start of the block. The daemon has read its
    sockets by then, so no packet gets a time that is earlier than its arrival.
    """

    def __init__(self) -> None:
        self._caching = False
        self._cached: float | None = None

    def __enter__(self) -> None:
        self._caching = True

    def __exit__(self, *_: object) -> None:
        self._caching, self._cached = False, None

    def now(self) -> float:
        if self._cached is not None:
            return self._cached
        now = time.monotonic()
        if self._caching:
            self._cached = now
        return now
