"""The state machine of a group's current RP (Table 3 of the paper).

The paper is Lin, Hsu and Hwang, "RPIM-SM: Extending PIM-SM for RP Relocation".

When the relocation timer (t_r in the paper) expires, the RP starts a selection. It finds the
routers with members by an RP Census, and sends COST_QUERY to each candidate RP. If the best
candidate lowers the cost of the group's tree by more than the threshold (q in the paper, a fraction
of the current cost), the RP appoints it as the next RP with NEW_RP. In this file, a member is a
router that has local members of the group.

The setting `relocation.cost` chooses the cost function. `tree` adds up the links of the tree.
`paper` is the estimate of the paper's equations 1 to 3, from the distances to the sources, so it
does not depend on the members. `CostQuery.paper` is true for that function.
"""

from collections.abc import Callable
from enum import Enum
from typing import NamedTuple

from pimd.core.sm.group import Group
from pimd.extensions.relocation.messages import (
    MAX_ADDRESSES,
    CostQuery,
    CostReply,
    NewRp,
    RpCensus,
    RpReport,
)
from pimd.extensions.relocation.services import RETRY_INTERVAL, RETRY_TIMEOUT, RelocationServices
from pimd.wire.address import Address, format_address

MIN_CENSUSES = 3  # each selection sends at least this many RP Census messages, in case of loss
MAX_CENSUSES = 20  # it sends up to this many while a member of the last selection has not answered


class State(Enum):
    """The states of Table 3."""

    HASHING = "hashing"  # the hashed RP is the RP
    SELECTION = "selection"  # the RP compares the candidates
    TRANSITION = "transition"  # the RP hands the group over to another router
    RELOCATION = "relocation"  # a router other than the hashed RP is the RP


class Event(Enum):
    """The conditions of Table 3, and two kinds of failure."""

    TIMER = "timer"  # the relocation timer t_r has expired
    NO_REDUCTION = "no-reduction"  # no candidate lowers the cost by more than the threshold
    REDUCTION = "reduction"  # some candidate does
    BLOCKED = "blocked"  # a router on the tree lacks the extension
    UNANSWERED = "unanswered"  # a needed answer has not come within RETRY_TIMEOUT


class SelectionInput(NamedTuple):
    """The input of a selection. The selection is not repeated while this stays the same."""

    sources: tuple[Address, ...]
    members: tuple[Address, ...]
    candidates: tuple[Address, ...]

    @classmethod
    def of(cls, query: CostQuery, candidates: tuple[Address, ...]) -> "SelectionInput":
        return cls(query.sources, () if query.paper else query.members, candidates)


