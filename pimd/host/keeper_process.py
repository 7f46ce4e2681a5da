"""The keeper's program: `python -I -S keeper_process.py SECONDS LISTENER DESCRIPTOR...`.

It holds the descriptors open, and waits for its standard input to end, which happens when the
daemon ends. For SECONDS from then on, it offers them to each new daemon that connects to LISTENER.
It exits when that time is over, or when a new daemon says that it has taken over.

To start quickly and stay small, it imports nothing of pimd.
"""

import os
import signal
import socket
import struct
import sys


def is_trusted(connection: socket.socket) -> bool:
    """Whether the other end belongs to root or to our own user.

    The check is needed because any user can bind or connect to an abstract Unix socket.
    """
    credentials = connection.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12)
    _, user, _ = struct.unpack("=iII", credentials)
    return user in (0, os.geteuid())


def main(seconds: float, listener: socket.socket, descriptors: list[int]) -> None:
    sys.stdin.buffer.read()
    # The alarm ends this process wherever it waits.
    signal.signal(signal.SIGALRM, signal.SIG_DFL)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGALRM])
    signal.setitimer(signal.ITIMER_REAL, seconds)
    while True:
        with listener.accept()[0] as daemon:
            if is_trusted(daemon) and _hand_over(daemon, descriptors):
                # The daemon waits for the connection to close, so close everything else first.
                listener.close()
                for descriptor in descriptors:
                    os.close(descriptor)
                return


def _hand_over(daemon: socket.socket, descriptors: list[int]) -> bool:
    """Send the descriptors. Return False if the daemon ends before it has taken over."""
    try:
        socket.send_fds(daemon, [b"\0"], descriptors)
        return bool(daemon.recv(1))
    except OSError:
        return False


if __name__ == "__main__":
    main(float(sys.argv[1]), socket.socket(fileno=int(sys.argv[2])), list(map(int, sys.argv[3:])))
