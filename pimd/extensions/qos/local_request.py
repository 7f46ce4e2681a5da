"""A last-hop router's request for a reservation on behalf of its own members."""

from collections.abc import Callable

from pimd.core.context import Context
from pimd.core.interfaces import Interface
from pimd.extensions.nack import NackReason
from pimd.extensions.qos.settings import QosSettings
from pimd.wire.address import Address


class LocalRequest:
    """The request for one flow's rate, in bit/s. The request is made in rounds.

    A round tries up to `qos.tries` paths. If all of them fail, the next round starts after about
    `qos.retry` seconds. `changed` is called when a round starts.
    """

    def __init__(self, context: Context, rate: int, changed: Callable[[], None]) -> None:
        self._context = context
        self._changed = changed
        self.rate = rate
        self.interfaces: tuple[Interface, ...] = ()  # toward the members
        # The links on which the request was refused in this round. A link is given by the ID of
        # its upstream router's interface.
        self.avoid: list[Address] = []
        self.border: Address | None = None  # the border router that a Join-NACK told us to try
        self.reason: int | None = None  # the NackReason of the last refusal
        self.retry_timer = context.timers.timer(self.start_round)

    @property
    def refused(self) -> bool:
        """Whether the last round has failed. The flow is on best effort until the next round."""
        return self.retry_timer.running

    @property
    def _settings(self) -> QosSettings:
        return QosSettings.of(self._context.config)

    def on_granted(self) -> None:
        self.avoid, self.border, self.reason = [], None, None

    def on_refusal(self, reason: int, link: Address) -> None:
        """Avoid `link` for the rest of this round, because a Join-NACK has named it.

        With the reason OTHER_BORDER, `link` is instead the ID of a border router to try next.
        """
        if reason == NackReason.OTHER_BORDER and self.border is None:
            self.border = link
            return
        self.reason = reason
        self.avoid.append(link)
        if len(self.avoid) >= self._settings.tries:
            self.give_up(reason)

    def give_up(self, reason: int) -> None:
        """End this round, and schedule the next."""
        self.reason = reason
        # Two requests can both fail because each holds bandwidth that the other needs. The random
        # factor makes them try again at different times.
        self.retry_timer.start(self._settings.retry * self._context.rng.uniform(0.75, 1.25))

    def link_state_changed(self) -> None:
        """Search again at once if the last round failed only because it found no path.

        Such a round sends no messages, so repeating it puts no load on the network.
        """
        if self.refused and self.reason == NackReason.NO_PATH and not self.avoid:
            self.start_round()

    def on_neighbor_up(self, link: Address) -> None:
        """Try again at once if the request was refused on the link from this neighbour."""
        if self.refused and link in self.avoid:
            self.start_round()

    def on_enforcement_restored(self, interface: Interface) -> None:
        """Try again at once if this interface to the members can enforce reservations again."""
        if self.refused and interface in self.interfaces:
            self.start_round()

    def start_round(self) -> None:
        self.retry_timer.stop()
        self.avoid, self.border = [], None
        self._changed()
