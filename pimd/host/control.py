"""The server of the control socket, which only the daemon's owner can use.

The module `client` describes the protocol.
"""

import asyncio
import os
import socket
import stat
from collections.abc import AsyncIterator, Iterable, Iterator
from contextlib import asynccontextmanager, suppress
from itertools import islice
from pathlib import Path
from typing import Any

import msgspec

from pimd.core.io import Event
from pimd.host import commands, event_log
from pimd.host.daemon import Daemon, StartError
from pimd.host.doctor.monitor import Monitor

# A long answer is sent as several lines of JSON, each with at most this many table rows. The router
# processes packets between the lines.
ROWS_PER_LINE = 200


@asynccontextmanager
async def listening(path: Path, daemon: Daemon, monitor: Monitor) -> AsyncIterator[None]:
    """Serve the control socket while the context is open, and remove the socket afterwards.

    `monitor` runs the checks of `pimd doctor`, for the commands that need them.
    """
    connections: set[asyncio.Task[Any]] = set()

    async def handle_connection(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        task = asyncio.current_task()
        assert task
        connections.add(task)
        try:
            with suppress(ConnectionError, asyncio.CancelledError):
                await _answer(daemon, monitor, reader, writer)
        finally:
            connections.discard(task)
            writer.close()

    server = await asyncio.start_unix_server(handle_connection, sock=_bind(path))
    try:
        yield
    finally:
        server.close()
        path.unlink(missing_ok=True)
        for task in connections:
            task.cancel()


def _bind(path: Path) -> socket.socket:
    """Create the socket with mode 0600, and its folder if needed. Raises StartError."""
    listener = socket.socket(socket.AF_UNIX)
    previous_umask = os.umask(0o077)  # a new folder gets mode 0700
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        _remove_stale(path)
        os.umask(0o177)  # the socket gets mode 0600
        listener.bind(os.fspath(path))
    except OSError as error:
        listener.close()
        raise StartError(f"{path}: {error.strerror or error}; give another with --socket") from None
    finally:
        os.umask(previous_umask)
    return listener


def _remove_stale(path: Path) -> None:
    """Delete a socket that an earlier daemon left behind. Raises OSError if it is in use."""
    if not os.path.lexists(path):
        return
    if not stat.S_ISSOCK(path.lstat().st_mode):
        raise OSError("it exists, and is not a socket")
    with socket.socket(socket.AF_UNIX) as client:
        if client.connect_ex(os.fspath(path)) == 0:
            raise OSError("another daemon is listening there")
    path.unlink()


async def _answer(
    daemon: Daemon, monitor: Monitor, reader: asyncio.StreamReader, writer: asyncio.StreamWriter
) -> None:
    """Read one request, execute it, and write the answer."""

    async def write_line(**line: object) -> None:
        """Write the keyword arguments as one JSON object."""
        writer.write(msgspec.json.encode(line) + b"\n")
        await writer.drain()
        await asyncio.sleep(0)  # let the event loop process packets

    async def write_rows(rows: Iterable[object]) -> None:
        remaining = iter(rows)
        while batch := list(islice(remaining, ROWS_PER_LINE)):
            await write_line(rows=batch)

    try:
        request = commands.decode(daemon, await reader.readline())
        answer = await commands.execute(daemon, monitor, request)
        # The command may have queued packets to send, and changes to forwarding entries. `serve`
        # carries these out and returns; it is not a loop that waits for more.
        daemon.serve()
    except (ValueError, msgspec.DecodeError) as error:
        await write_line(error=str(error))
        return
    # For `pimd events --follow`, new events are put into this queue and sent until the client
    # leaves.
    queue: asyncio.Queue[Event] = asyncio.Queue(event_log.BACKLOG)
    selects = request.selects if isinstance(request, commands.Events) else None
    if isinstance(request, commands.Events) and request.follow:
        daemon.event_log.followers.add(queue)
    try:
        if isinstance(answer, Iterator):
            await write_rows(answer)
            answer = None
        while queue in daemon.event_log.followers and not reader.at_eof():
            waiting = [await queue.get(), *(queue.get_nowait() for _ in range(queue.qsize()))]
            await write_rows(map(event_log.as_row, filter(selects, waiting)))
    finally:
        daemon.event_log.followers.discard(queue)
    await write_line(done=answer)
