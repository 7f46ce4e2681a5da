"""Runs a command in a node: `python -m netns.live.enter KEEPER_SOCKET NODE_NUMBER COMMAND...`.

The command joins the lab's PID namespace too, so it ends with the lab and sees only the lab's
processes. That takes a fork; the parent passes signals on, and ends as the command does.
"""

import os
import signal
import sys
from pathlib import Path
from typing import NamedTuple, NoReturn

from netns.errors import LabError
from netns.live import kernel
from netns.live.channel import Channel

_PASSED_ON = {
    signal.SIGHUP,
    signal.SIGINT,
    signal.SIGQUIT,
    signal.SIGTERM,
    signal.SIGUSR1,
    signal.SIGUSR2,
}
_FROM_TERMINAL = 0x80  # SI_KERNEL: the command has got this one itself


class View(NamedTuple):
    """How a node's processes see the machine, beyond their network namespace."""

    environment: dict[str, str]
    # Other daemons have fixed paths. A directory or file of the lab's stands in for each.
    stand_ins: list[tuple[str, str]]

    def adopt(self) -> None:
        kernel.own_mounts()
        # One stand-in may hide the source of the next.
        sources = [os.open(source, os.O_PATH) for source, _ in self.stand_ins]
        for source, (_, target) in zip(sources, self.stand_ins, strict=True):
            if not os.path.exists(target):
                os.makedirs(target)
            kernel.bind(f"/proc/self/fd/{source}", target)
            os.close(source)
        os.environ.update(self.environment)


def execute(argv: list[str]) -> NoReturn:
    """Become another program. Python ignores two signals that it should not inherit so."""
    for number in signal.SIGPIPE, signal.SIGXFSZ:
        signal.signal(number, signal.SIG_DFL)
    os.execvp(argv[0], argv)


def main(socket_path: str, node: str, *argv: str) -> int:
    try:
        keeper = Channel.connect(socket_path)
        view = View(*keeper.call("view", int(node)))
        network, processes, *users = keeper.call("namespaces", int(node))
        keeper.close()
    except (OSError, LabError):
        print("pimlab: the lab is not up any more", file=sys.stderr)
        return 1
    signal.pthread_sigmask(signal.SIG_BLOCK, {*_PASSED_ON, signal.SIGCHLD})
    try:
        for user in users:
            kernel.setns(user, kernel.USER)
        kernel.setns(processes, kernel.PID)
        kernel.setns(network, kernel.NET)
        child = os.fork()
    except OSError as error:
        print(f"pimlab: cannot enter the lab: {error.strerror}", file=sys.stderr)
        return 1
    return _follow(child) if child else _become(view, list(argv))


def _become(view: View, argv: list[str]) -> int:
    kernel.die_with_parent()
    view.adopt()
    # So that `pimd` is this installation's, and `ip` is found by those without root too.
    paths = [
        str(Path(sys.executable).parent),
        os.environ.get("PATH", os.defpath),
        "/usr/sbin:/sbin",
    ]
    os.environ["PATH"] = os.pathsep.join(paths)
    signal.pthread_sigmask(signal.SIG_SETMASK, ())
    try:
        execute(argv)
    except (OSError, ValueError) as error:
        cause = error.strerror if isinstance(error, OSError) else error
        print(f"pimlab: cannot run {argv[0]}: {cause}", file=sys.stderr)
        return 127 if isinstance(error, FileNotFoundError) else 126


def _follow(child: int) -> int:
    while True:
        received = signal.sigwaitinfo({*_PASSED_ON, signal.SIGCHLD})
        if received.si_signo != signal.SIGCHLD:
            if received.si_code != _FROM_TERMINAL:
                os.kill(child, received.si_signo)
        elif (ended := os.waitpid(child, os.WNOHANG))[0]:
            code = os.waitstatus_to_exitcode(ended[1])
            return code if code >= 0 else 128 - code


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
