"""Table 3: the current RP's state machine for one group."""

from collections.abc import Callable
from enum import Enum
from typing import NamedTuple

from pimd.core.sm.group import Group
from pimd.extensions.relocation.domain import PATIENCE, RETRY, Domain
from pimd.extensions.relocation.messages import (
    MAX_ADDRESSES,
    CostQuery,
    CostReply,
    NewRp,
    RpCensus,
    RpReport,
)
from pimd.extensions.relocation.settings import RelocationSettings
from pimd.wire.address import Address, format_address

FEWEST_CALLS, MOST_CALLS = 3, 20  # of one census: it goes on while a known member is missing


class State(Enum):
    HASHING = "hashing"
    SELECTION = "selection"
    TRANSITION = "transition"
    RELOCATION = "relocation"


class Event(Enum):
    TIMER = "timer"  # t_r
    NO_REDUCTION = "no-reduction"
    REDUCTION = "reduction"
    BLOCKED = "blocked"  # a router on the tree cannot follow
    UNANSWERED = "unanswered"


class Scene(NamedTuple):
    """What a selection depends on."""

    sources: tuple[Address, ...]
    members: tuple[Address, ...]
    candidates: tuple[Address, ...]

    @classmethod
    def of(cls, query: CostQuery, candidates: tuple[Address, ...]) -> "Scene":
        return cls(query.sources, () if query.paper else query.members, candidates)


