"""A candidate RP's answer to COST_QUERY (section 4.2 of the paper cited in `__init__.py`)."""

from collections.abc import Callable

from pimd.extensions.relocation import cost
from pimd.extensions.relocation.messages import CostQuery, CostReply, RpTrace, TraceState
from pimd.extensions.relocation.services import RETRY_INTERVAL, RETRY_TIMEOUT, RelocationServices
from pimd.wire.address import Address


class CostCalculation:
    """Traces the paths of the tree that this candidate would have, and replies with its cost.

    `rp` is the current RP, which has sent the query. `own` is this router's address as a candidate
    RP. `ended` is called when this state can be deleted.
    """

    def __init__(
        self,
        services: RelocationServices,
        query: CostQuery,
        rp: Address,
        own: Address,
        ended: Callable[[], object],
    ) -> None:
        self._services = services
        self.query = query
        self._rp = rp
        self._own_address = own
        self._on_ended = ended
        # Each stage is a set of paths still to be traced, as pairs of start and target. The paths
        # to the sources come first, because they reveal a source's DR that lacks the extension.
        # Such a DR would never start its own trace in the second stage.
        self._stages = [
            {(own, source) for source in query.sources},
            {(router, own) for router in (*query.members, *query.others)},
        ]
        self._paths: dict[tuple[Address, Address], cost.Path] = {}  # by start and target
        self._reply: CostReply | None = None
        self._started_at = services.context.now()
        self.timer = services.context.timers.timer(self._advance)
        self.timer.start(0)

    def send_reply(self) -> None:
        """Send the COST_REPLY, if it is ready."""
        if self._reply:
            self._services.unicast(self._reply, self._rp, self._own_address)

    def on_trace(self, trace: RpTrace) -> None:
        """Record a finished RP Trace. If it did not reach its target, reply without a cost."""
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
        """Send the unanswered traces of this stage, or send the reply after the last stage.

        Delete this state if the reply was sent earlier, or if tracing outlasts RETRY_TIMEOUT.
        """
        if self._reply or self._services.context.now() > self._started_at + RETRY_TIMEOUT:
            self.timer.stop()
            self._on_ended()
            return
        self._stages = list(filter(None, self._stages))
        if not self._stages:
            self._answer(self._cost())
            return
        for start, target in sorted(self._stages[0]):
            trace = RpTrace(self.query.group, self.query.number, self._own_address, start, target)
            self._services.unicast(trace, start, self._own_address)
        self.timer.start(RETRY_INTERVAL)

    def _answer(self, result: float | None) -> None:
        self._reply = CostReply(self.query.group, self.query.number, self._own_address, result)
        self.send_reply()
        # Keep this state while the current RP may still repeat its query, or appoint this router
        # as the next RP. Each of those two steps lasts up to RETRY_TIMEOUT, and a third such
        # period is a margin.
        self.timer.start(3 * RETRY_TIMEOUT)

    def _cost(self) -> float:
        """Compute the cost from the traced paths, with the function that the query asks for."""
        query, own = self.query, self._own_address
        to_sources = [self._paths[own, source] for source in query.sources]
        if query.paper:
            # The paper's distances are to the sources' routers, each of which counts once.
            paths = {path[-1].router: path for path in to_sources if path}.values()
            degree = sum(len(link.neighbors) for link in self._services.router.interfaces)
            distances = [sum(cost.links(path, query.by_route).values()) for path in paths]
            return cost.paper(distances, degree)
        from_members = [self._paths[member, own] for member in query.members]
        return cost.tree(to_sources, from_members, query.by_route)
