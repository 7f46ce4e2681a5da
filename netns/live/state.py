"""What is on record about this user's live labs: a folder for each.

A folder is made, locked and described before anything else exists. The keeper inherits the lock and
notes its own identity before it makes anything, so at any moment the record is enough to remove the
lab. A lab is alive exactly while its lock is held. A process is known by its number, its start time
and the boot: a number that the kernel has given to another process is never signalled.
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

from netns.backend import Listing
from netns.errors import LabError
from netns.live import kernel
from netns.topology.plan import Node, Plan, slugify

T = TypeVar("T")

PATIENCE = 30.0  # seconds for a lab's processes to end
_LONGEST_ROOT = 40  # bytes: the path of a socket below it must fit in 107


class Identity(Struct, frozen=True):
    pid: int
    ticks: int  # its start time
    boot: str

    @classmethod
    def of(cls, process: int | str) -> "Identity":
        """As this /proc sees it, even if the process has another number for itself."""
        head, _, tail = Path(f"/proc/{process}/stat").read_bytes().rpartition(b")")
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        return cls(int(head.split()[0]), int(tail.split()[19]), boot)

    def exists(self) -> bool:
        with self._held() as pidfd:
            return pidfd is not None and not kernel.has_ended(pidfd, 0)

    def kill(self) -> None:
        """End the process if it still exists, and wait for it."""
        with self._held() as pidfd, suppress(ProcessLookupError):
            if pidfd is not None:
                signal.pidfd_send_signal(pidfd, signal.SIGKILL)
                kernel.has_ended(pidfd, PATIENCE)

    @contextmanager
    def _held(self) -> Iterator[int | None]:
        """A descriptor that stays with this process, whatever becomes of its number."""
        with ExitStack() as stack:
            try:
                pidfd = os.pidfd_open(self.pid)  # first, so that the check is of what it holds
                stack.callback(os.close, pidfd)
                same = Identity.of(self.pid) == self
            except OSError:
                same = False
            yield pidfd if same else None


class Record(Struct, frozen=True, kw_only=True):
    name: str  # unique among this user's labs
    title: str  # the lab file's name for it
    persistent: bool
    routers: int
    hosts: int
    started: float
    owner: Identity  # the process that started it


class Folder:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.socket = path / "keeper.sock"
        self.log = path / "keeper.log"
        self._lock = path / "lock"
        self._record = path / "lab.json"
        self._keeper = path / "keeper.json"
        self._up = path / "up"

    def node(self, node: Node) -> Path:
        """Where a router's configurations, logs and sockets are."""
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
        return "broken" if not self.is_alive else "up" if self._up.exists() else "starting"

    def create(self, record: Record) -> int:
        """Returns the descriptor that holds the lock."""
        self.path.mkdir(0o700)
        lock = os.open(self._lock, os.O_RDWR | os.O_CREAT, 0o600)
        fcntl.flock(lock, fcntl.LOCK_EX)
        write(self._record, msgspec.json.encode(record))
        return lock

    def note_keeper(self) -> None:
        write(self._keeper, msgspec.json.encode(Identity.of("self")))

    def note_up(self) -> None:
        self._up.touch()

    def remove(self, record: Record | None) -> None:
        """End the lab of this record and forget it. A later lab of its name is left alone."""
        deadline = time.monotonic() + PATIENCE
        while time.monotonic() < deadline:
            keeper = _read(self._keeper, Identity)  # none yet, if it is only just starting
            if self.record != record:
                return
            if keeper:
                keeper.kill()
            with _exclusive(self.path.parent):
                if not self.is_alive:
                    if self.record == record:
                        shutil.rmtree(self.path, ignore_errors=True)
                    return
            time.sleep(0.005)
        raise LabError(f"the lab recorded in {self.path} has not ended after {PATIENCE:g} s")


def claim(plan: Plan, *, persistent: bool) -> tuple[Folder, Record, int]:
    """A new lab's folder, record and lock."""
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
        with _exclusive(_root()):
            if folder.is_alive:
                raise LabError(f"a lab named {name} is already up; `pimlab down` it, or rename one")
            # What a killed lab leaves is only its record. One that was to stay up keeps its logs.
            for other in _folders():
                old = other.record
                if (
                    other.path == folder.path or (old and not old.persistent)
                ) and not other.is_alive:
                    shutil.rmtree(other.path, ignore_errors=True)
            return folder, record, folder.create(record)
    except OSError as error:
        raise LabError(
            f"cannot keep the lab's state in {_root()}: {error.strerror}; "
            "set PIMLAB_STATE to a directory that you can write"
        ) from None


def find(name: str) -> Folder:
    """A lab that is up."""
    folder = _folder(name)
    if not folder.path.exists():
        # One that `run` made goes by its file's name too, unless there are several.
        runs = [f for f in _folders() if (r := f.record) and r.title == name and f.is_alive]
        if len(runs) != 1:
            raise _unknown(name)
        folder = runs[0]
    match folder.state:
        case "starting":
            raise LabError(f"the lab {name} is still starting")
        case "broken":
            raise LabError(f"the lab {name} has died; `pimlab down` removes its record")
    return folder


def remove(name: str) -> None:
    own = _folder(name)
    if own.path.exists():
        folders = [own]
    else:  # what killed runs have left; one that still runs must be named in full
        folders = [
            folder
            for folder in _folders()
            if (record := folder.record) and record.title == name and not record.owner.exists()
        ]
    if not folders:
        raise _unknown(name)
    for folder in folders:
        folder.remove(folder.record)


def listings() -> list[Listing]:
    found = [
        Listing(
            name=r.name, state=folder.state, routers=r.routers, hosts=r.hosts, started=r.started
        )
        for folder in _folders()
        if (r := folder.record)
    ]
    return sorted(found, key=lambda listing: listing.started)


def write(path: Path, data: bytes) -> None:
    """A reader sees the old file or the new, never a part."""
    draft = path.with_name(f".{path.name}")
    draft.write_bytes(data)
    draft.replace(path)


def _root() -> Path:
    user = os.geteuid()
    if chosen := os.environ.get("PIMLAB_STATE"):
        root = Path(chosen).absolute()
    elif user == 0 and os.access("/run", os.W_OK):
        root = Path("/run/pimlab")
    else:  # not $XDG_RUNTIME_DIR: a lab outlasts a login
        root = Path(
            "/tmp" if os.access("/tmp", os.W_OK) else tempfile.gettempdir(), f"pimlab-{user}"
        )
    if len(bytes(root)) > _LONGEST_ROOT:
        raise LabError(f"{root} is too long for a socket's path; set PIMLAB_STATE to a shorter one")
    with suppress(FileNotFoundError, NotADirectoryError, PermissionError):
        status = root.lstat()
        if not stat.S_ISDIR(status.st_mode) or status.st_uid != user or status.st_mode & 0o022:
            raise LabError(
                f"{root} is not a directory that only you can write; set PIMLAB_STATE to another"
            )
    return root


def _folder(name: str) -> Folder:
    digest = hashlib.sha256(name.encode(errors="backslashreplace")).hexdigest()
    return Folder(_root() / f"{slugify(name)[:12]}-{digest[:10]}")


def _folders() -> list[Folder]:
    return [Folder(path.parent) for path in sorted(_root().glob("*/lab.json"))]


def _unknown(name: str) -> LabError:
    names = ", ".join(listing.name for listing in listings())
    return LabError(
        f"there is no lab named {name}; " + (f"there are {names}" if names else "none is up")
    )


@contextmanager
def _exclusive(root: Path) -> Iterator[None]:
    """Folders are made and removed one at a time."""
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
