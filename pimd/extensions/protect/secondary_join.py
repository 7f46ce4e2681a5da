"""Keeps a flow joined through one more neighbour than the core's upstream state machine does."""

from pimd.core.interfaces import Peer
from pimd.core.sm.flow import Flow
from pimd.core.sm.upstream import SLOTS_PER_PERIOD


class SecondaryJoin:
    """Sends a flow's periodic Joins to `peer`, the neighbour whose path is not in use.

    The link to that neighbour has no third router, so no Join is suppressed.
    """

    def __init__(self, flow: Flow) -> None:
        self._flow = flow
        self.peer: Peer | None = None
        self._timer = flow.tib.context.timers.timer(self.send)

    def move_to(self, peer: Peer | None) -> None:
        """Send the Joins to `peer` from now on, or to no neighbour if it is None.

        The previous neighbour gets a Prune, unless the core now sends its own Joins there.
        """
        if peer == self.peer:
            return
        flow, old, self.peer = self._flow, self.peer, peer
        if old and not (flow.upstream.joined and flow.upstream.peer == old):
            flow.tib.outbox.prune(old, flow.group, flow.join_prune_source())
        self.send()

    def send(self) -> None:
        """Send the Join at once, and then periodically."""
        flow, context = self._flow, self._flow.tib.context
        if self.peer is None:
            self._timer.stop()
            return
        flow.tib.outbox.join(self.peer, flow.group, flow.join_prune_source())
        period = context.config.timers.join_prune_period
        self._timer.start(period - context.now() % (period / SLOTS_PER_PERIOD))
