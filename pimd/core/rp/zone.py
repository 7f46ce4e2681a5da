"""The BSR election in one scope zone: the two state machines of RFC 5059 3.1.

A router runs the Candidate-BSR state machine (3.1.1) in the zones where it is a candidate, and the
state machine for other routers (3.1.2) in all other zones. Reloading the configuration can move a
zone from one machine to the other. The RFC's NoInfo state is represented by having no `Zone`.

The weight of a BSR is its priority and then its address, and the highest weight wins. BSM stands
for Bootstrap message.
"""

from collections.abc import Callable
from enum import Enum, auto
from math import inf

from pimd.config.model import CandidateBsr
from pimd.core.context import Context
from pimd.core.interfaces import Interface, Interfaces
from pimd.core.rp import flooding, scopes
from pimd.core.rp.bsm_store import BsmStore
from pimd.core.rp.candidates import CandidateRpSet
from pimd.core.rp.mapping import RpSet
from pimd.core.rp.timing import Timing, Weight
from pimd.wire import pim
from pimd.wire.address import Prefix, format_address, is_unicast


class State(Enum):
    """The states of the two state machines.

    The first two are those of a router that is not a candidate BSR (3.1.2). The other three are
    those of a candidate BSR (3.1.1).
    """

    ACCEPT_ANY = "accept-any"
    ACCEPT_PREFERRED = "accept-preferred"
    CANDIDATE = "candidate"
    PENDING = "pending"
    ELECTED = "elected"


class Event(Enum):
    """The kinds of received Bootstrap message that the state machines distinguish (3.1.4)."""

    PREFERRED = auto()  # from the current BSR, or from one with a higher weight
    NON_PREFERRED = auto()
    NON_PREFERRED_FROM_ELECTED = auto()  # the elected BSR now has a lower weight than we have


