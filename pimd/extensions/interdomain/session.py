"""The state machine that BGP and BGMP share (section 8 of both)."""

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

OPEN_WAIT = 240.0
LONGEST_REST = 60.0  # to which the time between tries doubles after errors
COLLISION, SHUTDOWN = 7, 2  # kinds of Cease (RFC 4486)


class Dialect(Protocol):
    NAME: str

    def length(self, stream: bytes | bytearray) -> int | None: ...
    def decode(self, data: bytes) -> Message: ...
    def encode(self, message: Message) -> bytes: ...


class Owner(Protocol):
    def greeting(self, session: "Session") -> Open: ...
    def vet(self, session: "Session", theirs: Open) -> None:
        """Raises SessionError."""

    def changed(self, session: "Session") -> None:
        """It has come up, or gone down."""

    def update(self, session: "Session", message: Message) -> None:
        """Raises SessionError."""


class State(Enum):
    IDLE = "idle"
    ACTIVE = "active"
    CONNECT = "connect"
    OPEN_SENT = "open-sent"
    OPEN_CONFIRM = "open-confirm"
    ESTABLISHED = "established"


class Connection:
    def __init__(self, session: "Session", number: int, outgoing: bool) -> None:
        self._session = session
        self._context = context = session.context
        self.address = session.address
        self.number = number
        self.outgoing = outgoing
        self.state = State.CONNECT
        self.theirs: Open | None = None
        self.ended: Callable[[], object] = lambda: None
        self._buffer = bytearray()
        self._hold_time = OPEN_WAIT
        self._hold = context.timers.timer(
            lambda: self.fail(Notification(Code.HOLD_TIMER), "timed out")
        )
        self._keepalive = context.timers.timer(lambda: self.send(Keepalive()))

    def on_connected(self) -> None:
        self.state = State.OPEN_SENT
        self.send(self._session.owner.greeting(self._session))
        self._hold.start(OPEN_WAIT)

    def on_data(self, data: bytes) -> None:
        dialect, buffer = self._session.dialect, self._buffer
        buffer += data
        while self.state is not State.IDLE:
            try:
                size = dialect.length(buffer)
                if size is None or size > len(buffer):
                    return
                whole = bytes(buffer[:size])
                del buffer[:size]
                self._on_message(dialect.decode(whole))
            except SessionError as error:
                self._context.drop(error.reason, sender=self._session.address, why=str(error))
                self.fail(error.notification, str(error))

    def send(self, message: Message) -> None:
        dialect = self._session.dialect
        self._context.sent[f"{dialect.NAME}-{message.name}"] += 1
        self._context.outputs.append(Tcp(TcpAction.DATA, self.number, data=dialect.encode(message)))
        if self._hold_time and self.theirs:
            self._keepalive.start(max(1, self._hold_time / 3 * self._context.rng.uniform(0.75, 1)))

    def fail(self, notification: Notification, why: str) -> None:
        if self.state is not State.CONNECT:
            self.send(notification)
        if notification.fatal:
            self.close(why, error=notification.code < Code.HOLD_TIMER)

    def close(self, why: str, error: bool = False) -> None:
        self._hold.stop()
        self._keepalive.stop()
        self.state = State.IDLE
        self._context.outputs.append(Tcp(TcpAction.CLOSE, self.number))
        self.ended()
        self._session.closed(self, why, error)

    def _on_message(self, message: Message) -> None:
        session = self._session
        self._context.received[f"{session.dialect.NAME}-{message.name}"] += 1
        self._hold.start(self._hold_time or float("inf"))
        match self.state, message:
            case _, Notification(code, subcode, fatal=fatal):
                why = f"its NOTIFICATION {code}/{subcode}"
                if fatal:
                    self.close(why, error=code < Code.HOLD_TIMER)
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

    def _on_open(self, theirs: Open) -> None:
        session = self._session
        ours = session.owner.greeting(session)
        if theirs.hold_time in (1, 2):
            raise SessionError(f"a hold time of {theirs.hold_time} s", Code.OPEN, 6)
        if not is_unicast(theirs.identifier) or theirs.identifier == ours.identifier:
            raise SessionError("an identifier that is ours, or no host's", Code.OPEN, 3)
        session.owner.vet(session, theirs)
        self.theirs, self._hold_time = theirs, min(theirs.hold_time, ours.hold_time)
        self.state = State.OPEN_CONFIRM
        self._hold.start(self._hold_time or float("inf"))
        # 6.8: of two connections, the one stays that the higher identifier has opened.
        for other in [each for each in session.connections if each.theirs and each is not self]:
            ours_wins = self.outgoing == (ours.identifier > theirs.identifier)
            loser = other if ours_wins and other.state is not State.ESTABLISHED else self
            loser.fail(Notification(Code.CEASE, COLLISION), "a second connection")
        if self.state is State.OPEN_CONFIRM:
            self.send(Keepalive())


class Session:
    def __init__(
        self,
        context: Context,
        dialect: Dialect,
        owner: Owner,
        address: Address,
        connect: Callable[["Session"], None],
    ) -> None:
        self.context = context
        self.dialect = dialect
        self.owner = owner
        self.address = address
        self._connect = connect
        self.connections: list[Connection] = []
        self.current: Connection | None = None  # the established one
        self.running = False
        self.why: str | None = None  # the last connection ended
        self.since = context.now()
        self._errors = 0
        self._retry = context.timers.timer(self._try)

    @property
    def state(self) -> State:
        states = [
            State.ACTIVE if self.running else State.IDLE,
            *(c.state for c in self.connections),
        ]
        return max(states, key=list(State).index)

    def start(self, first: bool) -> None:
        """If only one end connects `first`, their connections seldom collide."""
        if not self.running:
            self.running = True
            self._retry.start(0 if first else self._rest() / 2)

    def stop(self, why: str) -> None:
        self.running = False
        self._retry.stop()
        for connection in list(self.connections):
            connection.fail(Notification(Code.CEASE, SHUTDOWN), why)

    def send(self, message: Message) -> None:
        if self.current:
            self.current.send(message)

    def add(self, number: int, outgoing: bool) -> Connection:
        """In place of an earlier one in the same direction that has not got far."""
        for old in [
            c for c in self.connections if c.outgoing == outgoing and c is not self.current
        ]:
            old.close("replaced")
        self.connections.append(Connection(self, number, outgoing))
        return self.connections[-1]

    def established(self, connection: Connection) -> None:
        self.current, self.why, self.since = connection, None, self.context.now()
        self._retry.stop()
        self._tell("session-up")

    def closed(self, connection: Connection, why: str, error: bool) -> None:
        self.connections.remove(connection)
        if self.current not in (None, connection):
            return
        self.why = why
        if error:
            steady = self.current and self.context.now() - self.since > LONGEST_REST
            self._errors = 1 if steady else self._errors + 1
        if self.running and (error or not self._retry.running):
            self._retry.start(self._rest())
        if self.current:
            self.current, self.since = None, self.context.now()
            self._tell("session-down", why=why)

    def _try(self) -> None:
        if not any(each.outgoing and each.state is not State.CONNECT for each in self.connections):
            self._connect(self)
        self._retry.start(self._rest())

    def _rest(self) -> float:
        usual = InterdomainSettings.of(self.context.config).retry
        rest = min(usual * 2 ** min(self._errors, 16), max(usual, LONGEST_REST))
        return float(rest * self.context.rng.uniform(0.75, 1))

    def _tell(self, event: str, **fields: str) -> None:
        peer = format_address(self.address)
        self.context.event(event, "info", protocol=self.dialect.NAME, peer=peer, **fields)
        self.owner.changed(self)
