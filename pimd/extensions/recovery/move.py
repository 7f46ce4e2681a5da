"""The state machine that decides when a flow's old incoming interface is disabled.

See Čičić, Gjessing and Kure, section III; `__init__.py` cites that paper and describes the schemes.
A move is one flow's change of incoming interface. Pending packets are those that are still in
transit on the old path.
"""

from collections.abc import Callable
from enum import Enum

from pimd.core.interfaces import Interface
from pimd.core.sm.flow import Flow
from pimd.extensions.recovery.settings import RecoverySettings, Scheme

# The seconds for which the scheme `timer` accepts the old interface (t_T in the paper).
DEFAULT_TIMER = 0.1
# Seconds to wait for a packet on the new path. The Hellos on a new link can take ten seconds.
NEW_PATH_TIMEOUT = 15.0


class State(Enum):
    """The phases of a move."""

    WAITING = "waiting"  # the new path has not delivered yet
    DRAINING = "draining"  # the pending packets still arrive on the old path
    PRUNED = "pruned"  # only duplicates arrive on the old path, until the Prune takes effect
    OVER = "over"  # the old interface is no longer accepted


class Event(Enum):
    """The inputs of a move."""

    JOIN_SENT = "join-sent"  # the Join toward the new upstream neighbour
    NEW_DELIVERS = "new-delivers"  # a packet has arrived on the new interface
    TIMER = "timer"
    ABANDONED = "abandoned"  # the old interface is no longer of use, or the settings changed


class Move:
    """One flow's change from the incoming interface `old` to the interface with the index `new`.

    `changed` is called after each change of `state`.
    """

    def __init__(
        self,
        flow: Flow,
        scheme: Scheme,
        old: Interface,
        new: int,
        changed: Callable[["Move"], None],
    ) -> None:
        self.flow = flow
        self.scheme = scheme
        self.old = old
        self.new = new
        # True for a switch from the shared tree to the SPT. Such a move never times out in
        # WAITING, because the shared tree is not pruned yet.
        self.to_spt = False
        self.state = State.WAITING
        self._changed = changed
        self.timer = flow.tib.context.timers.timer(lambda: self.on(Event.TIMER))
        self.timer.start(NEW_PATH_TIMEOUT)
        self._emit_event()

    @property
    def holds_prunes(self) -> bool:
        """Whether Prunes toward the old interface must still be delayed."""
        return self.state in (State.WAITING, State.DRAINING)

    def on(self, event: Event) -> None:
        config = RecoverySettings.of(self.flow.tib.context.config)
        match self.scheme, self.state, event:
            case _, State.WAITING, Event.TIMER if self.to_spt:
                pass
            case "first-on-new", State.WAITING, Event.NEW_DELIVERS:
                self._enter(State.OVER)
            case "timer", State.WAITING, Event.JOIN_SENT | Event.NEW_DELIVERS:
                self._enter(State.DRAINING)
                self.timer.start(DEFAULT_TIMER if config.timer is None else config.timer)
            case "complete", State.WAITING, Event.NEW_DELIVERS:
                # `hold` is how many seconds later a packet may arrive on the old path than on the
                # new. After that time the pending packets have arrived, and the Prune is sent.
                self._enter(State.DRAINING)
                self.timer.start(config.hold)
            case "complete", State.DRAINING, Event.TIMER:
                # Duplicates arrive until the Prune takes effect, and for up to `hold` after that.
                self._enter(State.PRUNED)
                self.timer.start(config.hold + self.old.prune_pending_time())
            case _, State.WAITING | State.DRAINING | State.PRUNED, Event.TIMER | Event.ABANDONED:
                self._enter(State.OVER)

    def _enter(self, state: State) -> None:
        self.timer.stop()
        self.state = state
        self._emit_event()
        self.flow.mark_changed()
        self._changed(self)

    def _emit_event(self) -> None:
        new = self.flow.tib.interfaces.name(self.new)
        self.flow.emit_event(
            "recovery", scheme=self.scheme, state=self.state.value, old=self.old.name, new=new
        )
