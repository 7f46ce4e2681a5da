"""Keeps the forwarding planes' kernel objects from one daemon to the next.

The keeper is a small process (`keeper_process`) that holds the planes' descriptors, and outlives
the daemon for the hold time. It runs only if an extension asks for that; see
pimd/extensions/restart.py.

- ipmr deletes its routes and VIFs when the last descriptor of the multicast routing socket closes.
  Static multicast routes are no alternative: they would stay for ever, and closing the socket also
  turns mc_forwarding off.
- A tc filter keeps its eBPF program and maps alive. But to open a map by its ID needs
  CAP_SYS_ADMIN, which the daemon does not have.

The first descriptor that the keeper hands over is a file in memory that describes the others. The
daemon rewrites that file when a plane's interfaces change. It replaces the keeper process when the
descriptors or the hold time change.
"""

import os
import socket
import subprocess
import sys
from contextlib import ExitStack, suppress
from itertools import islice
from pathlib import Path

import msgspec
from msgspec.structs import replace

from pimd.extensions.restart import NOT_CONFIGURED
from pimd.forwarding import choose
from pimd.forwarding.plane import Kept
from pimd.wire.address import Family

ADDRESS = "\0pimd-keeper"  # an abstract Unix socket, so there is one in each network namespace
TIMEOUT = 10.0  # seconds to wait for an earlier daemon's keeper
_MAX_DESCRIPTORS = 64


class Keeper:
    """The daemon's side of the keeper.

    It takes the descriptors from an earlier daemon's keeper process, and starts a new such process.
    """

    def __init__(self) -> None:
        self.earlier: dict[Family, Kept] = {}  # what the planes may adopt while the daemon starts
        self._predecessor: socket.socket | None = None
        self._received: list[int] = []
        self._had_ebpf = False
        self._started = False
        self._planes: dict[Family, Kept] = {}
        self._hold_time = 0.0
        self._listener: socket.socket | None = None
        self._process: subprocess.Popen[bytes] | None = None
        self._description = -1  # the descriptor of the file in memory that describes the planes

    def take_over(self, wanted: bool) -> str | None:
        """Fetch the planes' state from an earlier daemon's keeper, and store it in `earlier`.

        `wanted` says whether this daemon is configured to adopt entries. If the earlier entries are
        removed and not adopted, return the reason.
        """
        connection = socket.socket(socket.AF_UNIX)
        connection.settimeout(TIMEOUT)
        if connection.connect_ex(ADDRESS):
            connection.close()
            return None
        self._predecessor = connection
        why = self._receive(connection)
        self._had_ebpf = any(kept.plane == "ebpf" for kept in self.earlier.values())
        if any(kept.layout != choose.layout_of(kept.plane) for kept in self.earlier.values()):
            why = "the earlier daemon was a version that stores its entries in another layout"
        if not (wanted or why):
            why = NOT_CONFIGURED
        if why:
            self._release_predecessor()  # a new ipmr plane needs the old socket closed
        return why

    def start(self) -> None:
        """End the earlier keeper process, and start a new one if there is a plane to keep.

        Call this when the planes have attached their interfaces, and `keep` has been called.
        """
        self._release_predecessor()
        if self._had_ebpf:
            choose.remove_stale_ebpf_filters()
        self._started = True
        self._restart()

    def keep(self, family: Family, kept: Kept | None, hold_time: float) -> None:
        """Set what the keeper holds of a family's plane, and for how many seconds.

        If `kept` is None, the keeper no longer holds that plane's descriptors when this returns.
        """
        before = self._planes.get(family)
        if kept:
            self._planes[family] = kept
        else:
            self._planes.pop(family, None)
        if kept and before and hold_time == self._hold_time:
            if self._process and kept != before:
                self._describe(self._description)
        elif kept or before:
            self._hold_time = hold_time if kept else self._hold_time
            self._restart()

    def check(self) -> str | None:
        """Start the process again if it is missing, and return a warning in that case."""
        if not (self._started and self._planes) or (self._process and self._process.poll() is None):
            return None
        if error := self._restart():
            return f"the keeper process cannot start, so a restart stops forwarding: {error}"
        return "the keeper process was not running, and has been started again"

    def close(self) -> None:
        """Close the daemon's descriptors. A running keeper process then starts its hold time."""
        self._close_received()
        for each in self._predecessor, self._listener, self._process and self._process.stdin:
            if each:
                each.close()

    def _receive(self, connection: socket.socket) -> str | None:
        """Read the earlier keeper's descriptors. Return why that has failed, if it has."""
        from pimd.host.keeper_process import is_trusted

        if not is_trusted(connection):
            connection.close()
            return "the keeper process belongs to another user"
        try:
            _, self._received, _, _ = socket.recv_fds(connection, 1, _MAX_DESCRIPTORS)
        except OSError as error:
            return f"the keeper process did not answer ({error})"
        if not self._received:
            return "the keeper process has ended, or does not trust this user"
        file, descriptors = self._received[0], iter(self._received[1:])
        try:
            text = os.pread(file, os.fstat(file).st_size, 0)
            planes = msgspec.json.decode(text, type=dict[Family, Kept])
        except (OSError, msgspec.DecodeError):
            return "the earlier daemon was a version that describes its entries in another way"
        for family, kept in planes.items():
            ours = tuple(islice(descriptors, len(kept.descriptors)))
            self.earlier[family] = replace(kept, descriptors=ours)
        return None

    def _release_predecessor(self) -> None:
        """Make the earlier keeper exit, and wait until it has closed its descriptors."""
        self._close_received()
        if self._predecessor:
            with self._predecessor as connection, suppress(OSError):
                connection.send(b"\0")
                connection.recv(1)
            self._predecessor = None

    def _close_received(self) -> None:
        self.earlier = {}
        while self._received:
            os.close(self._received.pop())

    def _restart(self) -> OSError | None:
        """Replace the process by one with the current descriptors. `check` reports a failure."""
        old, old_description, failure = self._process, self._description, None
        self._process = None
        if self._started and self._planes:
            try:
                self._spawn()
            except OSError as error:
                failure = error
        if old:
            with old:
                old.kill()
            os.close(old_description)
        if self._listener and not self._process:
            self._listener.close()
            self._listener = None
        return failure

    def _spawn(self) -> None:
        with ExitStack() as undo:
            if not self._listener:
                self._listener = socket.socket(socket.AF_UNIX)
                self._listener.bind(ADDRESS)
                self._listener.listen()
            self._description = os.memfd_create("pimd-keeper")
            undo.callback(os.close, self._description)
            self._describe(self._description)
            descriptors = [self._listener.fileno(), self._description]
            descriptors += (each for kept in self._planes.values() for each in kept.descriptors)
            program = str(Path(__file__).with_name("keeper_process.py"))
            self._process = subprocess.Popen(
                [sys.executable, "-I", "-S", program, *map(str, [self._hold_time, *descriptors])],
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                pass_fds=descriptors,
                cwd="/",
                start_new_session=True,  # so that the terminal's signals do not reach it
            )
            undo.pop_all()

    def _describe(self, file: int) -> None:
        """Write the description of the planes to the file.

        This takes one system call, so the file is complete even if the daemon is killed.
        """
        os.pwrite(file, msgspec.json.encode(self._planes).ljust(os.fstat(file).st_size), 0)
