"""The state machine of a BGP or BGMP session (section 8 of both RFC 4271 and RFC 3913)."""

from collections.abc import Callable
from enum import Enum
from typing import Protocol

from pimd.core.context import Context
from pimd.extensions.interdomain.framing import (
    Code,
    Keepalive,
    Message,
    Notification,
    Open,
    SessionError,
)
from pimd.extensions.interdomain.settings import InterdomainSettings
from pimd.extensions.tcp import Tcp, TcpAction
from pimd.wire.address import Address, format_address, is_unicast

OPEN_WAIT = 240.0  # the hold time, in seconds, that applies until the peer's OPEN arrives
MAX_CONNECT_RETRY = 60.0  # after errors, the ConnectRetry time doubles up to this many seconds
COLLISION, SHUTDOWN = 7, 2  # subcodes of Cease (RFC 4486)
_BAD_IDENTIFIER, _UNACCEPTABLE_HOLD_TIME = 3, 6  # subcodes of `Code.OPEN`
_MAX_DOUBLINGS = 16  # the most doublings of the ConnectRetry time, so that it cannot overflow


def _is_bad_message(code: int) -> bool:
    """Whether a NOTIFICATION's code reports a malformed header, OPEN or UPDATE."""
    return code < Code.HOLD_TIMER


class Codec(Protocol):
    """The wire format of a protocol: the module `bgp` or `bgmp`."""

    NAME: str

    def length(self, stream: bytes | bytearray) -> int | None: ...
    def decode(self, data: bytes) -> Message: ...
    def encode(self, message: Message) -> bytes: ...


class Owner(Protocol):
    """What a session needs from its owner, the `Speaker`."""

    def make_open(self, session: "Session") -> Open:
        """The OPEN to send."""

    def check_open(self, session: "Session", peer_open: Open) -> None:
        """Check the peer's OPEN. Raise SessionError to refuse it."""

    def changed(self, session: "Session") -> None:
        """The session has been established, or has ended."""

    def update(self, session: "Session", message: Message) -> None:
        """Handle an UPDATE. Raise SessionError if it is invalid."""


class State(Enum):
    """The states of section 8, ordered from the furthest from Established to Established itself."""

    IDLE = "idle"
    ACTIVE = "active"
    CONNECT = "connect"
    OPEN_SENT = "open-sent"
    OPEN_CONFIRM = "open-confirm"
    ESTABLISHED = "established"


class Connection:
    """One TCP connection of a session. `number` identifies it to the TCP driver.

    A session has two connections if both ends connect at once. The RFCs call that a collision.
    """

    def __init__(self, session: "Session", number: int, outgoing: bool) -> None:
        self._session = session
        self._context = context = session.context
        self.address = session.address
        self.number = number
        self.outgoing = outgoing
        self.state = State.CONNECT
        self.peer_open: Open | None = None
        self.ended: Callable[[], object] = lambda: None  # the speaker sets it; called on close
        self._buffer = bytearray()
        self._hold_time = OPEN_WAIT
        self._hold_timer = context.timers.timer(
            lambda: self.fail(Notification(Code.HOLD_TIMER), "timed out")
        )
        self._keepalive_timer = context.timers.timer(lambda: self.send(Keepalive()))

    def on_connected(self) -> None:
        self.state = State.OPEN_SENT
        self.send(self._session.owner.make_open(self._session))
        self._hold_timer.start(OPEN_WAIT)

    def on_data(self, data: bytes) -> None:
        """Handle the complete messages in the received bytes, and keep the rest."""
        codec, buffer = self._session.codec, self._buffer
        buffer += data
        while self.state is not State.IDLE:
            try:
                size = codec.length(buffer)
                if size is None or size > len(buffer):
                    return
                whole = bytes(buffer[:size])
                del buffer[:size]
                self._on_message(codec.decode(whole))
            except SessionError as error:
                self._context.drop(error.reason, sender=self._session.address, why=str(error))
                self.fail(error.notification, str(error))

    def send(self, message: Message) -> None:
        codec = self._session.codec
        self._context.sent[f"{codec.NAME}-{message.name}"] += 1
        self._context.outputs.append(Tcp(TcpAction.DATA, self.number, data=codec.encode(message)))
        if self._hold_time and self.peer_open:
            # A third of the hold time, with jitter, but at least one second (RFC 4271 4.4 and 10).
            self._keepalive_timer.start(
                max(1, self._hold_time / 3 * self._context.rng.uniform(0.75, 1))
            )

    def fail(self, notification: Notification, why: str) -> None:
        """Send a NOTIFICATION, and close the connection if the error is fatal."""
        if self.state is not State.CONNECT:
            self.send(notification)
        if notification.fatal:
            self.close(why, error=_is_bad_message(notification.code))

    def close(self, why: str, error: bool = False) -> None:
        self._hold_timer.stop()
        self._keepalive_timer.stop()
        self.state = State.IDLE
        self._context.outputs.append(Tcp(TcpAction.CLOSE, self.number))
        self.ended()
        self._session.closed(self, why, error)

    def _on_message(self, message: Message) -> None:
        session = self._session
        self._context.received[f"{session.codec.NAME}-{message.name}"] += 1
        self._hold_timer.start(self._hold_time or float("inf"))
        match self.state, message:
            case _, Notification(code, subcode, fatal=fatal):
                why = f"its NOTIFICATION {code}/{subcode}"
                if fatal:
                    self.close(why, error=_is_bad_message(code))
                else:
                    self._context.warn("peer-complains", why, peer=format_address(session.address))
            case State.OPEN_SENT, Open():
                self._on_open(message)
            case State.OPEN_CONFIRM, Keepalive():
                self.state = State.ESTABLISHED
                session.established(self)
            case State.ESTABLISHED, Keepalive():
                pass
            case State.ESTABLISHED, _ if not isinstance(message, Open):
                session.owner.update(session, message)
            case _:
                raise SessionError(f"{message.name} in {self.state.value}", Code.STATE_MACHINE, 0)

    def _on_open(self, peer_open: Open) -> None:
        session = self._session
        ours = session.owner.make_open(session)
        if peer_open.hold_time in (1, 2):  # it must be 0 (no limit), or at least 3 seconds
            raise SessionError(
                f"a hold time of {peer_open.hold_time} s", Code.OPEN, _UNACCEPTABLE_HOLD_TIME
            )
        if not is_unicast(peer_open.identifier) or peer_open.identifier == ours.identifier:
            raise SessionError(
                "an identifier that is ours, or not unicast", Code.OPEN, _BAD_IDENTIFIER
            )
        session.owner.check_open(session, peer_open)
        self.peer_open, self._hold_time = peer_open, min(peer_open.hold_time, ours.hold_time)
        self.state = State.OPEN_CONFIRM
        self._hold_timer.start(self._hold_time or float("inf"))
        # Connection collision (RFC 4271 6.8): keep the connection that was opened by the router
        # with the higher BGP Identifier. An established connection is always kept.
        for other in [each for each in session.connections if each.peer_open and each is not self]:
            this_one_wins = self.outgoing == (ours.identifier > peer_open.identifier)
            loser = other if this_one_wins and other.state is not State.ESTABLISHED else self
            loser.fail(Notification(Code.CEASE, COLLISION), "a second connection")
        if self.state is State.OPEN_CONFIRM:
            self.send(Keepalive())


