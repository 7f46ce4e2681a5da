"""A last-hop router's wish for one flow: it tries path after path, and then rests."""

from collections.abc import Callable

from pimd.core.context import Context
from pimd.core.interfaces import Interface
from pimd.extensions.nack import NackReason
from pimd.extensions.qos.settings import QosSettings
from pimd.wire.address import Address


class Request:
    def __init__(self, context: Context, rate: int, changed: Callable[[], None]) -> None:
        self._context = context
        self._changed = changed
        self.rate = rate
        self.interfaces: tuple[Interface, ...] = ()  # toward the members
        self.avoid: list[Address] = []  # the links that have refused it in this round
        self.border: Address | None = None  # that another has sent it to, in this round
        self.reason: int | None = None  # of the last refusal
        self.rest = context.timers.timer(self.wake)

    @property
    def refused(self) -> bool:
        """On best effort until the next round."""
        return self.rest.running

    def granted(self) -> None:
        self.avoid, self.border, self.reason = [], None, None

    def turned_down(self, reason: int, link: Address) -> None:
        if reason == NackReason.OTHER_BORDER and self.border is None:
            self.border = link
            return
        self.reason = reason
        self.avoid.append(link)
        if len(self.avoid) >= QosSettings.of(self._context.config).tries:
            self.give_up(reason)

    def give_up(self, reason: int) -> None:
        self.reason = reason
        # Two requests that have each taken what the other needed should not meet again.
        self.rest.start(
            QosSettings.of(self._context.config).retry * self._context.rng.uniform(0.75, 1.25)
        )

    def link_state_changed(self) -> None:
        """A request that found no path at all has asked nobody, so it may look again for free."""
        if self.refused and self.reason == NackReason.NO_PATH and not self.avoid:
            self.wake()

    def neighbor_came(self, address: Address) -> None:
        if self.refused and address in self.avoid:
            self.wake()

    def wake(self) -> None:
        self.rest.stop()
        self.avoid, self.border = [], None
        self._changed()
