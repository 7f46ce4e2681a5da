"""The interface that each kind of router daemon implements, and helpers for the implementations.

A driver writes a daemon's configuration, starts the daemon and queries it. kinds.py selects one.
"""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple, Protocol

from msgspec import Struct

from netns.errors import LabError
from netns.run.backend import Row
from netns.topology.plan import Node
from pimd.wire.address import Address, Prefix

# Settings that a third-party daemon may ignore. `refuse_other_settings` gives the reasons.
_EXEMPT_SETTINGS = {"forwarding", "linkcast", "qos", "recovery", "relocation", "timers"}


class Program(NamedTuple):
    """A program to run in a router."""

    name: str  # also names its log file
    run: Callable[[], object]  # called in a new process inside the node


class Driver(Protocol):
    """Controls one kind of PIM daemon.

    `directory` holds the router's files. FRR and troglobit's pimd see it as /run.
    """

    def check(self, router: Node) -> None:
        """Raise LabError if this machine cannot run the daemon with the router's settings."""

    def configure(self, router: Node, directory: Path) -> None:
        """Write the PIM daemon's configuration."""

    def programs(self, router: Node, directory: Path, *, record: bool) -> list[Program]:
        """Return the PIM daemon's programs. With `record`, pimd writes its events.

        Only FRR can have more than one: a program for each address family, and bfdd for BFD.
        """

    def is_ready(self, router: Node, directory: Path) -> bool:
        """Return whether a daemon that was started is ready for queries."""

    def reload(self, router: Node, directory: Path) -> bool:
        """Make the daemon reload its configuration. Return False if it needs a restart instead."""

    def show(
        self, router: Node, directory: Path, topic: str, group: Address | None
    ) -> list[Row] | Row | None:
        """Implement `Backend.show`. Raise OSError if the daemon does not answer."""


def refuse_other_settings(router: Node, supported: dict[str, set[str] | None]) -> None:
    """Raise LabError for a setting that a third-party daemon cannot be given.

    Such a daemon must not silently run without a filter or limit. `supported` lists the supported
    keys of each section of the configuration. None means all the keys of that section.

    Timers are exempt, because the lab shortens some of them for every router. The daemon uses its
    own value for a timer that it cannot be given. The forwarding plane and the extensions are
    exempt too: the daemon always uses its own forwarding and standard PIM.
    """

    def non_default_keys(section: Struct) -> set[str]:
        default = type(section)()
        return {
            key
            for key in section.__struct_fields__
            if getattr(section, key) != getattr(default, key)
        }

    for key in sorted(non_default_keys(router.config) - _EXEMPT_SETTINGS):
        value, supported_keys = getattr(router.config, key), supported.get(key, set())
        if supported_keys is None:
            continue
        # `interfaces` is a dict with one section for each interface.
        sections = value.values() if isinstance(value, dict) else [value]
        unsupported = [key]
        if supported_keys:
            unsupported = [
                f"{key}.{name}"
                for section in sections
                for name in sorted(non_default_keys(section) - supported_keys)
            ]
        if unsupported:
            raise LabError(
                f"{router.name}: the lab cannot give {unsupported[0]} to a router of kind "
                f"{router.kind}; set it only in the routers of kind pimd"
            )


def longest_matches(mappings: list[Row], group: Address | None) -> list[Row]:
    """Return the RP mappings with the longest prefix that contains the group.

    If `group` is None, return all mappings.
    """
    if group is None:
        return mappings
    covering = [(Prefix.parse(row["groups"]), row) for row in mappings]
    covering = [(prefix, row) for prefix, row in covering if prefix.covers(group)]
    longest = max((prefix.length for prefix, _ in covering), default=0)
    return [row for prefix, row in covering if prefix.length == longest]
