"""A candidate RP's answer to COST_QUERY (section 4.2)."""

from collections.abc import Callable

from pimd.extensions.relocation import cost
from pimd.extensions.relocation.common import RETRY_INTERVAL, RETRY_TIMEOUT, Common
from pimd.extensions.relocation.messages import CostQuery, CostReply, RpTrace, TraceState
from pimd.wire.address import Address


class CostCalculation:
    """Traces the paths of the tree that this candidate would have, and replies with its cost."""

    def __init__(
        self,
        common: Common,
        query: CostQuery,
        rp: Address,
        own: Address,
        ended: Callable[[], object],
    ) -> None:
        self._common = common
        self.query = query
        self._rp = rp
        self._own = own
        self._ended = ended
        # The paths to the sources are traced first, because they reveal a first-hop router that
        # lacks the extension.
        self._stages = [
            {(own, source) for source in query.sources},
            {(router, own) for router in (*query.members, *query.others)},
        ]
        self._paths: dict[tuple[Address, Address], cost.Path] = {}  # by start and target
        self._reply: CostReply | None = None
        self._began = common.context.now()
        self.timer = common.context.timers.timer(self._advance)
        self.timer.start(0)

    def repeat(self) -> None:
        """Send the COST_REPLY, if it is ready."""
        if self._reply:
            self._common.unicast(self._reply, self._rp, self._own)

    def on_trace(self, trace: RpTrace) -> None:
        """Record a finished RP Trace. If it was blocked, reply that there is no cost."""
        ends = trace.start, trace.target
        if self._reply or trace.number != self.query.number or ends not in self._stages[0]:
            return
        self._stages[0].remove(ends)
        self._paths[ends] = trace.hops
        if trace.state != TraceState.ARRIVED:
            self._answer(None)
        elif not self._stages[0]:
            self._advance()

    def _advance(self) -> None:
        """Send the traces of this stage that are unanswered, or reply, or delete this state."""
        if self._reply or self._common.context.now() > self._began + RETRY_TIMEOUT:
            self.timer.stop()
            self._ended()
            return
        self._stages = list(filter(None, self._stages))
        if not self._stages:
            self._answer(self._cost())
            return
        for start, target in sorted(self._stages[0]):
            trace = RpTrace(self.query.group, self.query.number, self._own, start, target)
            self._common.unicast(trace, start, self._own)
        self.timer.start(RETRY_INTERVAL)

    def _answer(self, result: float | None) -> None:
        self._reply = CostReply(self.query.group, self.query.number, self._own, result)
        self.repeat()
        # Stay for a repeated query, and for a NEW_RP that appoints this router.
        self.timer.start(3 * RETRY_TIMEOUT)

    def _cost(self) -> float:
        query, own = self.query, self._own
        to_sources = [self._paths[own, source] for source in query.sources]
        if query.paper:
            # The paper's distances are to the sources' routers, each of which counts once.
            paths = {path[-1].router: path for path in to_sources if path}.values()
            degree = sum(len(link.neighbors) for link in self._common.router.interfaces)
            distances = [sum(cost.links(path, query.by_route).values()) for path in paths]
            return cost.paper(distances, degree)
        return cost.tree(to_sources, [self._paths[m, own] for m in query.members], query.by_route)