class Office:
    """It ends when this router is no longer the RP; the next one's begins where Table 3 goes on."""

    def __init__(
        self, domain: Domain, star_g: Group, epoch: Callable[[], int], considered: Scene | None
    ) -> None:
        assert star_g.rp
        self._domain = domain
        self._context = domain.context
        self._star_g = star_g
        self._own = star_g.rp
        self._epoch = epoch
        self._considered = considered
        self.drs: dict[Address, Address] = {}  # by source
        self.state = self._resting
        self.costs: dict[Address, float | None] = {}  # of the latest selection
        self._calls: list[int] = []  # the numbers of the census
        self._members = set(considered.members if considered else ())
        self._known: set[Address] = set()  # from the census before
        self._query: CostQuery | None = None
        self._successor = self._own
        self._until = 0.0
        self._tr = self._context.timers.timer(lambda: self.on(Event.TIMER))
        self._step = self._context.timers.timer(self._go_on)
        self._tr.start(RelocationSettings.of(self._context.config).interval)

    @property
    def cost(self) -> float | None:
        return self.costs.get(self._own)

    def on(self, event: Event) -> None:
        relocated = self._resting is State.RELOCATION
        match self.state, event:
            case State.HASHING | State.RELOCATION, Event.TIMER if self._may_have_changed():
                self._calls, self._query = [], None
                self._known, self._members = self._members, set()
                self._enter(State.SELECTION)
            case State.HASHING | State.RELOCATION, Event.TIMER:
                self._tr.start(RelocationSettings.of(self._context.config).interval)
            case State.SELECTION, Event.REDUCTION:
                self._enter(State.TRANSITION)
            case State.SELECTION | State.RELOCATION, Event.BLOCKED if relocated:
                self._successor = self._domain.hashed(self._star_g.group) or self._own
                self._enter(State.TRANSITION)
            case State.SELECTION, Event.NO_REDUCTION | Event.BLOCKED | Event.UNANSWERED:
                self._enter(self._resting)
            case State.TRANSITION, Event.UNANSWERED:
                self._considered = None
                self._enter(self._resting)

    def on_report(self, report: RpReport) -> None:
        if report.blocked:
            if self.state is not State.TRANSITION:
                self._tell("relocation-blocked", by=format_address(report.address))
            self.on(Event.BLOCKED)
        elif report.number in self._calls and len(self._members) < MAX_ADDRESSES:
            self._members.add(report.address)

    def on_reply(self, reply: CostReply) -> None:
        waiting = self._waiting() if self.state is State.SELECTION and self._query else []
        if self._query and reply.number == self._query.number and reply.candidate in waiting:
            self.costs[reply.candidate] = reply.cost
            if len(waiting) == 1:
                self._select()

    def handed_over(self) -> None:
        """The next RP is in office. This one serves on, until the trees have moved."""
        self.state = State.TRANSITION
        self.close()

    def reconfigure(self) -> None:
        self._considered = None
        if self._tr.running:
            self._tr.at_most(RelocationSettings.of(self._context.config).interval)

    def close(self) -> None:
        self._tr.stop()
        self._step.stop()

    @property
    def _resting(self) -> State:
        """By the paper's rFlag."""
        home = self._own == self._domain.hashed(self._star_g.group)
        return State.HASHING if home else State.RELOCATION

    def _sources(self) -> tuple[Address, ...]:
        flows = self._star_g.flows.values()
        return tuple(sorted(flow.source for flow in flows if flow.keepalive))[:MAX_ADDRESSES]

    def _may_have_changed(self) -> bool:
        """Only a census can tell of the members."""
        scene = Scene(self._sources(), (), self._domain.candidates(self._star_g.group))
        by_members = RelocationSettings.of(self._context.config).cost == "tree"
        choice = bool(scene.sources) and len(scene.candidates) > 1
        return choice and (by_members or scene != self._considered)

    def _enter(self, state: State) -> None:
        self.close()
        self.state = state
        self._star_g.emit_event("relocation", state=state.value)
        if state in (State.SELECTION, State.TRANSITION):
            self._until = self._context.now() + PATIENCE
            self._step.start(0)
        else:
            self._tr.start(RelocationSettings.of(self._context.config).interval)

    def _go_on(self) -> None:
        overdue = self._context.now() > self._until
        self._step.start(RETRY)
        if self.state is State.TRANSITION and overdue:
            self.on(Event.UNANSWERED)
        elif self.state is State.TRANSITION:
            self._appoint()
        elif self._query is None and self._calls_again():
            self._until = self._context.now() + PATIENCE + RETRY
            self._calls.append(self._context.rng.getrandbits(32))
            self._domain.unicast(
                RpCensus(self._star_g.group, self._calls[-1], self._own), self._own
            )
        elif overdue:
            self._select()
        elif query := self._query or self._begin_query():
            for candidate in self._waiting():
                self._domain.unicast(query, candidate, self._own)
        else:
            self.on(Event.NO_REDUCTION)

    def _calls_again(self) -> bool:
        return len(self._calls) < (MOST_CALLS if self._known - self._members else FEWEST_CALLS)

    def _begin_query(self) -> CostQuery | None:
        group, settings = self._star_g.group, RelocationSettings.of(self._context.config)
        sources, hashed = self._sources(), self._domain.hashed(group) or self._own
        self.drs = {source: self.drs[source] for source in sources if source in self.drs}
        others = {self._own, hashed, *self.drs.values()}
        paper, by_route = settings.cost == "paper", settings.metric == "route"
        lists = sources, tuple(sorted(self._members)), tuple(sorted(others))
        query = CostQuery(group, self._calls[0], paper, by_route, *lists)
        unchanged = Scene.of(query, self._domain.candidates(group)) == self._considered
        if unchanged or not (paper or self._members):
            return None
        self._query, self.costs = query, {}
        return query

    def _waiting(self) -> list[Address]:
        return [
            each for each in self._domain.candidates(self._star_g.group) if each not in self.costs
        ]

    def _select(self) -> None:
        own, costs = self.cost, {rp: cost for rp, cost in self.costs.items() if cost is not None}
        if own is None or self._query is None:
            self.on(Event.BLOCKED if self._own in self.costs else Event.UNANSWERED)
            return
        if not self._waiting():  # otherwise the silent ones get another chance
            self._considered = Scene.of(self._query, self._domain.candidates(self._star_g.group))
        hashed = self._domain.hashed(self._star_g.group)
        best = min(costs, key=lambda rp: (costs[rp], rp != hashed, rp))
        worth = own - costs[best] > own * RelocationSettings.of(self._context.config).threshold
        self._tell(
            "rp-selection", cost=own, best=format_address(best), best_cost=costs[best], moves=worth
        )
        self._successor = best
        self.on(Event.REDUCTION if worth else Event.NO_REDUCTION)

    def _appoint(self) -> None:
        group = self._star_g.group
        if hashed := self._domain.hashed(group):
            term = group, hashed, self._successor, (self._epoch() + 1) % 2**32, self._own
            appointment = NewRp(*term, appoints=True, sources=self._sources())
            for recipient in dict.fromkeys((hashed, self._successor)):
                self._domain.unicast(appointment, recipient, self._own)

    def _tell(self, event: str, **fields: object) -> None:
        self._context.event(event, "info", group=format_address(self._star_g.group), **fields)
