"""Keeps a flow joined through one more neighbour than the core's upstream state machine does."""

from pimd.core.interfaces import Peer
from pimd.core.sm.flow import Flow
from pimd.core.sm.upstream import SLOTS_PER_PERIOD


class SecondaryJoin:
    """The Join Timer toward `peer`. Its link has no third router, so no Join is suppressed."""

    def __init__(self, flow: Flow) -> None:
        self._flow = flow
        self.peer: Peer | None = None
        self._timer = flow.tib.context.timers.timer(self.send)

    def move_to(self, peer: Peer | None) -> None:
        """Join this neighbour, and prune the previous one unless the core has joined it."""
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
