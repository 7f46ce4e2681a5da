"""Starts a lab's supervisor: `python -m netns.live.supervisor FOLDER CHANNEL LOCK PATH...`.

This process is the supervisor's parent. It creates the lab's PID namespace and the wiring namespace
(network.py), forks the supervisor into them, and waits for it. If this process lacks the privilege
to create namespaces, it first creates a user namespace. The supervisor then runs server.py.

FOLDER is the lab's state directory (state.py). CHANNEL and LOCK are inherited file descriptors: the
connection to the client that starts the lab, and the directory's lock. PATH is that client's
Python path.
"""

import os
import socket
import sys
from pathlib import Path

from netns.errors import LabError
from netns.live import kernel
from netns.live.channel import Channel


def main(folder: str, channel: str, lock: str, *python_path: str) -> int:
    sys.path += [entry for entry in python_path if entry not in sys.path]
    owner = Channel(socket.socket(fileno=int(channel)))
    try:
        unprivileged = _create_namespaces()
    except LabError as error:
        return _report_failure(owner, error)
    if supervisor := os.fork():
        owner.close()
        os.close(int(lock))
        os.waitpid(supervisor, 0)
        return 0
    kernel.die_with_parent()

    # Record the supervisor's process ID before the slow import of the server, so that the
    # supervisor can be killed at once.
    from netns.live.state import Folder

    Folder(Path(folder)).record_supervisor()

    from netns.live.server import Server

    Server(Folder(Path(folder)), owner, unprivileged=unprivileged).run()
    return 0


def _create_namespaces() -> bool:
    """Create the namespaces, and return whether a user namespace was needed."""
    try:
        kernel.unshare(kernel.PID | kernel.NET)
    except OSError:
        try:
            kernel.become_root_of_new_user_namespace()
            kernel.unshare(kernel.PID | kernel.NET)
        except OSError as error:
            raise LabError(
                f"this user may not make namespaces here ({error.strerror}); "
                "run the lab with sudo, or add --sim"
            ) from None
        if not kernel.has_multicast_routing():
            raise LabError(
                "this kernel has no multicast routing, and eBPF needs root; "
                "run the lab with sudo, or add --sim"
            ) from None
        return True
    return False


def _report_failure(owner: Channel, error: LabError) -> int:
    """Answer the client's first call with the error, and return the exit status."""
    owner.request()
    owner.answer(error)
    return 1


if __name__ == "__main__":
    os._exit(main(*sys.argv[1:]))  # skip the interpreter's slow clean-up
