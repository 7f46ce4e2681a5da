"""The live implementation of `Backend` and `Registry`.

It is a client of a lab's supervisor, the process that builds the network and starts the daemons.
"""

import os
import shutil
import socket
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any, BinaryIO, TypeVar

from netns.errors import LabError
from netns.live import daemon, frr, state
from netns.live.capture import Capture
from netns.live.channel import Channel
from netns.live.kinds import driver_for
from netns.live.processes import last_log_line
from netns.live.tables import tables
from netns.run.backend import Forwarding, Listing, Options, Row
from netns.run.traffic import Arrival, Departure, Stream, Subscription
from netns.topology.plan import Link, Node, Plan
from netns.topology.routing import Routing
from pimd.core.io import Event
from pimd.extensions.switching.settings import Requirement
from pimd.wire.address import Address

T = TypeVar("T")

_CHECK_INTERVAL = 0.2  # seconds between checks for a daemon that has exited


def start(plan: Plan, options: Options, /) -> "Live":
    """Start a supervisor, and make it build the plan's network. Undo everything on failure."""
    for router in plan.routers:
        driver_for(router).check(router)
    if plan.unicast.igp == "ospf":
        frr.find("ospfd")  # raises LabError if it is not installed
    client_end, supervisor_end = socket.socketpair()
    with supervisor_end, ExitStack() as undo:
        undo.callback(client_end.close)
        # `record` is the lab's description, as stored in lab.json in its state directory.
        folder, record, lock = state.register(plan, persistent=options.persistent)
        lab = Live(plan, folder, record, Channel(client_end))
        undo.callback(lab.close)
        with open(lock, "rb"):  # closes our copy of the lock; the supervisor inherits its own
            lab.launch(supervisor_end.fileno(), lock)
        supervisor_end.close()
        lab.build(options)
        undo.pop_all()
    return lab


def attach(name: str, /) -> "Live":
    folder = state.find(name)
    try:
        supervisor = Channel.connect(str(folder.socket))
        plan, record = supervisor.call("plan"), folder.record
        earlier_exits = len(supervisor.call("exits", 0))
        return Live(plan, folder, record, supervisor, earlier_exits)
    except OSError:
        raise LabError(f"the lab {name} has just been taken down") from None


def down(name: str, /) -> None:
    state.remove(name)


def labs() -> list[Listing]:
    return state.listings()


