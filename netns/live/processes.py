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

_LOG_TAIL = 2000  # how many bytes to read from the end of a log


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
        output = os.open(log, os.O_WRONLY | os.O_CREAT | os.O_APPEND, 0o600)
        gc.freeze()  # a child must never finalise an object whose descriptor it has closed
        pid = os.fork()
        if not pid:
            _run(work, output, keep)
        gc.unfreeze()
        os.close(output)
        child = self._children[pid] = Child(pid, title, log)
        return child

    def is_running(self, child: Child | None) -> bool:
        self.reap()
        return child is not None and self._children.get(child.pid) is child

    def end(self, child: Child, *, grace: float) -> None:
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
        """Reap exited children.

        As process 1, the supervisor also inherits `pimlab exec`'s orphans.
        """
        with suppress(ChildProcessError):
            while (ended := os.waitpid(-1, os.WNOHANG))[0]:
                child = self._children.pop(ended[0], None)
                if child and not child.exit_expected:
                    self.exits.append(_exit_message(child, os.waitstatus_to_exitcode(ended[1])))


def name_process(command: str) -> None:
    """Set the name that `ps` and `pgrep` show for a forked process."""
    setproctitle(command)
    with suppress(OSError):
        Path("/proc/self/comm").write_text(command.split()[0])


def last_log_line(log: Path) -> str:
    with suppress(OSError), log.open("rb") as file:
        file.seek(max(0, log.stat().st_size - _LOG_TAIL))
        return file.read().decode(errors="replace").strip().rpartition("\n")[2]
    return ""


def _exit_message(child: Child, code: int) -> str:
    if code < 0:
        return f"{child.title} died: {signal.strsignal(-code)}"
    return (
        f"{child.title} ended with status {code}: {last_log_line(child.log) or 'its log is empty'}"
    )


def _run(work: Callable[[], object], output: int, keep: Collection[int]) -> NoReturn:
    """Run `work` in a new child, with its output in the log and other descriptors closed.

    Then exit.
    """
    code: object = 1
    try:
        signal.set_wakeup_fd(-1)
        for number in signal.SIGCHLD, signal.SIGTERM:
            signal.signal(number, signal.SIG_DFL)
        os.dup2(output, 1)
        os.dup2(output, 2)
        first = 3  # the first descriptor after standard input, output and error
        for kept in (*sorted(keep), os.sysconf("SC_OPEN_MAX")):
            if first < kept:
                os.closerange(first, kept)
            first = kept + 1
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
        os._exit(code if isinstance(code, int) else int(code is not None))