class Session:
    """A session of one protocol with one peer. It reconnects until it is stopped."""

    def __init__(
        self,
        context: Context,
        codec: Codec,
        owner: Owner,
        address: Address,
        connect: Callable[["Session"], None],
    ) -> None:
        self.context = context
        self.codec = codec
        self.owner = owner
        self.address = address
        self._connect = connect
        self.connections: list[Connection] = []
        self.current: Connection | None = None  # the established one
        self.running = False
        self.last_error: str | None = None  # the reason why the last connection ended
        self.since = context.now()  # when the session last went up or down
        self._error_count = 0
        self._retry_timer = context.timers.timer(self._on_connect_retry)

    @property
    def state(self) -> State:
        """The state of the connection that is closest to being established."""
        states = [
            State.ACTIVE if self.running else State.IDLE,
            *(c.state for c in self.connections),
        ]
        return max(states, key=list(State).index)

    def start(self, at_once: bool) -> None:
        """Start to connect, at once or after a delay.

        `at_once` is true at only one end of a session, so connection collisions are rare.
        """
        if not self.running:
            self.running = True
            self._retry_timer.start(0 if at_once else self._connect_retry_time() / 2)

    def stop(self, why: str) -> None:
        self.running = False
        self._retry_timer.stop()
        for connection in list(self.connections):
            connection.fail(Notification(Code.CEASE, SHUTDOWN), why)

    def send(self, message: Message) -> None:
        if self.current:
            self.current.send(message)

    def add(self, number: int, outgoing: bool) -> Connection:
        """Add a connection. It replaces any unestablished one in the same direction."""
        for old in [
            c for c in self.connections if c.outgoing == outgoing and c is not self.current
        ]:
            old.close("replaced")
        self.connections.append(Connection(self, number, outgoing))
        return self.connections[-1]

    def established(self, connection: Connection) -> None:
        self.current, self.last_error, self.since = connection, None, self.context.now()
        self._retry_timer.stop()
        self._report_change("session-up")

    def closed(self, connection: Connection, why: str, error: bool) -> None:
        """Handle the end of a connection, and schedule the next attempt.

        `error` says that a malformed message has ended the connection. Each such error doubles the
        time until the next attempt.
        """
        self.connections.remove(connection)
        if self.current not in (None, connection):
            return
        self.last_error = why
        if error:
            was_stable = self.current and self.context.now() - self.since > MAX_CONNECT_RETRY
            self._error_count = 1 if was_stable else self._error_count + 1
        if self.running and (error or not self._retry_timer.running):
            self._retry_timer.start(self._connect_retry_time())
        if self.current:
            self.current, self.since = None, self.context.now()
            self._report_change("session-down", why=why)

    def _on_connect_retry(self) -> None:
        if not any(each.outgoing and each.state is not State.CONNECT for each in self.connections):
            self._connect(self)
        self._retry_timer.start(self._connect_retry_time())

    def _connect_retry_time(self) -> float:
        """The seconds until the next attempt to connect, with backoff and jitter."""
        configured = InterdomainSettings.of(self.context.config).retry
        delay = min(
            configured * 2 ** min(self._error_count, _MAX_DOUBLINGS),
            max(configured, MAX_CONNECT_RETRY),
        )
        return float(delay * self.context.rng.uniform(0.75, 1))

    def _report_change(self, event: str, **fields: str) -> None:
        peer = format_address(self.address)
        self.context.event(event, "info", protocol=self.codec.NAME, peer=peer, **fields)
        self.owner.changed(self)