class Live:
    """A connection to one live lab."""

    def __init__(
        self,
        plan: Plan,
        folder: state.Folder,
        record: state.Record | None,
        supervisor: Channel,
        known_exits: int = 0,
    ) -> None:
        self.plan = plan
        self._folder = folder
        # The lab's description from lab.json. With it, `close` does not remove a newer lab that has
        # the same name.
        self._record = record
        self._supervisor = supervisor
        # The number of unexpected process exits that this client need not report. They happened
        # before it attached, or it has already reported them.
        self._known_exits = known_exits
        self._next_check = 0.0
        # The process that runs supervisor.py, if this client started the lab. It forks the
        # supervisor, and waits for it.
        self._launcher: subprocess.Popen[bytes] | None = None
        self._hosts_process: Channel | None = None
        self._captures: list[Capture] = []
        self._open_files = ExitStack()
        self._disconnected = False

    def launch(self, channel_fd: int, lock_fd: int) -> None:
        """Start the process that forks the supervisor.

        It has its own session, so that Ctrl-C and logout do not reach the supervisor.
        """
        python_path = [os.path.abspath(entry) for entry in sys.path]  # where users' extensions are
        with self._folder.log.open("ab") as log:
            self._launcher = subprocess.Popen(
                [
                    *_module_command("supervisor"),
                    str(self._folder.path),
                    str(channel_fd),
                    str(lock_fd),
                    *python_path,
                ],
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                pass_fds=(channel_fd, lock_fd),
                start_new_session=True,
            )

    def build(self, options: Options) -> None:
        """Create the network, begin the capture if there is one, and then start the daemons."""
        self._call("build", self.plan, options)
        if options.capture:
            self.capture(
                self.plan.links, self._open_files.enter_context(options.capture.open("wb"))
            )
        self._call("start_routers")

    def now(self) -> float:
        return time.monotonic()

    def advance(self, until: float) -> None:
        while True:
            if time.monotonic() >= self._next_check:
                self._check_health()
            now = time.monotonic()
            if now >= until:
                return
            time.sleep(max(0.0, min(until, self._next_check) - now))

    def update_link(self, link: Link) -> None:
        self._call("update_link", link.number, [(port.impairment, port.up) for port in link.ports])

    def set_routes(self, routing: Routing) -> None:
        self._call("set_routes", tables(self.plan, routing))

    def stop_router(self, router: Node, *, kill: bool) -> None:
        self._call("stop_router", router.name, kill)

    def start_router(self, router: Node) -> None:
        self._call("start_router", router.name)

    def reconfigure(self, router: Node) -> None:
        driver_for(router).check(router)
        self._call("reconfigure", router.name, router.config)

    def reserve(self, router: Node, source: Address | None, group: Address, rate: float) -> None:
        daemon.reserve(router, self._folder.node(router), source, group, rate)

    def require(self, router: Node, requirement: Requirement) -> None:
        daemon.require(router, self._folder.node(router), requirement)

    def join(self, subscription: Subscription) -> None:
        self._call_hosts("join", subscription)

    def leave(self, subscription: Subscription) -> None:
        self._call_hosts("leave", subscription)

    def send(self, stream: Stream) -> None:
        self._call_hosts("send", stream)

    def stop_stream(self, stream: Stream) -> None:
        self._call_hosts("stop", stream)

    def collect(self) -> tuple[list[Departure], list[Arrival]]:
        return self._call_hosts("collect") if self._hosts_process else ([], [])

    def is_running(self, router: Node) -> bool:
        return bool(self._call("is_running", router.name))

    def show(
        self, router: Node, topic: str, group: Address | None = None
    ) -> list[Row] | Row | None:
        if router.kind != "pimd":  # "peer" here means a third-party daemon, such as FRR
            return self._call("show_peer", router.name, topic, group)  # type: ignore[no-any-return]
        return self._ask_pimd(
            router, lambda directory: driver_for(router).show(router, directory, topic, group)
        )

    def explain(self, router: Node, group: Address, source: Address | None) -> list[str] | None:
        return self._ask_pimd(
            router, lambda directory: daemon.explain(router, directory, group, source)
        )

    def _ask_pimd(self, router: Node, query: Callable[[Path], T]) -> T | None:
        """Call `query` with the router's directory. Return None if its pimd is not running."""
        try:
            return query(self._folder.node(router))
        except OSError as error:
            if self.is_running(router):
                raise LabError(f"{router.name}'s daemon does not answer: {error}") from None
            return None

    def forwarding(self, router: Node) -> list[Forwarding]:
        rows = self.show(router, "forwarding") if router.kind == "pimd" else None
        if isinstance(rows, list):
            return [daemon.forwarding_entry(row) for row in rows]
        return list(self._call("kernel_table", router.name))

    def next_hop(self, node: Node, destination: Address) -> Address | None:
        hop: Address | None = self._call("next_hop", node.name, destination)
        return hop

    def events(self, router: Node) -> list[Event]:
        return daemon.events(self._folder.node(router))

    def capture(self, links: Sequence[Link], file: BinaryIO) -> None:
        (descriptor,) = self._call("capture_socket", [link.number for link in links])
        self._captures.append(Capture(socket.socket(fileno=descriptor), links, file))

    def command(self, node: Node, argv: Sequence[str]) -> list[str]:
        if not argv:
            raise LabError(f"name a command to run in {node.name}")
        number = list(self.plan.nodes).index(node.name)
        return [*_module_command("enter"), str(self._folder.socket), str(number), *argv]

    def save(self, directory: Path) -> None:
        subfolder_by_suffix = {
            ".log": "logs",
            ".jsonl": "logs",
            ".toml": "configs",
            ".conf": "configs",
        }
        for name in subfolder_by_suffix.values():
            (directory / name).mkdir(exist_ok=True)
        for router in self.plan.routers:
            for path in self._folder.node(router).glob("*.*"):
                if path.suffix in subfolder_by_suffix:
                    # pimd.log becomes SLUG.log, and zebra.log becomes SLUG.zebra.log. SLUG is the
                    # router's name in a form that is safe in a file name. It has no dot, so no two
                    # routers' files can get the same name.
                    name_suffix = path.suffix if path.stem == "pimd" else f".{path.name}"
                    subfolder = directory / subfolder_by_suffix[path.suffix]
                    shutil.copyfile(path, subfolder / f"{router.slug}{name_suffix}")

    def detach(self) -> None:
        if not self._disconnected:
            if self._launcher:
                self._call("disown")
                self._launcher.returncode = 0  # so that Popen does not warn that it still runs
            self._disconnect()

    def close(self) -> None:
        try:
            self._disconnect()
        finally:
            self._folder.remove(self._record)
            if self._launcher:
                self._launcher.wait()

    def _disconnect(self) -> None:
        if self._disconnected:
            return
        self._disconnected = True
        with self._open_files:
            self._open_files.callback(self._supervisor.close)
            if self._hosts_process:
                self._hosts_process.close()
            for capture in self._captures:
                capture.close()
        self._check_captures()

    def _check_health(self) -> None:
        """Raise an error if a capture has failed, or a process has exited unexpectedly."""
        self._next_check = time.monotonic() + _CHECK_INTERVAL
        self._check_captures()
        if exits := self._call("exits", self._known_exits):
            self._known_exits += len(exits)
            raise LabError(exits[0])

    def _check_captures(self) -> None:
        for capture in self._captures:
            error, capture.error = capture.error, None
            if isinstance(error, BrokenPipeError):  # the reader has closed the pipe
                raise error
            if error:
                raise LabError(f"cannot write the capture: {error.strerror}")

    def _call(self, name: str, *arguments: object) -> Any:
        """Call the supervisor's method of this name (see `Server` in server.py)."""
        try:
            return self._supervisor.call(name, *arguments)
        except OSError:
            raise self._down_error(self._folder.log) from None

    def _call_hosts(self, name: str, *arguments: object) -> Any:
        """Call the process that holds the hosts' sockets (hosts.py). Start it on first use."""
        if self._hosts_process is None:
            self._hosts_process = Channel(socket.socket(fileno=self._call("hosts")[0]))
        try:
            return self._hosts_process.call(name, *arguments)
        except OSError:
            raise self._down_error(self._folder.path / "hosts.log") from None

    def _down_error(self, log: Path) -> LabError:
        cause = last_log_line(log)
        return LabError(
            f"the lab {self.plan.name} " + (f"has died: {cause}" if cause else "is down")
        )


def _module_command(module: str) -> list[str]:
    """Return the command that runs a module. -P keeps the working directory out of sys.path."""
    return [sys.executable, "-P", "-m", f"netns.live.{module}"]
