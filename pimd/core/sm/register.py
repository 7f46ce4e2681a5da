"""RFC 7761 4.4.1: whether this DR tunnels a source's packets to the RP."""

from __future__ import annotations

from enum import Enum
from typing import TYPE_CHECKING

from pimd.core.sm.register_sender import RegisterSender
from pimd.wire import ip, pim
from pimd.wire.address import Address, format_address

if TYPE_CHECKING:
    from pimd.core.sm.flow import Flow


class State(Enum):
    NO_INFO = "no-info"
    JOIN = "join"
    JOIN_PENDING = "join-pending"
    PRUNE = "prune"


class Event(Enum):
    COULD_REGISTER = "could-register"
    CANNOT_REGISTER = "cannot-register"
    REGISTER_STOP = "register-stop"
    STOP_TIMER = "stop-timer"
    RP_CHANGED = "rp-changed"


class Register:
    __slots__ = ("_flow", "_rp", "_sender", "state", "stop_timer")

    def __init__(self, flow: Flow) -> None:
        self._flow = flow
        self._rp = flow.star_g.rp
        self.state = State.NO_INFO
        self._sender = RegisterSender(flow, self._send_null_register)
        self.stop_timer = flow.tib.context.timers.timer(lambda: self.on(Event.STOP_TIMER))

    def review(self, could_register: bool) -> None:
        """Raise the events that follow from CouldRegister and RP(G) as they are now."""
        old, self._rp = self._rp, self._flow.star_g.rp
        self.on(Event.COULD_REGISTER if could_register else Event.CANNOT_REGISTER)
        if old != self._rp:
            self.on(Event.RP_CHANGED)

    def on(self, event: Event) -> None:
        context = self._flow.tib.context
        timers = context.config.timers
        match self.state, event:
            case State.NO_INFO, Event.COULD_REGISTER:
                self._enter(State.JOIN)
            case State.JOIN | State.JOIN_PENDING | State.PRUNE, Event.CANNOT_REGISTER:
                self._enter(State.NO_INFO)
            case State.JOIN | State.JOIN_PENDING, Event.REGISTER_STOP:
                self._enter(State.PRUNE)
                suppression = context.rng.uniform(0.5, 1.5) * timers.register_suppression_time
                self.stop_timer.start(suppression - timers.register_probe_time)
            case State.PRUNE, Event.STOP_TIMER:
                self._enter(State.JOIN_PENDING)
                self._send_null_register(self._sender.address)
                self.stop_timer.start(timers.register_probe_time)
            case State.JOIN_PENDING, Event.STOP_TIMER:
                self._enter(State.JOIN)
            case State.JOIN | State.JOIN_PENDING | State.PRUNE, Event.RP_CHANGED:
                self._enter(State.JOIN)

    def receive_stop(self, destination: Address) -> None:
        """The RP has sent a Register-Stop to this address of ours."""
        if not self._sender.absorbs_stop(destination):
            self.on(Event.REGISTER_STOP)

    def tunnel(self, packet: bytes) -> None:
        """Forward a data packet onto the Register tunnel, if that is joined."""
        if self.state is State.JOIN and (inner := ip.forwarded(packet)):
            self._send(pim.Register(inner), self._sender.address, ip.tos(inner))
            self._sender.register_sent()

    def _send_null_register(self, sender: Address) -> None:
        dummy = ip.dummy_header(self._flow.source, self._flow.group)
        self._send(pim.Register(dummy, null=True), sender)

    def _send(self, message: pim.Register, sender: Address, tos: int = 0xC0) -> None:
        if self._rp and sender:
            self._flow.tib.context.unicast(message, self._rp, sender, tos)

    def _enter(self, state: State) -> None:
        self.stop_timer.stop()
        self._sender.reset()
        self.state = state
        self._flow.mark_changed()
        self._flow.emit_event(
            "register", state=state.value, rp=self._rp and format_address(self._rp)
        )
