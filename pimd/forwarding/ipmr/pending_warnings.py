"""Collects the plane's warnings until its next `tick` passes them to the log."""

from collections.abc import Iterator
from contextlib import contextmanager

from pimd.forwarding.plane import PlaneError


class PendingWarnings:
    """The warnings since the last tick. A warning that repeats is kept once."""

    def __init__(self) -> None:
        self._texts: dict[str, None] = {}  # an ordered set
        self.injection_failed = False  # the plane reads and resets this

    def add(self, text: str) -> None:
        self._texts[text] = None

    @contextmanager
    def on_error(self, consequence: str) -> Iterator[None]:
        """If the kernel refuses a request in this block, add a warning and continue after it."""
        try:
            yield
        except (OSError, PlaneError) as error:
            cause = error.strerror if isinstance(error, OSError) else error
            self.add(f"{consequence} ({cause})")

    @contextmanager
    def on_injection_error(self) -> Iterator[None]:
        """Like `on_error`, for a block that injects packets. It also sets `injection_failed`."""
        with self.on_error("a packet that the daemon forwards itself was lost"):
            try:
                yield
            except (OSError, PlaneError):
                self.injection_failed = True
                raise

    def raise_all(self) -> None:
        """Raise PlaneError with the warnings, if there are any, and forget them."""
        texts, self._texts = self._texts, {}
        if texts:
            raise PlaneError("; ".join(texts))
