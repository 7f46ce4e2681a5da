"""The core's clock. A new route reads it five times, and on some machines each is a system call."""

import time


class Clock:
    """Monotonic. Within a `with` block it stands still from its first reading on.

    That reading follows those of the sockets, so nothing is dated before it has arrived.
    """

    def __init__(self) -> None:
        self._holding = False
        self._held: float | None = None

    def __enter__(self) -> None:
        self._holding = True

    def __exit__(self, *_: object) -> None:
        self._holding, self._held = False, None

    def now(self) -> float:
        if self._held is not None:
            return self._held
        now = time.monotonic()
        if self._holding:
            self._held = now
        return now