class CurrentRp:
    """The state of a group at its current RP. It is deleted when the RP moves away.

    The new RP then creates its own `CurrentRp`, in the Hashing or the Relocation state.

    `epoch` returns the highest epoch that this router knows for the group. `last_input` is the
    input of the selection that made this router the RP, if it is known.
    """

    def __init__(
        self,
        services: RelocationServices,
        star_g: Group,
        epoch: Callable[[], int],
        last_input: SelectionInput | None,
    ) -> None:
        assert star_g.rp
        self._services = services
        self._context = services.context
        self._star_g = star_g
        self._own_address = star_g.rp
        self._max_addresses = MAX_ADDRESSES[self._context.family]
        self._epoch = epoch
        self._last_input = last_input
        self.drs: dict[Address, Address] = {}  # the DR of each source
        self.state = self._idle_state
        self.costs: dict[Address, float | None] = {}  # by candidate, from the latest selection
        # The request numbers of this selection's RP Census messages.
        self._census_numbers: list[int] = []
        self._members = set(last_input.members if last_input else ())
        self._previous_members: set[Address] = set()  # the members that the previous census found
        self._query: CostQuery | None = None
        self._new_rp = self._own_address
        self._deadline = 0.0
        self._relocation_timer = self._context.timers.timer(lambda: self.on(Event.TIMER))
        self._step_timer = self._context.timers.timer(self._advance)
        self._relocation_timer.start(self._services.settings.interval)

    @property
    def cost(self) -> float | None:
        """This RP's own tree cost in the latest selection."""
        return self.costs.get(self._own_address)

    def on(self, event: Event) -> None:
        """Handle an event, as Table 3 says."""
        relocated = self._idle_state is State.RELOCATION
        match self.state, event:
            case State.HASHING | State.RELOCATION, Event.TIMER if self._may_have_changed():
                self._census_numbers, self._query = [], None
                self._previous_members, self._members = self._members, set()
                self._enter(State.SELECTION)
            case State.HASHING | State.RELOCATION, Event.TIMER:
                self._relocation_timer.start(self._services.settings.interval)
            case State.SELECTION, Event.REDUCTION:
                self._enter(State.TRANSITION)
            case State.SELECTION | State.RELOCATION, Event.BLOCKED if relocated:
                # Return the group to the hashed RP, which routers without the extension use.
                self._new_rp = self._services.hashed(self._star_g.group) or self._own_address
                self._enter(State.TRANSITION)
            case State.SELECTION, Event.NO_REDUCTION | Event.BLOCKED | Event.UNANSWERED:
                self._enter(self._idle_state)
            case State.TRANSITION, Event.UNANSWERED:
                self._last_input = None
                self._enter(self._idle_state)

    def on_report(self, report: RpReport) -> None:
        """Handle an RP Report. It names a router with members, or one without the extension."""
        if report.blocked:
            if self.state is not State.TRANSITION:
                self._emit_event("relocation-blocked", by=format_address(report.address))
            self.on(Event.BLOCKED)
        elif report.number in self._census_numbers and len(self._members) < self._max_addresses:
            self._members.add(report.address)

    def on_reply(self, reply: CostReply) -> None:
        """Record a candidate's COST_REPLY. After the last reply, select the best candidate."""
        if self.state is not State.SELECTION or self._query is None:
            return
        waiting = self._unanswered_candidates()
        if reply.number == self._query.number and reply.candidate in waiting:
            self.costs[reply.candidate] = reply.cost
            if len(waiting) == 1:
                self._select()

    def on_handed_over(self) -> None:
        """Stop selecting, because the new RP is confirmed.

        This router keeps forwarding on the old tree until the overlap ends.
        """
        self.state = State.TRANSITION
        self.close()

    def reconfigure(self) -> None:
        self._last_input = None
        if self._relocation_timer.running:
            self._relocation_timer.at_most(self._services.settings.interval)

    def close(self) -> None:
        self._relocation_timer.stop()
        self._step_timer.stop()

    @property
    def _idle_state(self) -> State:
        """The state between selections: Hashing at the hashed RP, and otherwise Relocation."""
        is_hashed_rp = self._own_address == self._services.hashed(self._star_g.group)
        return State.HASHING if is_hashed_rp else State.RELOCATION

    def _sources(self) -> tuple[Address, ...]:
        """Return the group's active sources, as many as fit into a message."""
        flows = self._star_g.flows.values()
        return tuple(sorted(flow.source for flow in flows if flow.keepalive))[: self._max_addresses]

    def _may_have_changed(self) -> bool:
        """Whether a selection is needed, because its input may have changed.

        The cost function `tree` depends on the members. Only a census shows whether they have
        changed, so with that function a selection always starts.
        """
        inputs = SelectionInput(self._sources(), (), self._services.candidates(self._star_g.group))
        by_members = self._services.settings.cost == "tree"
        has_choice = bool(inputs.sources) and len(inputs.candidates) > 1
        return has_choice and (by_members or inputs != self._last_input)

    def _enter(self, state: State) -> None:
        self.close()
        self.state = state
        self._star_g.emit_event("relocation", state=state.value)
        if state in (State.SELECTION, State.TRANSITION):
            self._deadline = self._context.now() + RETRY_TIMEOUT
            self._step_timer.start(0)
        else:
            self._relocation_timer.start(self._services.settings.interval)

    def _advance(self) -> None:
        """Take the next step of the Selection or Transition state, or repeat an unanswered one."""
        overdue = self._context.now() > self._deadline
        self._step_timer.start(RETRY_INTERVAL)
        if self.state is State.TRANSITION and overdue:
            self.on(Event.UNANSWERED)
        elif self.state is State.TRANSITION:
            self._change_rp()
        elif self._query is None and self._census_incomplete():
            self._deadline = self._context.now() + RETRY_TIMEOUT + RETRY_INTERVAL
            self._census_numbers.append(self._context.rng.getrandbits(32))
            # This router sends the census to itself, and handles it as every router on the tree
            # does.
            census = RpCensus(self._star_g.group, self._census_numbers[-1], self._own_address)
            self._services.unicast(census, self._own_address)
        elif overdue:
            self._select()
        elif query := self._query or self._begin_query():
            for candidate in self._unanswered_candidates():
                self._services.unicast(query, candidate, self._own_address)
        else:
            self.on(Event.NO_REDUCTION)

    def _census_incomplete(self) -> bool:
        missing_members = self._previous_members - self._members
        return len(self._census_numbers) < (MAX_CENSUSES if missing_members else MIN_CENSUSES)

    def _begin_query(self) -> CostQuery | None:
        """Build the COST_QUERY. Return None if there is no reason to compare the candidates."""
        group, settings = self._star_g.group, self._services.settings
        sources, hashed = self._sources(), self._services.hashed(group) or self._own_address
        self.drs = {source: self.drs[source] for source in sources if source in self.drs}
        # Besides the members, these routers must be able to reach the new RP. They add no cost.
        others = {self._own_address, hashed, *self.drs.values()}
        paper, by_route = settings.cost == "paper", settings.metric == "route"
        lists = sources, tuple(sorted(self._members)), tuple(sorted(others))
        query = CostQuery(group, self._census_numbers[0], paper, by_route, *lists)
        unchanged = SelectionInput.of(query, self._services.candidates(group)) == self._last_input
        if unchanged or not (paper or self._members):
            return None
        self._query, self.costs = query, {}
        return query

    def _unanswered_candidates(self) -> list[Address]:
        candidates = self._services.candidates(self._star_g.group)
        return [each for each in candidates if each not in self.costs]

    def _select(self) -> None:
        """Find the cheapest candidate, and move the RP if the saving exceeds the threshold."""
        own_cost = self.cost
        costs = {rp: cost for rp, cost in self.costs.items() if cost is not None}
        if own_cost is None or self._query is None:
            # This RP is a candidate too, and sends COST_QUERY to itself. If its own reply has no
            # cost, a router on its tree lacks the extension. Otherwise that reply has not come.
            self.on(Event.BLOCKED if self._own_address in self.costs else Event.UNANSWERED)
            return
        # Remember the input only if all candidates have replied. Otherwise the next selection must
        # ask them again.
        if not self._unanswered_candidates():
            self._last_input = SelectionInput.of(
                self._query, self._services.candidates(self._star_g.group)
            )
        hashed = self._services.hashed(self._star_g.group)
        # Among equal costs, prefer the hashed RP, and then the lowest address.
        best = min(costs, key=lambda rp: (costs[rp], rp != hashed, rp))
        relocate = own_cost - costs[best] > own_cost * self._services.settings.threshold
        self._emit_event(
            "rp-selection",
            cost=own_cost,
            best=format_address(best),
            best_cost=costs[best],
            moves=relocate,
        )
        self._new_rp = best
        self.on(Event.REDUCTION if relocate else Event.NO_REDUCTION)

    def _change_rp(self) -> None:
        """Send NEW_RP to the hashed RP and the selected candidate (ChangeRP in figure 2)."""
        group = self._star_g.group
        if hashed := self._services.hashed(group):
            # The epoch is a 32-bit field, so it wraps around.
            fields = group, hashed, self._new_rp, (self._epoch() + 1) % 2**32, self._own_address
            appointment = NewRp(*fields, appoints=True, sources=self._sources())
            for recipient in dict.fromkeys((hashed, self._new_rp)):
                self._services.unicast(appointment, recipient, self._own_address)

    def _emit_event(self, event: str, **fields: object) -> None:
        self._context.event(event, "info", group=format_address(self._star_g.group), **fields)
