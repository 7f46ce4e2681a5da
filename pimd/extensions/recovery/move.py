"""One flow's move from an old incoming interface to a new one: when the old is given up."""

from collections.abc import Callable
from enum import Enum

from pimd.core.interfaces import Interface
from pimd.core.sm.flow import Flow
from pimd.extensions.recovery.settings import RecoverySettings, Scheme

DEFAULT_TIMER = 0.1
PATIENCE = 15.0  # for a new path that does not deliver; a new link's Hellos can take ten seconds


class State(Enum):
    WAITING = "waiting"  # for the new path
    DRAINING = "draining"  # the old path still brings what the new one skipped
    PRUNED = "pruned"  # and now only copies, until the Prune has taken effect
    OVER = "over"


class Event(Enum):
    JOIN_SENT = "join-sent"
    NEW_DELIVERS = "new-delivers"
    TIMER = "timer"
    ABANDONED = "abandoned"


class Move:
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
        self.to_spt = False  # off the shared tree, which needs no patience: it is not pruned yet
        self.state = State.WAITING
        self._changed = changed
        self.timer = flow.tib.context.timers.timer(lambda: self.on(Event.TIMER))
        self.timer.start(PATIENCE)
        self._tell()

    @property
    def holds_prunes(self) -> bool:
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
                self._enter(State.DRAINING)
                self.timer.start(config.hold)
            case "complete", State.DRAINING, Event.TIMER:
                self._enter(State.PRUNED)
                self.timer.start(config.hold + self.old.prune_pending_time())
            case _, State.WAITING | State.DRAINING | State.PRUNED, Event.TIMER | Event.ABANDONED:
                self._enter(State.OVER)

    def _enter(self, state: State) -> None:
        self.timer.stop()
        self.state = state
        self._tell()
        self.flow.mark_changed()
        self._changed(self)

    def _tell(self) -> None:
        new = self.flow.tib.interfaces.name(self.new)
        self.flow.emit_event(
            "recovery", scheme=self.scheme, state=self.state.value, old=self.old.name, new=new
        )
