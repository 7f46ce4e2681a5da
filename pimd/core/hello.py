"""When an interface sends Hellos, and what they say (RFC 7761 4.3.1)."""

from __future__ import annotations

from math import ceil
from typing import TYPE_CHECKING

from pimd.core.context import Context
from pimd.wire import pim

if TYPE_CHECKING:
    from pimd.core.interfaces import Interface


def holdtime(period: float) -> int:
    """RFC 7761 4.11: how long others keep what we refresh once a period."""
    return ceil(3.5 * period)


class Hellos:
    def __init__(self, context: Context, interface: Interface) -> None:
        self._context = context
        self._interface = interface
        self._periodic = context.timers.timer(self._on_period)
        self._triggered = context.timers.timer(self._send)
        self._last: pim.Hello | None = None
        self._owed = False  # some router on the link may not know us yet
        self.generation_id = 0

    def start(self) -> None:
        self.generation_id = self._context.rng.getrandbits(32)
        self._last = None
        self._owed = True
        self._periodic.start(self._random_delay())

    def stop(self, goodbye: bool) -> None:
        if goodbye and self._last:
            self._interface.transmit(self._hello(0))
        self._periodic.stop()
        self._triggered.stop()
        self._last = None
        self._owed = False

    def greet(self) -> None:
        """A neighbour is new, or has restarted."""
        self._owed = True
        self._triggered.at_most(self._random_delay())

    def introduce(self) -> None:
        """Routers ignore a stranger, so a Hello that is due goes ahead of any other message."""
        if self._owed:
            self._send()

    def refresh(self) -> None:
        """Send a Hello at once if it would say something new."""
        period = self._context.config.timers.hello_period
        if self._last and self._last != self._hello(holdtime(period)):
            self._send()
            self._periodic.at_most(period)

    def _on_period(self) -> None:
        self._send()
        self._periodic.start(self._context.config.timers.hello_period)

    def _send(self) -> None:
        self._owed = False
        self._triggered.stop()
        self._last = self._hello(holdtime(self._context.config.timers.hello_period))
        self._interface.transmit(self._last)

    def _hello(self, holdtime: int) -> pim.Hello:
        interface, timers = self._interface, self._context.config.timers
        return pim.Hello(
            holdtime=holdtime,
            lan_prune_delay=pim.LanPruneDelay(
                False,
                round(timers.propagation_delay * 1000),
                round(timers.override_interval * 1000),
            ),
            dr_priority=interface.config.dr_priority,
            generation_id=self.generation_id,
            addresses=tuple(own for own, _ in interface.link.addresses if own != interface.address),
            options=interface.listener.hello_options(interface),
        )

    def _random_delay(self) -> float:
        return self._context.rng.uniform(0, self._context.config.timers.triggered_hello_delay)
