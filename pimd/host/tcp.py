"""The driver for extensions' TCP connections. It is imported only when one is needed."""

import asyncio
import os
import socket
from contextlib import suppress
from itertools import count

from pimd.extensions.driver import Driver, Host
from pimd.extensions.tcp import Tcp, TcpAction
from pimd.wire.address import format_address, parse_address

MAX_UNSENT = 16 * 2**20  # a connection is aborted when more bytes than this wait to be sent
NETWORK_CONTROL = 0xC0  # the TOS byte of routing protocols: DSCP CS6


class TcpDriver(Driver):
    """Opens, accepts and closes TCP connections for extensions, and passes their data.

    Each connection has a number. The extension numbers those that it opens from 1 up, and this
    driver numbers those that it accepts from -1 down.
    """

    def __init__(self, host: Host) -> None:
        self._loop = asyncio.get_running_loop()
        self._host = host
        self._listeners: dict[int, socket.socket] = {}  # by port
        self._tasks: dict[int, asyncio.Task[None]] = {}  # by connection number
        self._writers: dict[int, asyncio.StreamWriter] = {}  # by connection number
        self._accepted_numbers = count(-1, -1)

    def carry_out(self, request: Tcp) -> None:
        """Execute one request of an extension. Raises OSError."""
        match request.action:
            case TcpAction.LISTEN if request.port not in self._listeners:
                self._listen(request.port, advice=request.data.decode())
            case TcpAction.STOP_LISTENING if request.port in self._listeners:
                self._loop.remove_reader(self._listeners[request.port])
                self._listeners.pop(request.port).close()
            case TcpAction.OPEN:
                self._start_connection(request, None)
            case TcpAction.DATA if writer := self._writers.get(request.number):
                writer.write(request.data)
                if writer.transport.get_write_buffer_size() > MAX_UNSENT:
                    writer.transport.abort()
            case TcpAction.CLOSE if task := self._tasks.pop(request.number, None):
                task.cancel()

    def close(self) -> None:
        for port in list(self._listeners):
            self.carry_out(Tcp(TcpAction.STOP_LISTENING, 0, port=port))
        for task in self._tasks.values():
            task.cancel()

    def _notify(self, event: Tcp) -> None:
        """Pass an event of a connection to the extensions, and carry out their response."""
        if not self._host.router.command(event):  # no extension owns the connection any more
            self.carry_out(Tcp(TcpAction.CLOSE, event.number))
        self._host.serve()

    def _listen(self, port: int, advice: str) -> None:
        """Listen on a port. `advice` is added to the error message if that fails."""
        listener = _socket()
        try:
            listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            listener.bind(("", port))
            listener.listen()
        except OSError as error:
            listener.close()
            raise OSError(f"cannot listen on TCP port {port}: {error.strerror}; {advice}") from None
        self._listeners[port] = listener
        self._loop.add_reader(listener, self._accept, listener, port)

    def _accept(self, listener: socket.socket, port: int) -> None:
        with suppress(OSError):
            accepted, (address, _) = listener.accept()
            self._start_connection(
                Tcp(TcpAction.OPEN, next(self._accepted_numbers), parse_address(address), port),
                accepted,
            )

    def _start_connection(self, opening: Tcp, accepted: socket.socket | None) -> None:
        self._tasks[opening.number] = self._loop.create_task(self._run(opening, accepted))

    async def _run(self, opening: Tcp, accepted: socket.socket | None) -> None:
        """Connect if needed, and then pass on the received data until the connection closes.

        `opening` is the OPEN that describes the connection. `accepted` is its socket if the other
        end has opened it.
        """
        number, why, connection = opening.number, "", accepted
        try:
            if connection is None:
                connection = _socket()
                connection.bind((format_address(opening.local), 0))
                await self._loop.sock_connect(
                    connection, (format_address(opening.address), opening.port)
                )
            reader, self._writers[number] = await asyncio.open_connection(sock=connection)
            self._notify(opening)
            while data := await reader.read(65536):
                self._notify(Tcp(TcpAction.DATA, number, data=data))
                await asyncio.sleep(0)  # let the loop process Hellos, even if more data is waiting
        except OSError as error:
            why = os.strerror(error.errno) if error.errno else str(error)
        finally:
            if to_close := self._writers.pop(number, connection):
                to_close.close()
        if self._tasks.pop(number, None):  # no task is left if the extension asked to close
            self._notify(Tcp(TcpAction.CLOSE, number, data=why.lower().encode()))


def _socket() -> socket.socket:
    opened = socket.socket(socket.AF_INET, socket.SOCK_STREAM | socket.SOCK_NONBLOCK)
    opened.setsockopt(socket.IPPROTO_IP, socket.IP_TOS, NETWORK_CONTROL)
    opened.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return opened


make_driver = TcpDriver
