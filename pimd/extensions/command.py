"""Commands that an extension adds to the control socket and to the `pimd` program.

An extension's `commands` module may define these names:

    COMMANDS            a tuple of its `Command` classes
    add_subcommands(add)   adds subcommands to `pimd`, for a bundled extension
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Protocol

from msgspec import Struct

if TYPE_CHECKING:
    from argparse import ArgumentParser, Namespace

    from pimd.core.router import Router


class Command(Struct, tag_field="command", tag=str.lower, forbid_unknown_fields=True):
    """A request on the control socket. Its `command` is the name of the class, in lower case."""

    def run(self, router: Router) -> object:
        """Return the answer, ready for JSON. Raises ValueError, whose text the operator sees."""
        if not router.command(self):
            raise NotEnabled(
                f"no running extension takes the command {type(self).__name__.lower()}"
            )
        return True


class NotEnabled(ValueError):
    """The command's extension is off. The daemon adds the name of its configuration file."""


class AddSubcommand(Protocol):
    def __call__(
        self,
        name: str,
        about: str,
        build: Callable[[Namespace], tuple[Command, str]] | None = None,
    ) -> ArgumentParser:
        """Add a subcommand, and return its parser.

        `build` returns the request, and what to print once the daemon has accepted it. Without
        `build`, the name only groups the subcommands `NAME ACTION` that are added after it.
        """
