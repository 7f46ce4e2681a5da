"""Runs a command in a node: `python -m netns.live.enter SUPERVISOR_SOCKET NODE_NUMBER COMMAND...`.

NODE_NUMBER is the node's position in `Plan.nodes`, from 0.

The command joins the node's network namespace. It also joins the lab's PID namespace, so it ends
with the lab and sees only the lab's processes. Joining a PID namespace requires a fork. The parent
forwards signals to the command, and exits with the command's status.
"""

import os
import signal
import sys
from pathlib import Path
from typing import NamedTuple, NoReturn

from netns.errors import LabError
from netns.live import kernel
from netns.live.channel import Channel

_FORWARDED_SIGNALS = {
    signal.SIGHUP,
    signal.SIGINT,
    signal.SIGQUIT,
    signal.SIGTERM,
    signal.SIGUSR1,
    signal.SIGUSR2,
}
# The `si_code` SI_KERNEL. Such a signal comes from the terminal, which also sends it to the
# command, so it is not forwarded.
_FROM_TERMINAL = 0x80


class NodeEnvironment(NamedTuple):
    """The environment variables and bind mounts that a node's processes get."""

    environment: dict[str, str]
    # Pairs of (a path of the lab, the fixed path that it is mounted on). The third-party daemons
    # (docs/interop.md) use fixed paths, and each router needs its own files there.
    bind_mounts: list[tuple[str, str]]

    def apply(self) -> None:
        """Give this process its own mount namespace, with these mounts and variables."""
        kernel.unshare_mounts()
        # Open all sources first, because one mount may hide the source of the next.
        sources = [os.open(source, os.O_PATH) for source, _ in self.bind_mounts]
        for source, (_, target) in zip(sources, self.bind_mounts, strict=True):
            if not os.path.exists(target):
                os.makedirs(target)
            kernel.bind(f"/proc/self/fd/{source}", target)
            os.close(source)
        os.environ.update(self.environment)


def execute(argv: list[str]) -> NoReturn:
    """Exec a program, after restoring the two signals that Python ignores."""
    for number in signal.SIGPIPE, signal.SIGXFSZ:
        signal.signal(number, signal.SIG_DFL)
    os.execvp(argv[0], argv)


def main(socket_path: str, node: str, *argv: str) -> int:
    try:
        supervisor = Channel.connect(socket_path)
        environment = NodeEnvironment(*supervisor.call("view", int(node)))
        network_namespace, pid_namespace, *user_namespace = supervisor.call("namespaces", int(node))
        supervisor.close()
    except (OSError, LabError):
        print("pimlab: the lab is not up any more", file=sys.stderr)
        return 1
    signal.pthread_sigmask(signal.SIG_BLOCK, {*_FORWARDED_SIGNALS, signal.SIGCHLD})
    try:
        for user in user_namespace:  # the list is empty if the lab runs as root
            kernel.setns(user, kernel.USER)
        kernel.setns(pid_namespace, kernel.PID)
        kernel.setns(network_namespace, kernel.NET)
        child = os.fork()
    except OSError as error:
        print(f"pimlab: cannot enter the lab: {error.strerror}", file=sys.stderr)
        return 1
    return _wait_for_command(child) if child else _exec_in_node(environment, list(argv))


def _exec_in_node(environment: NodeEnvironment, argv: list[str]) -> int:
    kernel.die_with_parent()
    environment.apply()
    # Put this installation's `pimd` first, and let users other than root find `ip`.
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
        return 127 if isinstance(error, FileNotFoundError) else 126  # as a shell does


def _wait_for_command(child: int) -> int:
    """Forward signals to the command until it exits. Return its status as a shell would."""
    while True:
        received = signal.sigwaitinfo({*_FORWARDED_SIGNALS, signal.SIGCHLD})
        if received.si_signo != signal.SIGCHLD:
            if received.si_code != _FROM_TERMINAL:
                os.kill(child, received.si_signo)
            continue
        exited_pid, status = os.waitpid(child, os.WNOHANG)
        if exited_pid:
            code = os.waitstatus_to_exitcode(status)  # -N if signal N ended the command
            return code if code >= 0 else 128 - code


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
