"""The connection with one MSDP peer (RFC 3618 11).

The end with the lower address connects, and the other listens. After an error, the RFC disables the
peering. pimd enables it again at once, but the connecting end waits for up to `connect_retry`
seconds before its next attempt. The events (E1, ...) and actions (A4, ...) have the RFC's numbers.
"""

from enum import Enum
from typing import Protocol

from pimd.core.context import Context
from pimd.extensions.msdp import codec
from pimd.extensions.msdp.settings import PORT, MsdpSettings, PeerSettings
from pimd.extensions.tcp import CONNECTION_NUMBERS, Tcp, TcpAction
from pimd.wire.address import Address, format_address
from pimd.wire.errors import DecodeError

SOURCE_ACTIVE, KEEPALIVE = "msdp-source-active", "msdp-keepalive"  # the names of the counters
_LISTEN_ADVICE = b"MSDP needs CAP_NET_BIND_SERVICE, and no other speaker here, such as FRR's pimd"


class State(Enum):
    """The states in the RFC's diagram."""

    DISABLED = "disabled"
    INACTIVE = "inactive"
    LISTEN = "listen"
    CONNECTING = "connecting"
    ESTABLISHED = "established"


class Listener(Protocol):
    """The callbacks by which a peer reports to the speaker."""

    def peer_established(self, peer: "Peer") -> None: ...
    def receive_source_active(self, peer: "Peer", message: codec.SourceActive) -> None: ...


class Peer:
    """One configured peer. `connection` identifies its TCP connection to the driver; 0 is none."""

    def __init__(
        self, context: Context, settings: PeerSettings, local: Address, listener: Listener
    ) -> None:
        self._context = context
        self._listener = listener
        self.settings = settings
        self.address = settings.address
        self.local = local
        self.state = State.DISABLED
        self.connection = 0
        self.established_at = 0.0
        self.last_error: str | None = None
        self._stream = bytearray()  # holds at most one incomplete message, so under 64 KiB
        self._connect_retry_timer = context.timers.timer(self._on_connect_retry_timer)
        self._keepalive_timer = context.timers.timer(lambda: self.send(codec.KeepAlive()))
        self._hold_timer = context.timers.timer(lambda: self._reset("the hold timer expired"))

    @property
    def is_passive(self) -> bool:
        return self.local > self.address

    @property
    def is_established(self) -> bool:
        return self.state is State.ESTABLISHED

    @property
    def _timers(self) -> MsdpSettings:
        return MsdpSettings.of(self._context.config)

    def enable(self) -> None:
        """Event E1, and then E2 or E3: connect or listen."""
        if self.is_passive:
            self.state = State.LISTEN
            # The ConnectRetry timer repeats this request, in case another program had the port.
            request = Tcp(TcpAction.LISTEN, 0, port=PORT, data=_LISTEN_ADVICE)
        else:
            self.state, self.connection = State.CONNECTING, next(CONNECTION_NUMBERS)
            request = Tcp(TcpAction.OPEN, self.connection, self.address, PORT, self.local)
        self._context.outputs.append(request)
        self._connect_retry_timer.start(self._timers.connect_retry)

    def disable(self, reason: str) -> None:
        """Event E7: close the connection, and stop all timers."""
        self._close(reason)
        self._connect_retry_timer.stop()
        self.state = State.DISABLED

    def accept(self, connection: int) -> None:
        """Event E5. A peer that connects again has lost the old connection, so that is closed."""
        self._close("the peer opened a new connection")
        self.connection = connection
        self._establish()

    def on_tcp(self, event: Tcp) -> None:
        """Handle the driver's report about `connection`."""
        if event.action is TcpAction.OPEN:  # event E4
            self._establish()
        elif event.action is TcpAction.DATA:
            self._receive(event.data)
        else:
            self._reset(event.data.decode() or "the peer closed the connection")

    def send(self, message: codec.SourceActive | codec.KeepAlive) -> None:
        context = self._context
        context.sent[KEEPALIVE if isinstance(message, codec.KeepAlive) else SOURCE_ACTIVE] += 1
        context.outputs.append(Tcp(TcpAction.DATA, self.connection, data=codec.encode(message)))
        self._keepalive_timer.start(self._timers.keepalive_period)

    def _establish(self) -> None:
        """Actions A4 and A5."""
        self.state, self.established_at = State.ESTABLISHED, self._context.now()
        self._context.event("msdp-peer-up", "info", peer=format_address(self.address))
        self._connect_retry_timer.stop()
        self._hold_timer.start(self._timers.hold_time)
        self.send(codec.KeepAlive())
        self._listener.peer_established(self)

    def _receive(self, data: bytes) -> None:
        context, stream = self._context, self._stream
        stream += data
        while True:
            try:
                size = codec.length(stream)
                if size is None or size > len(stream):
                    return
                message = codec.decode(bytes(stream[:size]))
            except DecodeError as error:  # event E9
                context.drop(error.reason, sender=self.address, why=str(error))
                self._reset(f"a malformed message: {error}")
                return
            del stream[:size]
            self._hold_timer.start(self._timers.hold_time)
            if isinstance(message, codec.SourceActive):
                context.received[SOURCE_ACTIVE] += 1
                self._listener.receive_source_active(self, message)
            elif isinstance(message, codec.KeepAlive):
                context.received[KEEPALIVE] += 1
            else:  # event E10
                context.drop("unknown-type", sender=self.address, why=f"MSDP type {message.type}")

    def _on_connect_retry_timer(self) -> None:
        """Event E6."""
        if self.state is State.CONNECTING:
            self._reset("the peer does not answer")
        self.enable()

    def _reset(self, reason: str) -> None:
        """Close the connection or the attempt to open it, and wait for the next one."""
        if self.state is State.CONNECTING and reason != self.last_error:
            peer = format_address(self.address)
            self._context.event("msdp-connect-failed", "info", peer=peer, reason=reason)
        self._close(reason)
        self.last_error = reason
        self.state = State.LISTEN if self.is_passive else State.INACTIVE
        self._connect_retry_timer.at_most(self._timers.connect_retry)

    def _close(self, reason: str) -> None:
        """Actions A6 and A8."""
        if self.is_established:
            peer = format_address(self.address)
            self._context.event("msdp-peer-down", "info", peer=peer, reason=reason)
        if self.connection:
            self._context.outputs.append(Tcp(TcpAction.CLOSE, self.connection))
        self.connection = 0
        self._stream.clear()
        self._keepalive_timer.stop()
        self._hold_timer.stop()
