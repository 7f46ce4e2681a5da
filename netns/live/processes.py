"""Starts, stops and reaps the supervisor's child processes.

pimd is forked from the supervisor, which has already imported its code. So a daemon starts in
milliseconds instead of a second, and the routers share that memory.
"""

import gc
import os
import signal
import sys
import traceback
from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import NoReturn

from setproctitle import setproctitle

from netns.live import kernel

_LOG_TAIL_BYTES = 2000  # how much `last_log_line` reads from the end of a log


@dataclass(eq=False, slots=True)
class Child:
    """A process that the supervisor has forked."""

    pid: int
    title: str  # its name in error messages
    log: Path
    exit_expected: bool = False  # if true, its exit is not reported as an error


class Processes:
    """The supervisor's running children, and the unexpected exits so far."""

    def __init__(self) -> None:
        self.exits: list[str] = []  # a message for each child that exited unexpectedly
        self._children: dict[int, Child] = {}

    def fork(
        self, title: str, log: Path, work: Callable[[], object], keep: Collection[int] = ()
    ) -> Child:
        """Run `work` in a child that writes to a log, and inherits only the descriptors `keep`."""
        log_fd = os.open(log, os.O_WRONLY | os.O_CREAT | os.O_APPEND, 0o600)
        # The child closes most descriptors, and may reuse their numbers. Its garbage collector must
        # not free the inherited objects, because they would close those numbers again.
        gc.freeze()
        pid = os.fork()
        if not pid:
            _run_child(work, log_fd, keep)
        gc.unfreeze()
        os.close(log_fd)
        child = self._children[pid] = Child(pid, title, log)
        return child

    def is_running(self, child: Child | None) -> bool:
        self.reap()
        return child is not None and self._children.get(child.pid) is child

    def terminate(self, child: Child, *, grace: float) -> None:
        """Send SIGTERM, and then SIGKILL if the child still runs after `grace` seconds."""
        if self.is_running(child):
            child.exit_expected = True
            pidfd = os.pidfd_open(child.pid)
            if grace:
                signal.pidfd_send_signal(pidfd, signal.SIGTERM)
            if not kernel.has_ended(pidfd, grace):
                signal.pidfd_send_signal(pidfd, signal.SIGKILL)
            os.close(pidfd)
            os.waitpid(child.pid, 0)
            del self._children[child.pid]

    def reap(self) -> None:
        """Collect the exit status of each child that has exited.

        As process 1, the supervisor also gets the processes that `pimlab exec` leaves running.
        """
        with suppress(ChildProcessError):
            while True:
                pid, status = os.waitpid(-1, os.WNOHANG)
                if not pid:
                    return
                child = self._children.pop(pid, None)
                if child and not child.exit_expected:
                    self.exits.append(_exit_message(child, os.waitstatus_to_exitcode(status)))


def name_process(command: str) -> None:
    """Set the name that `ps` and `pgrep` show for a forked process."""
    setproctitle(command)
    with suppress(OSError):
        Path("/proc/self/comm").write_text(command.split()[0])


def last_log_line(log: Path) -> str:
    with suppress(OSError), log.open("rb") as file:
        file.seek(max(0, log.stat().st_size - _LOG_TAIL_BYTES))
        return file.read().decode(errors="replace").strip().rpartition("\n")[2]
    return ""


def _exit_message(child: Child, code: int) -> str:
    if code < 0:
        return f"{child.title} died: {signal.strsignal(-code)}"
    return (
        f"{child.title} ended with status {code}: {last_log_line(child.log) or 'its log is empty'}"
    )


def _run_child(work: Callable[[], object], log_fd: int, keep: Collection[int]) -> NoReturn:
    """In a new child: send the output to the log, close other descriptors, run `work` and exit."""
    code: object = 1
    try:
        signal.set_wakeup_fd(-1)
        for number in signal.SIGCHLD, signal.SIGTERM:
            signal.signal(number, signal.SIG_DFL)
        os.dup2(log_fd, 1)
        os.dup2(log_fd, 2)
        first_to_close = 3  # the first descriptor after standard input, output and error
        for kept in (*sorted(keep), os.sysconf("SC_OPEN_MAX")):
            if first_to_close < kept:
                os.closerange(first_to_close, kept)
            first_to_close = kept + 1
        code = work()
    except SystemExit as request:
        code = request.code
        if isinstance(code, str):
            print(code, file=sys.stderr)
    except BaseException:
        traceback.print_exc()
    finally:
        sys.stdout.flush()
        sys.stderr.flush()
        # As with sys.exit, None means 0, and any other value that is not a number means 1.
        os._exit(code if isinstance(code, int) else int(code is not None))
