"""Records the router's events.

Each event goes to standard error, to the file given with `--events`, to the history that
`pimd events` prints, and to each follower. A follower is a client of `pimd events --follow`.
"""

import asyncio
import sys
import time
from collections import deque
from contextlib import suppress
from typing import Any, BinaryIO

import msgspec

from pimd.core.io import Event

HISTORY = 1000  # how many recent events are kept
BACKLOG = 10_000  # how many events are queued for a slow follower; it misses any further ones
LEVELS = ("debug", "info", "warning")


def as_row(event: Event) -> dict[str, Any]:
    """Return an event as a JSON object. `time` is monotonic, and `unix_time` is wall-clock time."""
    unix_time = round(event.time + time.time() - time.monotonic(), 6)
    common_fields = {
        "time": event.time,
        "unix_time": unix_time,
        "event": event.name,
        "level": event.level,
    }
    return common_fields | event.fields


class EventLog:
    """Passes each event to all its destinations. Only standard error is filtered by `level`."""

    def __init__(self, level: str, file: BinaryIO | None) -> None:
        self._logged_levels = LEVELS[LEVELS.index(level) :]
        self._file = file
        self.history: deque[Event] = deque(maxlen=HISTORY)
        self.followers: set[asyncio.Queue[Event]] = set()

    def record(self, event: Event) -> None:
        self.history.append(event)
        for follower in self.followers:
            with suppress(asyncio.QueueFull):
                follower.put_nowait(event)
        try:
            if event.level in self._logged_levels:
                fields = "".join(
                    f" {key}={_format_value(value)}" for key, value in event.fields.items()
                )
                print(
                    f"{time.strftime('%F %T')} {event.level} {event.name}{fields}", file=sys.stderr
                )
            if self._file:
                self._file.write(msgspec.json.encode(as_row(event)) + b"\n")
        except OSError:
            pass  # a full disk or a closed pipe must not stop a router

    def flush(self) -> None:
        if self._file:
            with suppress(OSError):
                self._file.flush()


def _format_value(value: object) -> str:
    """Format a value for a log line: a single word as it is, and anything else as JSON."""
    plain = isinstance(value, str) and value.isprintable() and " " not in value
    return str(value) if plain else msgspec.json.encode(value).decode()
