"""Commands that an extension adds to the control socket and to the `pimd` program.

An extension's `commands` module may define these names:

    COMMANDS              a tuple of its `Command` classes
    add_subcommands(add)  adds subcommands to `pimd`; only for an extension that comes with pimd
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Protocol

from msgspec import Struct

if TYPE_CHECKING:
    from argparse import ArgumentParser, Namespace

    from pimd.core.router import Router


class Command(Struct, tag_field="command", tag=str.lower, forbid_unknown_fields=True, kw_only=True):
    """A request on the control socket, through which the `pimd` program talks to the daemon.

    In JSON, the field `command` holds the name of the subclass in lower case.

    The daemon gives the command to the IPv6 router if one of the command's fields is an IPv6
    address or prefix, and otherwise to the IPv4 router.
    """

    vrf: str | None = None  # the name of the VRF that it is for; None is the default VRF

    def run(self, router: Router) -> object:
        """Execute the command, and return the answer as a JSON value.

        By default, the command is passed to the extensions' hook `command`. To refuse the command,
        raise ValueError. The operator sees the error's text.
        """
        if not router.command(self):
            raise NotEnabled(
                f"no running extension takes the command {type(self).__name__.lower()}"
            )
        return True


class NotEnabled(ValueError):
    """The command's extension is off.

    The daemon puts the path of the configuration file in front of this error's message.
    """


class AddSubcommand(Protocol):
    """The type of the function `add` that an extension's `add_subcommands` receives."""

    def __call__(
        self,
        name: str,
        about: str,
        build: Callable[[Namespace], tuple[Command, str]] | None = None,
    ) -> ArgumentParser:
        """Add a subcommand, and return its parser. `about` is its help text.

        `build` takes the parsed arguments and returns two things: the request, and the text to
        print once the daemon has accepted the request. Without `build`, the name is only a prefix
        for subcommands of the form `NAME ACTION` that are added later.
        """
