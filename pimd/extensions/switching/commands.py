"""The command `pimd require`, which sets the QoS requirement of a group's local members."""

from __future__ import annotations

from typing import TYPE_CHECKING

from pimd.config.schema import convert
from pimd.extensions.command import AddSubcommand, Command, NotEnabled
from pimd.extensions.switching.settings import Requirement

if TYPE_CHECKING:
    from argparse import Namespace

    from pimd.core.router import Router


class Require(Command):
    """Sets or removes one requirement in a running daemon."""

    requirement: dict[str, str]  # with the keys of `spt.requirements`

    def run(self, router: Router) -> object:
        if not router.command(convert(self.requirement, Requirement)):
            raise NotEnabled('requirements need spt.policy = "coordinated"')
        return self.requirement


COMMANDS = (Require,)


def add_subcommands(add: AddSubcommand) -> None:
    """Add `require` to the command line."""
    about = "set what a group's members need; with no bound, remove the requirement"
    parser = add("require", about, _require)
    parser.add_argument("group", metavar="GROUP")
    parser.add_argument("--source", help="only of this source")
    parser.add_argument("--max-delay", metavar="TIME", help="such as 40ms")
    parser.add_argument("--min-rate", metavar="RATE", help="such as 2mbit")
    parser.add_argument("--max-loss", metavar="SHARE", help="such as 1%%")


def _require(args: Namespace) -> tuple[Command, str]:
    """Return the command for these arguments, and the text to print when it succeeds."""
    keys = "group", "source", "max_delay", "min_rate", "max_loss"
    given = {key: getattr(args, key) for key in keys if getattr(args, key) is not None}
    return Require(given), "noted; `pimd show switching` has the measured and the required values"
