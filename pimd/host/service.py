"""The daemon's process: start-up, signal handling and shutdown."""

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
from pimd.host.event_log import EventLog


def run(path: Path, config: Config, socket: Path, log_level: str, events: Path | None) -> None:
    """Run the daemon until SIGTERM, SIGINT or SIGUSR1. Raises StartError.

    SIGUSR1 says that a restart follows (docs/nonstop.md). `config` was read from `path`, `socket`
    is the control socket, and `events` is a file to which the events are appended.
    """
    # The routes are many long-lived objects, which the garbage collector would scan too often.
    # Higher thresholds make its scans rarer. `freeze` makes them shorter, because it excludes the
    # objects that exist at start-up from every scan.
    gc.freeze()
    gc.set_threshold(20_000, 20, 50)
    # Each interface needs its own socket, so allow as many open files as possible.
    _, hard_limit = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (hard_limit, hard_limit))
    with ExitStack() as cleanup:
        try:
            file = cleanup.enter_context(events.open("ab")) if events else None
        except OSError as error:
            raise StartError(f"{events}: {error.strerror}") from None
        asyncio.run(_serve(path, config, socket, EventLog(log_level, file), cleanup))


async def _serve(
    path: Path, config: Config, socket: Path, event_log: EventLog, cleanup: ExitStack
) -> None:
    """Start the daemon, its control socket and the doctor's checks. Wait for a signal to stop."""
    loop = asyncio.get_running_loop()
    ended: asyncio.Future[bool] = loop.create_future()  # true if a restart is to follow

    def end(for_restart: bool = False) -> None:
        if not ended.done():
            ended.set_result(for_restart)

    def reload() -> None:
        with suppress(InputError):  # `daemon.reload` has logged the error
            daemon.reload()
            monitor.reloaded()

    def on_exception(_: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
        """Exit after an unexpected exception, because the state may be inconsistent.

        The service manager can then restart the daemon.
        """
        raised_in_callback = "handle" in context and "exception" in context
        if raised_in_callback and not ended.done():
            ended.set_exception(context["exception"])
        else:
            loop.default_exception_handler(context)

    loop.add_signal_handler(signal.SIGTERM, end)
    loop.add_signal_handler(signal.SIGINT, end)
    loop.add_signal_handler(signal.SIGUSR1, end, True)
    loop.add_signal_handler(signal.SIGHUP, reload)
    loop.set_exception_handler(on_exception)
    daemon = Daemon(path, config, event_log, cleanup)
    monitor = cleanup.enter_context(closing(Monitor(daemon)))
    async with control.listening(socket, daemon, monitor):
        daemon.start()
        monitoring = asyncio.create_task(monitor.run())
        try:
            for_restart = await ended
        finally:
            monitoring.cancel()
        daemon.stop(for_restart)
