"""The state of this user's live labs on disk, with one directory for each lab.

A lab starts by creating and locking its directory, and writing its description there (`Record`).
The supervisor inherits the lock, and writes down its own identity before it creates anything. So
these files are always enough to remove the lab. A lab is alive exactly while its lock is held.

A process is identified by its PID, its start time and the boot ID. So a PID that the kernel has
reused for another process is never signalled.
"""

import fcntl
import hashlib
import os
import secrets
import shutil
import signal
import stat
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import TypeVar

import msgspec
from msgspec import Struct

from netns.errors import LabError
from netns.live import kernel
from netns.run.backend import Listing
from netns.topology.plan import Node, Plan, slugify

T = TypeVar("T")

EXIT_TIMEOUT = 30.0  # seconds for a lab's processes to end
# The longest path of the state directory, in bytes. The sockets are below this directory, and the
# path of a Unix socket has at most 107 bytes.
_MAX_ROOT_PATH_BYTES = 40


class Identity(Struct, frozen=True):
    """Identifies one process, even after its PID has been reused."""

    pid: int
    ticks: int  # the start time of the process, in clock ticks since boot
    boot: str  # the kernel's boot ID

    @classmethod
    def of(cls, process: int | str) -> "Identity":
        """Identify a process by its PID or by "self".

        The PID is read from /proc, because a process in a PID namespace sees another PID for
        itself.
        """
        # Field 2 is the program's name in parentheses, and may contain spaces.
        head, _, tail = Path(f"/proc/{process}/stat").read_bytes().rpartition(b")")
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        start_time = tail.split()[22 - 3]  # it is field 22, and `tail` begins at field 3
        return cls(int(head.split()[0]), int(start_time), boot)

    def exists(self) -> bool:
        with self._pidfd() as pidfd:
            return pidfd is not None and not kernel.has_ended(pidfd, 0)

    def kill(self) -> None:
        """End the process if it still exists, and wait for it."""
        with self._pidfd() as pidfd, suppress(ProcessLookupError):
            if pidfd is not None:
                signal.pidfd_send_signal(pidfd, signal.SIGKILL)
                kernel.has_ended(pidfd, EXIT_TIMEOUT)

    @contextmanager
    def _pidfd(self) -> Iterator[int | None]:
        """Yield a pidfd for this process, or None if the process no longer exists."""
        with ExitStack() as stack:
            try:
                # Open before checking, so that the PID cannot be reused after the check.
                pidfd = os.pidfd_open(self.pid)
                stack.callback(os.close, pidfd)
                is_same_process = Identity.of(self.pid) == self
            except OSError:
                is_same_process = False
            yield pidfd if is_same_process else None


class Record(Struct, frozen=True, kw_only=True):
    """The description of a lab, which is stored in its lab.json."""

    name: str  # unique among this user's labs
    title: str  # the name in the lab file; if the lab is not persistent, `name` adds a suffix to it
    persistent: bool  # whether it stays up after its owner exits, as with `pimlab up`
    routers: int
    hosts: int
    started: float  # seconds since the epoch
    owner: Identity  # the process that started it


