"""The sending of Hellos on an interface (RFC 7761 4.3.1)."""

from __future__ import annotations

from math import ceil
from typing import TYPE_CHECKING

from msgspec.structs import replace

from pimd.core.context import Context
from pimd.wire import pim
from pimd.wire.address import Address

if TYPE_CHECKING:
    from pimd.core.interfaces import Interface


def holdtime(period: float) -> int:
    """Return a periodic message's holdtime in seconds, which is 3.5 periods (RFC 7761 4.11)."""
    return ceil(3.5 * period)


class Hellos:
    """The Hello timers and the Generation ID of one interface.

    On a link with several subnets, Hellos are also sent from other addresses of the interface
    than its primary one. These are the extra addresses; see
    `Interface.choose_extra_addresses`.
    """

    def __init__(self, context: Context, interface: Interface) -> None:
        self._context = context
        self._interface = interface
        self._periodic = context.timers.timer(self._on_period)
        self._triggered = context.timers.timer(self._send)
        self._last_sent: pim.Hello | None = None
        self._last_sent_extra: dict[Address, pim.Hello] = {}  # by extra address
        self._due = False  # true while some router on the link may not have our Hello
        self.generation_id = 0

    def start(self) -> None:
        """Choose a new Generation ID, and schedule the first Hello."""
        self.generation_id = self._context.rng.getrandbits(32)
        self._last_sent = None
        self._due = True
        self._periodic.start(self._random_delay())

    def stop(self, goodbye: bool) -> None:
        """Stop sending Hellos. With `goodbye`, first send one with a holdtime of 0."""
        if goodbye and self._last_sent:
            for address in self._last_sent_extra:
                self._interface.transmit(self._extra_hello(0), address)
            self._interface.transmit(self._hello(0), self._interface.address)
        self._last_sent_extra = {}
        self._periodic.stop()
        self._triggered.stop()
        self._last_sent = None
        self._due = False

    def trigger(self) -> None:
        """Schedule a Hello after a random delay, because a neighbour is new or has restarted."""
        self._due = True
        self._triggered.at_most(self._random_delay())

    def send_if_due(self) -> None:
        """Send a scheduled Hello at once, ahead of another message.

        Routers ignore messages from a router whose Hello they have not received.
        """
        if self._due:
            self._send()

    def refresh(self) -> None:
        """Send a Hello at once if its content differs from that of the last one."""
        period = self._context.config.timers.hello_period
        if self._last_sent and self._last_sent != self._hello(holdtime(period)):
            self._send()
            self._periodic.at_most(period)
        self.refresh_extra()

    def refresh_extra(self) -> None:
        """Announce at once any change of the extra addresses, or of their DR priority."""
        if self._last_sent:
            self._send_extra(only_changed=True)

    def _on_period(self) -> None:
        self._send()
        self._periodic.start(self._context.config.timers.hello_period)

    def _send(self) -> None:
        self._due = False
        self._triggered.stop()
        self._last_sent = self._hello(holdtime(self._context.config.timers.hello_period))
        self._interface.transmit(self._last_sent, self._interface.address)
        self._send_extra(only_changed=False)

    def _send_extra(self, only_changed: bool) -> None:
        """Send a Hello from each extra address, and one with holdtime 0 from each former one."""
        interface, before = self._interface, self._last_sent_extra
        if not (before or interface.extra_addresses):
            return
        hello = self._extra_hello(holdtime(self._context.config.timers.hello_period))
        self._last_sent_extra = dict.fromkeys(interface.extra_addresses, hello)
        for address, _ in interface.link.addresses:
            if address in self._last_sent_extra:
                if not only_changed or before.get(address) != hello:
                    interface.transmit(hello, address)
            elif address in before:
                interface.transmit(self._extra_hello(0), address)

    def _extra_hello(self, holdtime: int) -> pim.Hello:
        """Build the Hello of an extra address. Unlike the main Hello, it has no Address List."""
        priority = self._interface.neighbors.extra_dr_priority
        return replace(self._hello(holdtime), addresses=(), dr_priority=priority)

    def _hello(self, holdtime: int) -> pim.Hello:
        interface, timers = self._interface, self._context.config.timers
        return pim.Hello(
            holdtime=holdtime,
            lan_prune_delay=pim.LanPruneDelay(
                False,  # the T bit: this router does not offer to disable Join suppression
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
