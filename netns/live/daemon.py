"""Configures, starts and queries this project's pimd in a live lab.

It uses the same command line and control socket as a user does.
"""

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

    def configure(self, router: Node, directory: Path) -> None:
        (directory / "pimd.toml").write_text(dump_config(router.config), "utf-8")

    def programs(self, router: Node, directory: Path, *, record: bool) -> list[Program]:
        from pimd.cli.main import main

        _preload()
        config_file, control_socket = directory / "pimd.toml", directory / "pimd.sock"
        argv = ["run", "--config", str(config_file), "--socket", str(control_socket)]
        if record:
            argv += ["--events", str(directory / "events.jsonl")]

        def run() -> object:
            name_process(" ".join(["pimd", *argv]))
            return main(argv)

        return [Program("pimd", run)]

    def is_ready(self, router: Node, directory: Path) -> bool:
        try:
            self.show(router, directory, "status", None)
        except OSError:
            return False
        return True

    def reload(self, router: Node, directory: Path) -> bool:
        _ask(router, directory, "reload")
        return True

    def show(
        self, router: Node, directory: Path, topic: str, group: Address | None
    ) -> list[Row] | Row:
        group_filter = {} if group is None else {"group": format_address(group)}
        return _ask(router, directory, "show", topic=topic, **group_filter)


def reserve(
    router: Node, directory: Path, source: Address | None, group: Address, rate: float
) -> None:
    """Request a reservation of `rate` bits a second, or release it if `rate` is 0."""
    arguments = {}
    if source:
        arguments["source"] = format_address(source)
    if rate:
        arguments["rate"] = format_rate(rate)
    _ask(router, directory, "reserve", group=format_address(group), **arguments)


def require(router: Node, directory: Path, requirement: Requirement) -> None:
    _ask(router, directory, "require", requirement=to_data(requirement))


def explain(router: Node, directory: Path, group: Address, source: Address | None) -> list[str]:
    """Return the sentences that `pimd explain` prints."""
    address = None if source is None else format_address(source)
    answer = _ask(router, directory, "explain", group=format_address(group), source=address)
    return [str(sentence) for sentence in answer]


def forwarding_entry(row: Row) -> Forwarding:
    """Convert a row of `pimd show forwarding` to a `Forwarding`."""
    source, group = parse_address(row["source"]), parse_address(row["group"])
    return Forwarding(source, group, row["iif"], tuple(row["oifs"]), row["packets"])


def events(directory: Path) -> list[Event]:
    """Read the events that a router's daemon has written to its event file."""
    try:
        # The last line is left out, because it may be incomplete.
        lines = (directory / "events.jsonl").read_bytes().split(b"\n")[:-1]
    except FileNotFoundError:
        return []
    return [
        Event(row.pop("time"), row.pop("event"), level=row.pop("level"), fields=row)
        for row in map(msgspec.json.decode, lines)
    ]


def _ask(router: Node, directory: Path, command: str, **arguments: object) -> list[Row] | Row:
    """Send a command to the daemon's control socket. Raise ConnectionError if it is not running."""
    try:
        answer: list[Row] | Row = request(directory / "pimd.sock", command, **arguments)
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
