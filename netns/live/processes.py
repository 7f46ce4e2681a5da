"""The keeper's children.

Our own daemons are forked from the keeper, which has loaded their code already: a start takes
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

_LAST_WORDS = 2000  # bytes at the end of a log


@dataclass(eq=False, slots=True)
class Child:
    pid: int
    title: str  # for a person: "r1's daemon"
    log: Path
    dismissed: bool = False


class Processes:
    def __init__(self) -> None:
        self.deaths: list[str] = []  # a sentence for each child that ended unasked
        self._children: dict[int, Child] = {}

    def fork(
        self, title: str, log: Path, work: Callable[[], object], keep: Collection[int] = ()
    ) -> Child:
        """Run `work` in a process that has no descriptors but `keep`, and writes to a log."""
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
        """SIGTERM, then SIGKILL once the grace has run out."""
        if self.is_running(child):
            child.dismissed = True
            pidfd = os.pidfd_open(child.pid)
            if grace:
                signal.pidfd_send_signal(pidfd, signal.SIGTERM)
            if not kernel.has_ended(pidfd, grace):
                signal.pidfd_send_signal(pidfd, signal.SIGKILL)
            os.close(pidfd)
            os.waitpid(child.pid, 0)
            del self._children[child.pid]

    def reap(self) -> None:
        """As process 1, the keeper also inherits whatever `pimlab exec` leaves running."""
        with suppress(ChildProcessError):
            while (ended := os.waitpid(-1, os.WNOHANG))[0]:
                child = self._children.pop(ended[0], None)
                if child and not child.dismissed:
                    self.deaths.append(_obituary(child, os.waitstatus_to_exitcode(ended[1])))


def name_process(command: str) -> None:
    """What `ps` and `pgrep` show of a fork."""
    setproctitle(command)
    with suppress(OSError):
        Path("/proc/self/comm").write_text(command.split()[0])


def last_words(log: Path) -> str:
    with suppress(OSError), log.open("rb") as file:
        file.seek(max(0, log.stat().st_size - _LAST_WORDS))
        return file.read().decode(errors="replace").strip().rpartition("\n")[2]
    return ""


def _obituary(child: Child, code: int) -> str:
    if code < 0:
        return f"{child.title} died: {signal.strsignal(-code)}"
    return f"{child.title} ended with status {code}: {last_words(child.log) or 'its log is empty'}"


def _run(work: Callable[[], object], output: int, keep: Collection[int]) -> NoReturn:
    code: object = 1
    try:
        signal.set_wakeup_fd(-1)
        for number in signal.SIGCHLD, signal.SIGTERM:
            signal.signal(number, signal.SIG_DFL)
        os.dup2(output, 1)
        os.dup2(output, 2)
        first = 3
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
