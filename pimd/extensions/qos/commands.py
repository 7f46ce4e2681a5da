"""The commands `pimd qos request` and `pimd qos release`."""

from __future__ import annotations

from typing import TYPE_CHECKING

from msgspec import Struct

from pimd.config.model import Bandwidth, Group, Unicast
from pimd.config.schema import convert
from pimd.extensions.command import AddSubcommand, Command, NotEnabled
from pimd.wire.address import ANY, Address

if TYPE_CHECKING:
    from argparse import Namespace

    from pimd.core.router import Router


class RateRequest(Struct, frozen=True):
    """Requests a rate for a group's members, from one source, or from all if `source` is ANY."""

    source: Address
    group: Address
    rate: int  # bit/s; 0 releases the reservation


class Reserve(Command):
    """A `RateRequest` in the text form that the control socket carries."""

    group: str
    source: str | None = None
    rate: str | None = None  # None releases the reservation

    def run(self, router: Router) -> object:
        group, source = convert(self.group, Group), convert(self.source, Unicast | None)
        rate = int(convert(self.rate, Bandwidth | None) or 0)
        if not router.command(RateRequest(source or ANY, group, rate)):
            raise NotEnabled("reservations need qos.enabled = true")
        return {"bits_per_s": rate}


COMMANDS = (Reserve,)


def add_subcommands(add: AddSubcommand) -> None:
    """Add `qos request` and `qos release` to the command line."""
    add("qos", "reserve bandwidth for this router's members")
    request = add("qos request", "reserve a rate for as long as the group has members", _reserve)
    release = add("qos release", "end a reservation that was requested", _reserve)
    for parser in request, release:
        parser.add_argument("group", metavar="GROUP")
        parser.add_argument(
            "--source", help="only this source; by default, all the group's sources"
        )
    request.add_argument("rate", metavar="RATE", help="such as 4mbit")


def _reserve(args: Namespace) -> tuple[Command, str]:
    """Return the command for these arguments, and the text to print when it succeeds."""
    rate = getattr(args, "rate", None)
    reply = "requested; `pimd show reservations` shows its state" if rate else "released"
    return Reserve(args.group, args.source, rate), reply
