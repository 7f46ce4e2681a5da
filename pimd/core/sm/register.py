"""The Register state machine at a DR (RFC 7761 4.4.1).

It decides whether the DR sends a source's packets to the RP, encapsulated in Registers.
"""

from __future__ import annotations

from enum import Enum
from typing import TYPE_CHECKING

from pimd.core.io import CONTROL_TOS
from pimd.core.sm.register_sender import RegisterSender
from pimd.wire import ip, pim
from pimd.wire.address import IPV6, Address, format_address

if TYPE_CHECKING:
    from pimd.core.sm.flow import Flow


class State(Enum):
    """The states in the RFC's table. Packets are encapsulated only in the Join state."""

    NO_INFO = "no-info"
    JOIN = "join"
    JOIN_PENDING = "join-pending"
    PRUNE = "prune"


class Event(Enum):
    """The events in the RFC's table. The first two are changes of CouldRegister(S,G)."""

    COULD_REGISTER = "could-register"
    CANNOT_REGISTER = "cannot-register"
    REGISTER_STOP = "register-stop"
    STOP_TIMER = "stop-timer"
    RP_CHANGED = "rp-changed"


class Register:
    """The Register state of one flow. It exists while CouldRegister(S,G) is true.

    `stop_timer` is the Register-Stop Timer.
    """

    __slots__ = ("_flow", "_rp", "_sender", "state", "stop_timer")

    def __init__(self, flow: Flow) -> None:
        self._flow = flow
        self._rp = flow.star_g.rp
        self.state = State.NO_INFO
        self._sender = RegisterSender(flow, self)  # chooses the Registers' source address
        self.stop_timer = flow.tib.context.timers.timer(lambda: self.on(Event.STOP_TIMER))

    def review(self, could_register: bool) -> None:
        """Handle the events that follow from the current values of CouldRegister(S,G) and RP(G)."""
        old_rp, self._rp = self._rp, self._flow.star_g.rp
        self.on(Event.COULD_REGISTER if could_register else Event.CANNOT_REGISTER)
        if not could_register:
            self._sender.stop()
        elif old_rp != self._rp:
            self._sender.stop()
            self._sender = RegisterSender(self._flow, self)
            self.on(Event.RP_CHANGED)

    def on(self, event: Event) -> None:
        """Handle an event, as the table of 4.4.1 says."""
        context = self._flow.tib.context
        timers = context.config.timers
        match self.state, event:
            case State.NO_INFO, Event.COULD_REGISTER:
                self._enter(State.JOIN)
            case State.JOIN | State.JOIN_PENDING | State.PRUNE, Event.CANNOT_REGISTER:
                self._enter(State.NO_INFO)
            case State.JOIN | State.JOIN_PENDING, Event.REGISTER_STOP:
                self._enter(State.PRUNE)
                # RFC 7761 4.4.1 chooses a random time from 0.5 to 1.5 times the configured one.
                suppression = context.rng.uniform(0.5, 1.5) * timers.register_suppression_time
                self.stop_timer.start(suppression - timers.register_probe_time)
            case State.PRUNE, Event.STOP_TIMER:
                self._enter(State.JOIN_PENDING)
                self.send_null_register(self._sender.address, self._flow.group)
                self.stop_timer.start(timers.register_probe_time)
            case State.JOIN_PENDING, Event.STOP_TIMER:
                self._enter(State.JOIN)
            case State.JOIN | State.JOIN_PENDING | State.PRUNE, Event.RP_CHANGED:
                self._enter(State.JOIN)

    def receive_stop(self, destination: Address) -> None:
        """Handle a Register-Stop that the RP has sent to `destination`, one of our addresses.

        `RegisterSender` decides whether the Register-Stop applies, and if so calls `obey_stop`.
        """
        self._sender.receive_stop(destination)

    def obey_stop(self) -> None:
        """Act on a Register-Stop that `RegisterSender` has accepted."""
        self.on(Event.REGISTER_STOP)

    def restart(self) -> None:
        """Send Registers again after a Register-Stop.

        The RP may have sent the Register-Stop only because it refused the Registers' source
        address. See register_sender.py.
        """
        if self.state in (State.PRUNE, State.JOIN_PENDING):
            self._enter(State.JOIN)

    def tunnel(self, packet: bytes) -> None:
        """Send a data packet to the RP in a Register, if the state is Join."""
        if self.state is State.JOIN and (inner := ip.forwarded(packet)):
            self._send(pim.Register(inner), self._sender.address, ip.tos(inner))
            self._sender.register_sent()

    def send_null_register(self, sender: Address, group: Address) -> None:
        """Send a Null-Register for the flow's source and this group, from the address `sender`."""
        dummy = ip.dummy_header(self._flow.source, group)
        self._send(pim.Register(dummy, null=True), sender)

    def _send(self, message: pim.Register, sender: Address, tos: int = CONTROL_TOS) -> None:
        context = self._flow.tib.context
        # In IPv6, `unicast` looks for another address if `sender` is ANY, and warns if it has none.
        if self._rp and (sender or context.family is IPV6):
            context.unicast(message, self._rp, sender, tos)

    def _enter(self, state: State) -> None:
        self.stop_timer.stop()
        self.state = state
        self._flow.mark_changed()
        rp = self._rp and format_address(self._rp)
        self._flow.emit_event("register", state=state.value, rp=rp)