class Folder:
    """One lab's state directory."""

    def __init__(self, path: Path) -> None:
        self.path = path
        # "keeper" means the supervisor. The names are fixed, so that `down` can remove a lab that
        # another version of pimlab started.
        self.socket = path / "keeper.sock"
        self.log = path / "keeper.log"
        self._lock = path / "lock"
        self._record = path / "lab.json"
        self._supervisor = path / "keeper.json"
        self._up = path / "up"  # an empty file that exists once the daemons have started

    def node(self, node: Node) -> Path:
        """Return the directory for a router's configurations, logs and sockets."""
        return self.path / "n" / node.slug

    @property
    def record(self) -> Record | None:
        return _read(self._record, Record)

    @property
    def is_alive(self) -> bool:
        try:
            with self._lock.open("rb") as lock:
                fcntl.flock(lock, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except BlockingIOError:
            return True
        except FileNotFoundError:
            pass
        return False

    @property
    def state(self) -> str:
        if not self.is_alive:
            return "broken"
        return "up" if self._up.exists() else "starting"

    def create(self, record: Record) -> int:
        """Create the directory and its record, and return the descriptor that holds the lock."""
        self.path.mkdir(0o700)
        lock = os.open(self._lock, os.O_RDWR | os.O_CREAT, 0o600)
        fcntl.flock(lock, fcntl.LOCK_EX)
        write_atomically(self._record, msgspec.json.encode(record))
        return lock

    def record_supervisor(self) -> None:
        write_atomically(self._supervisor, msgspec.json.encode(Identity.of("self")))

    def record_up(self) -> None:
        self._up.touch()

    def remove(self, record: Record | None) -> None:
        """Kill the lab that `record` describes, and delete its state.

        If the directory now belongs to a newer lab with the same name, that lab is kept.
        """
        deadline = time.monotonic() + EXIT_TIMEOUT
        while time.monotonic() < deadline:
            supervisor = _read(self._supervisor, Identity)  # None if it has only just started
            if self.record != record:
                return
            if supervisor:
                supervisor.kill()
            with _locked(self.path.parent):
                if not self.is_alive:
                    if self.record == record:
                        shutil.rmtree(self.path, ignore_errors=True)
                    return
            time.sleep(0.005)
        raise LabError(f"the lab recorded in {self.path} has not ended after {EXIT_TIMEOUT:g} s")


def register(plan: Plan, *, persistent: bool) -> tuple[Folder, Record, int]:
    """Create a new lab's directory, and return it with its record and lock."""
    name = plan.name if persistent else f"{plan.name}.{secrets.token_hex(3)}"
    record = Record(
        name=name,
        title=plan.name,
        persistent=persistent,
        routers=len(plan.routers),
        hosts=len(plan.hosts),
        started=time.time(),
        owner=Identity.of("self"),
    )
    try:
        _root().mkdir(0o700, parents=True, exist_ok=True)
        folder = _folder(name)
        with _locked(_root()):
            if folder.is_alive:
                raise LabError(f"a lab named {name} is already up; `pimlab down` it, or rename one")
            # Remove the directories of labs that were killed. If such a lab was persistent and has
            # another name, keep its directory, so that the user can read its logs.
            for other in _folders():
                old = other.record
                removable = other.path == folder.path or (old and not old.persistent)
                if removable and not other.is_alive:
                    shutil.rmtree(other.path, ignore_errors=True)
            return folder, record, folder.create(record)
    except OSError as error:
        raise LabError(
            f"cannot keep the lab's state in {_root()}: {error.strerror}; "
            "set PIMLAB_STATE to a directory that you can write"
        ) from None


def find(name: str) -> Folder:
    """Return the directory of a running lab, or raise LabError."""
    folder = _folder(name)
    if not folder.path.exists():
        # A lab of `pimlab run` can be named without its suffix, if that is unambiguous.
        runs = [
            other
            for other in _folders()
            if (record := other.record) and record.title == name and other.is_alive
        ]
        if len(runs) != 1:
            raise _unknown_lab_error(name)
        folder = runs[0]
    match folder.state:
        case "starting":
            raise LabError(f"the lab {name} is still starting")
        case "broken":
            raise LabError(f"the lab {name} has died; `pimlab down` removes its record")
    return folder


def remove(name: str) -> None:
    """Take down the lab of this name, and delete its state."""
    own = _folder(name)
    if own.path.exists():
        folders = [own]
    else:  # without its suffix, the name selects only the labs whose owner has been killed
        folders = [
            folder
            for folder in _folders()
            if (record := folder.record) and record.title == name and not record.owner.exists()
        ]
    if not folders:
        raise _unknown_lab_error(name)
    for folder in folders:
        folder.remove(folder.record)


def listings() -> list[Listing]:
    found = [
        Listing(
            name=record.name,
            state=folder.state,
            routers=record.routers,
            hosts=record.hosts,
            started=record.started,
        )
        for folder in _folders()
        if (record := folder.record)
    ]
    return sorted(found, key=lambda listing: listing.started)


def write_atomically(path: Path, data: bytes) -> None:
    """Replace a file atomically."""
    temporary = path.with_name(f".{path.name}")
    temporary.write_bytes(data)
    temporary.replace(path)


def _root() -> Path:
    """Return the directory that holds the state of all this user's labs."""
    user = os.geteuid()
    if override := os.environ.get("PIMLAB_STATE"):
        root = Path(override).absolute()
    elif user == 0 and os.access("/run", os.W_OK):
        root = Path("/run/pimlab")
    else:  # $XDG_RUNTIME_DIR would be deleted at logout, and a lab may outlive that
        root = Path(
            "/tmp" if os.access("/tmp", os.W_OK) else tempfile.gettempdir(), f"pimlab-{user}"
        )
    if len(bytes(root)) > _MAX_ROOT_PATH_BYTES:
        raise LabError(f"{root} is too long for a socket's path; set PIMLAB_STATE to a shorter one")
    with suppress(FileNotFoundError, NotADirectoryError, PermissionError):
        status = root.lstat()
        others_can_write = status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
        if not stat.S_ISDIR(status.st_mode) or status.st_uid != user or others_can_write:
            raise LabError(
                f"{root} is not a directory that only you can write; set PIMLAB_STATE to another"
            )
    return root


def _folder(name: str) -> Folder:
    """Return a lab's directory. Its name is short, and a hash makes it unique for any lab name."""
    digest = hashlib.sha256(name.encode(errors="backslashreplace")).hexdigest()
    return Folder(_root() / f"{slugify(name)[:12]}-{digest[:10]}")


def _folders() -> list[Folder]:
    return [Folder(path.parent) for path in sorted(_root().glob("*/lab.json"))]


def _unknown_lab_error(name: str) -> LabError:
    names = ", ".join(listing.name for listing in listings())
    return LabError(
        f"there is no lab named {name}; " + (f"there are {names}" if names else "none is up")
    )


@contextmanager
def _locked(root: Path) -> Iterator[None]:
    """Lock the root directory, so that labs' directories are created and removed one at a time."""
    descriptor = os.open(root, os.O_RDONLY)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield
    finally:
        os.close(descriptor)


def _read(path: Path, kind: type[T]) -> T | None:
    try:
        return msgspec.json.decode(path.read_bytes(), type=kind)
    except (OSError, msgspec.DecodeError):
        return None
