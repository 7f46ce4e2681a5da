"""The daemon as a process: from its configuration file to the signal that ends it."""

import asyncio
import gc
import resource
import signal
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from typing import Any

from pimd.config.errors import InputError
from pimd.config.model import Config
from pimd.host import control
from pimd.host.daemon import Daemon, StartError
from pimd.host.doctor.monitor import Monitor
from pimd.host.journal import Journal


def run(path: Path, config: Config, socket: Path, log_level: str, events: Path | None) -> None:
    """Raises StartError."""
    # Routes are many and long-lived, and the collector's default pace would walk them too often.
    gc.freeze()
    gc.set_threshold(20_000, 20, 50)
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    with ExitStack() as cleanup:
        try:
            file = cleanup.enter_context(events.open("ab")) if events else None
        except OSError as error:
            raise StartError(f"{events}: {error.strerror}") from None
        asyncio.run(_serve(path, config, socket, Journal(log_level, file), cleanup))


async def _serve(
    path: Path, config: Config, socket: Path, journal: Journal, cleanup: ExitStack
) -> None:
    loop = asyncio.get_running_loop()
    ended: asyncio.Future[None] = loop.create_future()

    def end() -> None:
        if not ended.done():
            ended.set_result(None)

    def reload() -> None:
        with suppress(InputError):  # it is in the log
            daemon.reload()
            monitor.reloaded()

    def crash(_: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
        """After a fault of our own the state cannot be trusted: leave, and be restarted."""
        if "handle" in context and "exception" in context and not ended.done():
            ended.set_exception(context["exception"])
        else:
            loop.default_exception_handler(context)

    loop.add_signal_handler(signal.SIGTERM, end)
    loop.add_signal_handler(signal.SIGINT, end)
    loop.add_signal_handler(signal.SIGHUP, reload)
    loop.set_exception_handler(crash)
    daemon = Daemon(path, config, journal, cleanup)
    monitor = cleanup.enter_context(closing(Monitor(daemon)))
    async with control.listening(socket, daemon, monitor):
        daemon.start()
        monitoring = asyncio.create_task(monitor.run())
        try:
            await ended
        finally:
            monitoring.cancel()
        daemon.stop()