class Zone:
    """The state of one scope zone. `timer` is the RFC's Bootstrap Timer."""

    def __init__(
        self,
        context: Context,
        interfaces: Interfaces,
        rp_set: RpSet,
        scope: Prefix | None,
        changed: Callable[[], None],
        expired: Callable[["Zone"], None],
    ) -> None:
        """`scope` is the group range of an admin-scope zone, or None for the global zone.

        `changed` is called when the state or the elected BSR changes. `expired` is called when the
        Scope-Zone Expiry Timer expires.
        """
        self._context = context
        self._interfaces = interfaces
        self._timing = Timing(context)
        self._changed = changed
        self.scope = scope
        self.groups = scope or context.family.multicast
        self.state = State.ACCEPT_ANY
        self.bsr: Weight | None = None  # the priority and address of the elected BSR
        self.timer = context.timers.timer(self._on_timer)
        self.has_accepted = False  # true once a Bootstrap message has been accepted
        self.bsm_store = BsmStore(context, rp_set, scope or context.family.everything)
        self.candidates = CandidateRpSet(context, self._originate_soon)
        self._candidacy: CandidateBsr | None = None  # our settings, if we are a candidate here
        # The last known BSR. It is kept during an election, to compute BS_Rand_Override.
        self._last_bsr: Weight | None = None
        self._originated_at = -inf
        self._expiry = context.timers.timer(lambda: expired(self))
        self._enter(State.ACCEPT_ANY, None)

    def receive(self, message: pim.Bootstrap, incoming: Interface, startup_bsm: bool) -> bool:
        """Process a Bootstrap message that has passed the checks of 3.1.3.

        Return False if it is ignored.

        `startup_bsm` marks a unicast or No-Forward message, which a neighbour sends to a router
        that has just started. If it is accepted, it is forwarded as an ordinary message (3.4).
        """
        theirs = Weight(message.priority, message.bsr)
        match self.state, self._event(theirs):
            case State.ACCEPT_ANY | State.ACCEPT_PREFERRED, Event.PREFERRED:
                self._accept(message, incoming)
                self._enter(State.ACCEPT_PREFERRED, theirs)
                self.timer.start(self._timing.timeout)
            case _, Event.PREFERRED:
                self._accept(message, incoming)
                self._enter(State.CANDIDATE, theirs)
                self.timer.start(self._timing.timeout)
            case State.CANDIDATE, Event.NON_PREFERRED_FROM_ELECTED:
                self._accept(message, incoming)
                self._last_bsr = theirs
                self._enter_pending()
            case State.PENDING, _ if startup_bsm or self.bsm_store.is_same_bsm(message):
                self._accept(message, incoming)
            case State.PENDING, _:
                flooding.flood(self._interfaces, message, incoming)
            case State.ELECTED, _:
                self._originate_soon()
            case _:
                return False
        return True

    def restore_candidate_rps(self, message: pim.Bootstrap) -> None:
        """Rebuild the C-RP-Set from a Bootstrap message that this router sent before it restarted.

        A neighbour has sent the message back. The candidate RPs see no change of BSR, so they do
        not advertise early. Without this method, the set could stay empty for a whole
        advertisement period.
        """
        if self.state is State.PENDING:
            self.bsm_store.store(message)
        elif self.state is not State.ELECTED:
            return
        known = set(self.candidates.addresses())
        for group in message.groups:
            if not scopes.contains(self.groups, group.range.prefix):
                continue
            for rp in group.rps:
                if is_unicast(rp.address) and rp.address not in known:
                    self.candidates.update(group.range, rp)

    def set_candidacy(self, candidacy: CandidateBsr | None) -> None:
        """Make this router a candidate BSR, or change its settings. None ends the candidacy."""
        before = self._candidacy
        if self.state is State.ELECTED:
            if candidacy and before and candidacy.address == before.address:
                self._candidacy = candidacy
                self._enter(State.ELECTED, self._own_weight)
                self.timer.at_most(self._timing.period)
                if candidacy != before:
                    self._originate_soon()
                return
            self._resign()
        if candidacy == before:
            return
        self._candidacy = candidacy
        if candidacy and (self.bsr is None or self.bsr <= self._own_weight):
            self._enter_pending()
        elif self.bsr:
            self._enter(State.CANDIDATE if candidacy else State.ACCEPT_PREFERRED, self.bsr)
        else:
            self._enter(State.ACCEPT_ANY, None)
            self.timer.stop()

    def stop(self) -> None:
        if self.state is State.ELECTED:  # priority 0 makes the others start an election at once
            flooding.flood(self._interfaces, self._build_bsm(priority=0))
        self.timer.stop()
        self._expiry.stop()
        self.candidates.clear()
        self.bsm_store.stop()

    @property
    def _own_weight(self) -> Weight:
        assert self._candidacy
        return Weight(self._candidacy.priority, self._candidacy.address)

    def _event(self, theirs: Weight) -> Event:
        """Classify a Bootstrap message by the weight of its BSR (RFC 5059 3.1.4)."""
        if self.bsr and self.bsr.address == theirs.address:
            lower_than_own = self._candidacy and theirs < self._own_weight
            return Event.NON_PREFERRED_FROM_ELECTED if lower_than_own else Event.PREFERRED
        current = self._own_weight if self.state is State.PENDING else self.bsr
        return Event.PREFERRED if current is None or theirs >= current else Event.NON_PREFERRED

    def _on_timer(self) -> None:
        """Handle the expiry of the Bootstrap Timer."""
        match self.state:
            case State.ACCEPT_PREFERRED:
                self.bsm_store.refresh()
                self._last_bsr = None
                self._enter(State.ACCEPT_ANY, None)
            case State.CANDIDATE:
                self.bsm_store.refresh()
                self._enter_pending()
            case State.PENDING | State.ELECTED:
                self._enter(State.ELECTED, self._own_weight)
                self._originate()

    def _enter_pending(self) -> None:
        self._enter(State.PENDING, None)
        self.timer.start(self._timing.rand_override(self._own_weight, self._last_bsr))

    def _accept(self, message: pim.Bootstrap, incoming: Interface) -> None:
        """Do the actions "Forward BSM" and "Store RP-Set".

        If the same message arrives again within a tenth of BS_Min_Interval, as in a routing loop,
        it is not forwarded again.
        """
        self.has_accepted = True
        last_seen = self.bsm_store.fragments.get(message, -inf)
        if self._context.now() - last_seen > self._timing.min_interval / 10:
            flooding.flood(self._interfaces, message, incoming)
        self.bsm_store.store(message)

    def _originate_soon(self) -> None:
        """Schedule a Bootstrap message, at least BS_Min_Interval after the last (RFC 5059 3.3)."""
        if self.state is State.ELECTED:
            wait = self._originated_at + self._timing.min_interval - self._context.now()
            self.timer.at_most(max(0.0, wait))

    def _originate(self) -> None:
        message = self._build_bsm(self._own_weight.priority)
        self._originated_at = self._context.now()
        self.timer.start(self._timing.period)
        flooding.flood(self._interfaces, message)
        self.bsm_store.store(message)

    def _resign(self) -> None:
        """Stop being the BSR.

        A last message with priority 0 starts an election at once (RFC 5059 3.3).
        """
        message = self._build_bsm(priority=0)
        flooding.flood(self._interfaces, message)
        self.bsm_store.store(message)
        self.bsm_store.forget_message()
        self._last_bsr = None
        self._enter(State.ACCEPT_ANY, None)

    def _build_bsm(self, priority: int) -> pim.Bootstrap:
        assert self._candidacy
        own, tag = self._candidacy, self._context.rng.getrandbits(16)
        groups = self.candidates.next_bsm_groups(self.scope)
        return pim.Bootstrap(own.address, priority, own.hash_mask_length, tag, groups)

    def _enter(self, state: State, bsr: Weight | None) -> None:
        """Set the state and the elected BSR, and report them if they have changed."""
        changed = (state, bsr) != (self.state, self.bsr)
        self.state, self.bsr = state, bsr
        self._last_bsr = bsr or self._last_bsr
        # An admin-scope zone without a BSR is forgotten after some time. The global zone is not.
        may_expire = state is State.ACCEPT_ANY and self.scope
        self._expiry.start(self._timing.zone_timeout if may_expire else inf)
        if state not in (State.PENDING, State.ELECTED):
            self.candidates.clear()
        if changed:
            self._context.event(
                "bsr",
                "info",
                scope=self.scope and str(self.scope),
                state=state.value,
                address=bsr and format_address(bsr.address),
            )
            self._changed()
