"""The control socket, which only its owner can use. `client` describes what is said on it."""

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
from pimd.host import commands, journal
from pimd.host.daemon import Daemon, StartError
from pimd.host.doctor.monitor import Monitor

ROWS_PER_LINE = 200  # the loop runs between two lines


@asynccontextmanager
async def listening(path: Path, daemon: Daemon, monitor: Monitor) -> AsyncIterator[None]:
    talks: set[asyncio.Task[Any]] = set()

    async def talk(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        task = asyncio.current_task()
        assert task
        talks.add(task)
        try:
            with suppress(ConnectionError, asyncio.CancelledError):
                await _answer(daemon, monitor, reader, writer)
        finally:
            talks.discard(task)
            writer.close()

    server = await asyncio.start_unix_server(talk, sock=_bind(path))
    try:
        yield
    finally:
        server.close()
        path.unlink(missing_ok=True)
        for task in talks:
            task.cancel()


def _bind(path: Path) -> socket.socket:
    listener = socket.socket(socket.AF_UNIX)
    mask = os.umask(0o077)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        _remove_stale(path)
        os.umask(0o177)
        listener.bind(os.fspath(path))
    except OSError as error:
        listener.close()
        raise StartError(f"{path}: {error.strerror or error}; give another with --socket") from None
    finally:
        os.umask(mask)
    return listener


def _remove_stale(path: Path) -> None:
    if not os.path.lexists(path):
        return
    if not stat.S_ISSOCK(path.lstat().st_mode):
        raise OSError("it exists, and is not a socket")
    with socket.socket(socket.AF_UNIX) as probe:
        if probe.connect_ex(os.fspath(path)) == 0:
            raise OSError("another daemon is listening there")
    path.unlink()


async def _answer(
    daemon: Daemon, monitor: Monitor, reader: asyncio.StreamReader, writer: asyncio.StreamWriter
) -> None:
    async def say(**line: object) -> None:
        writer.write(msgspec.json.encode(line) + b"\n")
        await writer.drain()
        await asyncio.sleep(0)

    async def say_rows(rows: Iterable[object]) -> None:
        remaining = iter(rows)
        while some := list(islice(remaining, ROWS_PER_LINE)):
            await say(rows=some)

    try:
        request = commands.decode(daemon, await reader.readline())
        answer = await commands.carry_out(daemon, monitor, request)
        daemon.serve()
    except (ValueError, msgspec.DecodeError) as error:
        await say(error=str(error))
        return
    queue: asyncio.Queue[Event] = asyncio.Queue(journal.BACKLOG)
    if isinstance(request, commands.Events) and request.follow:
        daemon.journal.followers.add(queue)
    try:
        if isinstance(answer, Iterator):
            await say_rows(answer)
            answer = None
        while queue in daemon.journal.followers and not reader.at_eof():
            waiting = [await queue.get(), *(queue.get_nowait() for _ in range(queue.qsize()))]
            await say_rows(map(journal.as_row, waiting))
    finally:
        daemon.journal.followers.discard(queue)
    await say(done=answer)
