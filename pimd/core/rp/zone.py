"""The election of one zone's BSR: both state machines of RFC 5059 3.1.

A router runs the candidate's machine (3.1.1) where it stands for election, and the other (3.1.2)
elsewhere. A reload moves it between them. The NoInfo state is the absence of a `Zone`.
"""

from collections.abc import Callable
from enum import Enum, auto
from math import inf

from pimd.config.model import CandidateBsr
from pimd.core.context import Context
from pimd.core.interfaces import Interface, Interfaces
from pimd.core.rp import flooding
from pimd.core.rp.announced import Announced
from pimd.core.rp.candidates import Candidates
from pimd.core.rp.mapping import RpSet
from pimd.core.rp.timing import Timing, Weight
from pimd.wire import pim
from pimd.wire.address import EVERYTHING, MULTICAST, Prefix, format_address, is_unicast


class State(Enum):
    ACCEPT_ANY = "accept-any"
    ACCEPT_PREFERRED = "accept-preferred"
    CANDIDATE = "candidate"
    PENDING = "pending"
    ELECTED = "elected"


class Event(Enum):
    PREFERRED = auto()
    NON_PREFERRED = auto()
    NON_PREFERRED_FROM_ELECTED = auto()


class Zone:
    def __init__(
        self,
        context: Context,
        interfaces: Interfaces,
        rp_set: RpSet,
        scope: Prefix | None,
        changed: Callable[[], None],
        expired: Callable[["Zone"], None],
    ) -> None:
        """`scope` is None for the whole domain. `changed` is called when `bsr` has."""
        self._context = context
        self._interfaces = interfaces
        self._timing = Timing(context)
        self._changed = changed
        self.scope = scope
        self.groups = scope or MULTICAST
        self.state = State.ACCEPT_ANY
        self.bsr: Weight | None = None  # the elected one
        self.timer = context.timers.timer(self._on_timer)
        self.has_accepted = False
        self.announced = Announced(context, rp_set, scope or EVERYTHING)
        self.candidates = Candidates(context, self._originate_soon)
        self._candidacy: CandidateBsr | None = None
        self._stored: Weight | None = None  # the last BSR known, even while it is being replaced
        self._originated = -inf
        self._expiry = context.timers.timer(lambda: expired(self))
        self._enter(State.ACCEPT_ANY, None)

    def receive(self, message: pim.Bootstrap, came_by: Interface, priming: bool) -> bool:
        """A message that has passed the checks of 3.1.3. False if it is ignored.

        One that primes a new router is passed on as a plain one, if it is accepted (3.4).
        """
        theirs = Weight(message.priority, message.bsr)
        match self.state, self._event(theirs):
            case State.ACCEPT_ANY | State.ACCEPT_PREFERRED, Event.PREFERRED:
                self._accept(message, came_by)
                self._enter(State.ACCEPT_PREFERRED, theirs)
                self.timer.start(self._timing.timeout)
            case _, Event.PREFERRED:
                self._accept(message, came_by)
                self._enter(State.CANDIDATE, theirs)
                self.timer.start(self._timing.timeout)
            case State.CANDIDATE, Event.NON_PREFERRED_FROM_ELECTED:
                self._accept(message, came_by)
                self._stored = theirs
                self._pend()
            case State.PENDING, _ if priming or self.announced.continues(message):
                self._accept(message, came_by)
            case State.PENDING, _:
                flooding.flood(self._interfaces, message, came_by)
            case State.ELECTED, _:
                self._originate_soon()
            case _:
                return False
        return True

    def recall(self, message: pim.Bootstrap) -> None:
        """A neighbour returns what this router announced before it restarted.

        The candidate RPs see no new BSR, so they would not speak up for a whole period.
        """
        if self.state is State.PENDING:
            self.announced.store(message)
        elif self.state is not State.ELECTED:
            return
        known = set(self.candidates.addresses())
        for group in message.groups:
            for rp in group.rps if self.groups.includes(group.range.prefix) else ():
                if is_unicast(rp.address) and rp.address not in known:
                    self.candidates.offer(group.range, rp)

    def stand(self, candidacy: CandidateBsr | None) -> None:
        """Begin, change or end this router's candidacy."""
        before = self._candidacy
        if self.state is State.ELECTED:
            if candidacy and before and candidacy.address == before.address:
                self._candidacy = candidacy
                self._enter(State.ELECTED, self._mine)
                self.timer.at_most(self._timing.period)
                if candidacy != before:
                    self._originate_soon()
                return
            self._resign()
        if candidacy == before:
            return
        self._candidacy = candidacy
        if candidacy and not (self.bsr and self.bsr > self._mine):
            self._pend()
        elif self.bsr:
            self._enter(State.CANDIDATE if candidacy else State.ACCEPT_PREFERRED, self.bsr)
        else:
            self._enter(State.ACCEPT_ANY, None)
            self.timer.stop()

    def stop(self) -> None:
        if self.state is State.ELECTED:
            flooding.flood(self._interfaces, self._compose(priority=0))
        self.timer.stop()
        self._expiry.stop()
        self.candidates.clear()
        self.announced.stop()

    @property
    def _mine(self) -> Weight:
        assert self._candidacy
        return Weight(self._candidacy.priority, self._candidacy.address)

    def _event(self, theirs: Weight) -> Event:
        """RFC 5059 3.1.4."""
        if self.bsr and self.bsr.address == theirs.address:
            beaten = self._candidacy and theirs < self._mine
            return Event.NON_PREFERRED_FROM_ELECTED if beaten else Event.PREFERRED
        current = self._mine if self.state is State.PENDING else self.bsr
        return Event.PREFERRED if current is None or theirs >= current else Event.NON_PREFERRED

    def _on_timer(self) -> None:
        match self.state:
            case State.ACCEPT_PREFERRED:
                self.announced.refresh()
                self._stored = None
                self._enter(State.ACCEPT_ANY, None)
            case State.CANDIDATE:
                self.announced.refresh()
                self._pend()
            case State.PENDING | State.ELECTED:
                self._enter(State.ELECTED, self._mine)
                self._originate()

    def _pend(self) -> None:
        self._enter(State.PENDING, None)
        self.timer.start(self._timing.override(self._mine, self._stored))

    def _accept(self, message: pim.Bootstrap, came_by: Interface) -> None:
        """Forward BSM; Store RP-Set. A copy that a routing loop brings back goes no further."""
        self.has_accepted = True
        last_seen = self.announced.fragments.get(message, -inf)
        if self._context.now() - last_seen > self._timing.min_interval / 10:
            flooding.flood(self._interfaces, message, came_by)
        self.announced.store(message)

    def _originate_soon(self) -> None:
        """RFC 5059 3.3: no sooner than BS_Min_Interval after the last message."""
        if self.state is State.ELECTED:
            wait = self._originated + self._timing.min_interval - self._context.now()
            self.timer.at_most(max(0.0, wait))

    def _originate(self) -> None:
        message = self._compose(self._mine.priority)
        self._originated = self._context.now()
        self.timer.start(self._timing.period)
        flooding.flood(self._interfaces, message)
        self.announced.store(message)

    def _resign(self) -> None:
        """RFC 5059 3.3: the lowest priority makes the other candidates elect a successor now."""
        message = self._compose(priority=0)
        flooding.flood(self._interfaces, message)
        self.announced.store(message)
        self.announced.forget_message()
        self._stored = None
        self._enter(State.ACCEPT_ANY, None)

    def _compose(self, priority: int) -> pim.Bootstrap:
        assert self._candidacy
        own, tag = self._candidacy, self._context.rng.getrandbits(16)
        groups = self.candidates.announce(self.scope)
        return pim.Bootstrap(own.address, priority, own.hash_mask_length, tag, groups)

    def _enter(self, state: State, bsr: Weight | None) -> None:
        news = (state, bsr) != (self.state, self.bsr)
        self.state, self.bsr, self._stored = state, bsr, bsr or self._stored
        idle = state is State.ACCEPT_ANY and self.scope
        self._expiry.start(self._timing.zone_timeout if idle else inf)
        if state not in (State.PENDING, State.ELECTED):
            self.candidates.clear()
        if news:
            self._context.event(
                "bsr",
                "info",
                scope=self.scope and str(self.scope),
                state=state.value,
                address=bsr and format_address(bsr.address),
            )
            self._changed()
