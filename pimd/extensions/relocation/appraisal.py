"""Section 4.2: a candidate's answer to one COST_QUERY."""

from collections.abc import Callable

from pimd.extensions.relocation import cost
from pimd.extensions.relocation.domain import PATIENCE, RETRY, Domain
from pimd.extensions.relocation.messages import CostQuery, CostReply, RpTrace, TraceState
from pimd.wire.address import Address


class Appraisal:
    def __init__(
        self,
        domain: Domain,
        query: CostQuery,
        rp: Address,
        own: Address,
        ended: Callable[[], object],
    ) -> None:
        self._domain = domain
        self.query = query
        self._rp = rp
        self._own = own
        self._ended = ended
        # The ways to the sources come first: they show a first-hop router without the extension.
        self._stages = [
            {(own, source) for source in query.sources},
            {(router, own) for router in (*query.members, *query.others)},
        ]
        self._paths: dict[tuple[Address, Address], cost.Path] = {}  # by start and target
        self._reply: CostReply | None = None
        self._began = domain.context.now()
        self.timer = domain.context.timers.timer(self._go_on)
        self.timer.start(0)

    def repeat(self) -> None:
        if self._reply:
            self._domain.unicast(self._reply, self._rp, self._own)

    def on_trace(self, trace: RpTrace) -> None:
        ends = trace.start, trace.target
        if self._reply or trace.number != self.query.number or ends not in self._stages[0]:
            return
        self._stages[0].remove(ends)
        self._paths[ends] = trace.hops
        if trace.state != TraceState.ARRIVED:
            self._answer(None)
        elif not self._stages[0]:
            self._go_on()

    def _go_on(self) -> None:
        if self._reply or self._domain.context.now() > self._began + PATIENCE:
            self.timer.stop()
            self._ended()
            return
        self._stages = list(filter(None, self._stages))
        if not self._stages:
            self._answer(self._cost())
            return
        for start, target in sorted(self._stages[0]):
            trace = RpTrace(self.query.group, self.query.number, self._own, start, target)
            self._domain.unicast(trace, start, self._own)
        self.timer.start(RETRY)

    def _answer(self, result: float | None) -> None:
        self._reply = CostReply(self.query.group, self.query.number, self._own, result)
        self.repeat()
        self.timer.start(3 * PATIENCE)  # for a repeated query, and for an appointment

    def _cost(self) -> float:
        query, own = self.query, self._own
        to_sources = [self._paths[own, source] for source in query.sources]
        if query.paper:
            # The paper's distances are to the sources' routers, each of which counts once.
            ways = {path[-1].router: path for path in to_sources if path}.values()
            degree = sum(len(link.neighbors) for link in self._domain.router.interfaces)
            distances = [sum(cost.links(way, query.by_route).values()) for way in ways]
            return cost.paper(distances, degree)
        return cost.tree(to_sources, [self._paths[m, own] for m in query.members], query.by_route)
