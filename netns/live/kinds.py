"""What the lab must know of each kind of router: its files, its programs, and how to ask it."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple, Protocol

from msgspec import Struct

from netns.backend import Row
from netns.errors import LabError
from netns.topology.plan import Node
from pimd.wire.address import Address, Prefix

_OWN_WAY = {"forwarding", "linkcast", "qos", "recovery", "relocation", "timers"}


class Program(NamedTuple):
    name: str  # also of its log
    run: Callable[[], object]  # in a new process inside the node


class Kind(Protocol):
    """`home` is the router's folder. A router that is not ours sees it as /run."""

    def check(self, router: Node) -> None:
        """Raise LabError if this machine cannot run it, or it cannot have these settings."""

    def configure(self, router: Node, home: Path) -> None:
        """Write the PIM daemon's configuration."""

    def program(self, home: Path, *, record: bool) -> Program:
        """The PIM daemon."""

    def answers(self, router: Node, home: Path) -> bool:
        """Whether a daemon that was started is ready to be asked."""

    def reload(self, router: Node, home: Path) -> bool:
        """Make it read its configuration again. False if it takes a restart."""

    def show(
        self, router: Node, home: Path, topic: str, group: Address | None
    ) -> list[Row] | Row | None:
        """As `Backend.show`. Raises OSError if the daemon does not answer."""


def kind_of(router: Node) -> Kind:
    match router.kind:
        case "frr":
            from netns.live.frr import Frr

            return Frr()
        case "troglobit":
            from netns.live.troglobit import Troglobit

            return Troglobit()
    from netns.live.daemon import Daemon

    return Daemon()


def refuse_other_settings(router: Node, understood: dict[str, set[str] | None]) -> None:
    """A peer must not run with a filter or limit silently left out. None takes a whole table.

    Timers that it lacks keep its own values, since a lab shortens some for every router. Likewise
    it has its own plane, the standard recovery, and no extensions.
    """

    def changed(section: Struct) -> set[str]:
        default = type(section)()
        return {k for k in section.__struct_fields__ if getattr(section, k) != getattr(default, k)}

    for key in sorted(changed(router.config) - _OWN_WAY):
        value, known = getattr(router.config, key), understood.get(key, set())
        if known is None:
            continue
        sections = value.values() if isinstance(value, dict) else [value]
        extra = (
            [f"{key}.{name}" for own in sections for name in sorted(changed(own) - known)]
            if known
            else [key]
        )
        if extra:
            raise LabError(
                f"{router.name}: the lab cannot give {extra[0]} to a router of kind {router.kind}; "
                "set it only in the routers of kind pimd"
            )


def serving(mappings: list[Row], group: Address | None) -> list[Row]:
    """Of a peer's RP mappings, those of the longest prefix that holds the group."""
    if group is None:
        return mappings
    covering = [(Prefix.parse(row["groups"]), row) for row in mappings]
    covering = [(prefix, row) for prefix, row in covering if prefix.covers(group)]
    longest = max((prefix.length for prefix, _ in covering), default=0)
    return [row for prefix, row in covering if prefix.length == longest]
