"""The state machine of one BFD session, in Asynchronous mode and the Active role (RFC 5880 6.8)."""

from collections.abc import Callable
from typing import NamedTuple

from msgspec.structs import replace

from pimd.core.context import Context
from pimd.extensions import udp
from pimd.extensions.bfd import packet
from pimd.extensions.bfd.packet import Control, Diagnostic, State
from pimd.extensions.bfd.settings import BfdSettings

SECOND = 1_000_000  # BFD's intervals are in microseconds
JITTER = 0.25  # each transmit interval is shortened by up to this fraction (6.8.7)


class Intervals(NamedTuple):
    """bfd.DesiredMinTxInterval and bfd.RequiredMinRxInterval, in microseconds."""

    tx: int
    rx: int


# What is assumed about a peer from which nothing arrives (6.8.1 and 6.8.18).
_NO_PEER = Control(State.DOWN, Diagnostic.NONE, 0, 0, 0, desired_min_tx=0, required_min_rx=1)


class Session:
    """One session. `template` has the interface, the addresses and the ports of its packets.

    `remote` is the last packet received, and so holds the RFC's variables bfd.Remote*.

    `on_change` is called when the session enters or leaves Up. Its second argument is true if the
    path has failed, and false if the session is Up or the peer has ended it on purpose.
    """

    def __init__(
        self,
        context: Context,
        template: udp.Datagram,
        discriminator: int,
        settings: BfdSettings,
        on_change: Callable[["Session", bool], None],
    ) -> None:
        self._context = context
        self._on_change = on_change
        self._settings = settings
        self.template = template
        self.discriminator = discriminator
        self.state = State.DOWN
        self.diagnostic = Diagnostic.NONE
        self.remote = _NO_PEER
        self.since = context.now()  # when it last entered or left Up
        self.failures = 0
        self.received = 0
        # The intervals in our packets, and those in use. They differ only during a Poll Sequence.
        self._advertised = self._in_use = self._wanted_intervals()
        self._polling = False
        # The packet that the UDP driver sends periodically, and its interval in microseconds.
        self._repeating: tuple[Control, int] | None = None
        self._detection_timer = context.timers.timer(self._on_detection_timer)
        # True if the Detection Time has passed. The session does not fail until `drained` is
        # called, because a packet that came in time may still wait in the socket.
        self._overdue = False
        self._transmit()

    @property
    def transmit_interval(self) -> int:
        """The time between our packets in microseconds, before jitter is applied (6.8.7)."""
        return max(self._in_use.tx, self.remote.required_min_rx)

    @property
    def detection_time(self) -> int:
        """How many microseconds the peer may be silent (6.8.4). It is 0 while nothing arrives."""
        return self.remote.detect_mult * max(self._in_use.rx, self.remote.desired_min_tx)

    def configure(self, settings: BfdSettings, template: udp.Datagram) -> None:
        """Apply new settings. In Up, new intervals are negotiated when the next packet arrives."""
        if template != self.template:
            self._repeating = None
        self._settings, self.template = settings, template
        if self.state is not State.UP:
            self._negotiate()
        self._transmit()

    def receive(self, control: Control) -> None:
        """Handle a valid packet of this session (6.8.6)."""
        restarted = control.my_discriminator != self.remote.my_discriminator
        was_up = self.state is State.UP
        self.remote = control
        self.received += 1
        if control.final and self._polling:
            self._polling, self._in_use = False, self._advertised
        match self.state, control.state:
            case (State.INIT | State.UP, State.ADMIN_DOWN) | (State.UP, State.DOWN):
                self.state, self.diagnostic = State.DOWN, Diagnostic.NEIGHBOR_SIGNALED_SESSION_DOWN
            case State.DOWN, State.DOWN:
                self.state = State.INIT
            case (State.DOWN, State.INIT) | (State.INIT, State.INIT | State.UP):
                self.state, self.diagnostic = State.UP, Diagnostic.NONE
        # A new Poll Sequence waits for a packet without Final, so that its answer is unambiguous.
        if self.state is not State.UP or not control.final:
            self._negotiate()
        self._overdue = False
        self._detection_timer.start(self.detection_time / SECOND)
        self._transmit()
        if control.poll:
            self._context.outputs.append(self._datagram(self._control()._replace(final=True)))
        if was_up != (self.state is State.UP):
            # A peer that has begun a new session is alive, so that is not a failure. If the peer's
            # PIM has restarted too, its next Hello shows that.
            self._report(failed=control.state is State.DOWN and not restarted)

    def drained(self) -> None:
        """Take the session down if the Detection Time has passed without a packet (6.8.4).

        This is called when the UDP driver has delivered all packets that waited in the socket.
        """
        if not self._overdue:
            return
        was_up = self.state is State.UP
        self._overdue, self.remote = False, _NO_PEER
        if self.state is not State.DOWN:
            self.state, self.diagnostic = State.DOWN, Diagnostic.CONTROL_DETECTION_TIME_EXPIRED
        self._negotiate()
        self._transmit()
        if was_up:
            self._report(failed=True)

    def close(self, announce: bool) -> None:
        """End the session. With `announce`, send AdminDown for a Detection Time (6.8.16)."""
        self._detection_timer.stop()
        interval = self.transmit_interval
        count = self._settings.multiplier if announce and self.state is not State.DOWN else 0
        self.state, self.diagnostic = State.ADMIN_DOWN, Diagnostic.ADMINISTRATIVELY_DOWN
        self._negotiate()
        self._repeat(self._control(), interval, count, at_once=True)

    def _on_detection_timer(self) -> None:
        self._overdue = True
        self._context.outputs.append(udp.Drain(self.template.interface, packet.PORT))

    def _report(self, failed: bool) -> None:
        self.since = self._context.now()
        self.failures += failed
        self._on_change(self, failed)

    def _wanted_intervals(self) -> Intervals:
        """The configured intervals. A session that is not Up sends once a second at most."""
        tx = round(self._settings.transmit_interval * SECOND)
        rx = round(self._settings.receive_interval * SECOND)
        return Intervals(tx if self.state is State.UP else max(tx, SECOND), rx)

    def _negotiate(self) -> None:
        """Change to the wanted intervals. In Up, that takes a Poll Sequence (6.8.3)."""
        wanted, old = self._wanted_intervals(), self._in_use
        if self.state is not State.UP:
            self._polling, self._advertised, self._in_use = False, wanted, wanted
        elif wanted != self._advertised and not self._polling:
            self._polling, self._advertised = True, wanted
            # Until the peer has answered, neither send more slowly nor expect packets sooner.
            self._in_use = Intervals(min(old.tx, wanted.tx), max(old.rx, wanted.rx))

    def _transmit(self) -> None:
        """Tell the driver if the periodic packet or its interval has changed (6.8.7)."""
        control, remote, before = self._control(), self.remote, self._repeating
        on_demand = remote.demand and self.state is remote.state is State.UP and not self._polling
        interval = 0 if on_demand or not remote.required_min_rx else self.transmit_interval
        if (control, interval) == before:
            return
        self._repeating = control, interval
        # A change of only the Poll bit, or a longer interval, causes no additional packet.
        at_once = not before or before[0]._replace(poll=control.poll) != control
        at_once = at_once or (before is not None and interval < before[1])
        self._repeat(control, interval, None if interval else 0, at_once)

    def _repeat(self, control: Control, interval: int, count: int | None, at_once: bool) -> None:
        longest = interval / SECOND
        self._context.outputs.append(
            udp.Repeat(self._datagram(control), (1 - JITTER) * longest, longest, count, at_once)
        )

    def _control(self) -> Control:
        return Control(
            self.state,
            self.diagnostic,
            self._settings.multiplier,
            self.discriminator,
            self.remote.my_discriminator,
            *self._advertised,
            poll=self._polling,
        )

    def _datagram(self, control: Control) -> udp.Datagram:
        if control.final:  # no packet may have both the Poll and the Final bit (6.5)
            control = control._replace(poll=False)
        return replace(self.template, data=packet.encode(control))
