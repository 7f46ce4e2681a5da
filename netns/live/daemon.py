"""The driver for pimd itself. It uses the same command line and control socket as a user."""

import importlib
import pkgutil
from functools import cache
from pathlib import Path

import msgspec

from netns.errors import LabError
from netns.live.driver import Program
from netns.live.processes import name_process
from netns.run.backend import Forwarding, Row
from netns.topology.plan import Node
from pimd.config.file import dump_config
from pimd.config.schema import to_data
from pimd.config.units import format_rate
from pimd.core.io import Event
from pimd.extensions.switching.settings import Requirement
from pimd.host.client import ControlError, NotRunning, request
from pimd.wire.address import Address, format_address, parse_address


class Daemon:
    """Implements `Driver` for a router of kind pimd."""

    def check(self, router: Node) -> None:
        """Do nothing: pimd itself reports missing kernel features when it starts."""

    def configure(self, router: Node, home: Path) -> None:
        (home / "pimd.toml").write_text(dump_config(router.config), "utf-8")

    def program(self, home: Path, *, record: bool) -> Program:
        from pimd.cli.main import main

        _preload()
        argv = ["run", "--config", str(home / "pimd.toml"), "--socket", str(home / "pimd.sock")]
        if record:
            argv += ["--events", str(home / "events.jsonl")]

        def run() -> object:
            name_process(" ".join(["pimd", *argv]))
            return main(argv)

        return Program("pimd", run)

    def answers(self, router: Node, home: Path) -> bool:
        try:
            self.show(router, home, "status", None)
        except OSError:
            return False
        return True

    def reload(self, router: Node, home: Path) -> bool:
        _ask(router, home, "reload")
        return True

    def show(self, router: Node, home: Path, topic: str, group: Address | None) -> list[Row] | Row:
        only = {} if group is None else {"group": format_address(group)}
        return _ask(router, home, "show", topic=topic, **only)


def reserve(router: Node, home: Path, source: Address | None, group: Address, rate: float) -> None:
    given = {"source": source and format_address(source), "rate": rate and format_rate(rate)}
    arguments = {key: str(value) for key, value in given.items() if value}
    _ask(router, home, "reserve", group=format_address(group), **arguments)


def require(router: Node, home: Path, requirement: Requirement) -> None:
    _ask(router, home, "require", requirement=to_data(requirement))


def explain(router: Node, home: Path, group: Address, source: Address | None) -> list[str]:
    """Return the sentences that `pimd explain` prints."""
    address = None if source is None else format_address(source)
    answer = _ask(router, home, "explain", group=format_address(group), source=address)
    return [str(sentence) for sentence in answer]


def entry(row: Row) -> Forwarding:
    """Convert a row of `pimd show forwarding` to a `Forwarding`."""
    source, group = parse_address(row["source"]), parse_address(row["group"])
    return Forwarding(source, group, row["iif"], tuple(row["oifs"]), row["packets"])


def events(home: Path) -> list[Event]:
    """Read the events that a router's daemon has written to its event file."""
    try:
        # The last line is left out, because it may be incomplete.
        lines = (home / "events.jsonl").read_bytes().split(b"\n")[:-1]
    except FileNotFoundError:
        return []
    return [
        Event(row.pop("time"), row.pop("event"), level=row.pop("level"), fields=row)
        for row in map(msgspec.json.decode, lines)
    ]


def _ask(router: Node, home: Path, command: str, **arguments: object) -> list[Row] | Row:
    """Send a command to the daemon's control socket. Raise ConnectionError if it is not running."""
    try:
        answer: list[Row] | Row = request(home / "pimd.sock", command, **arguments)
    except NotRunning as error:
        raise ConnectionError(str(error)) from None
    except ControlError as error:
        raise LabError(f"{router.name}: {error}") from None
    return answer


@cache
def _preload() -> None:
    """Import the daemon's modules once before forking, so that all daemons share them."""
    for name in "pimd.host", "pimd.forwarding", "pimd.extensions.recovery":
        for module in pkgutil.walk_packages(importlib.import_module(name).__path__, f"{name}."):
            importlib.import_module(module.name)
