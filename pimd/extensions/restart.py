"""How an extension keeps the forwarding entries through a restart of the daemon.

The extension's `settings` module defines `entry_hold_time(config)`. That function returns for how
many seconds the default VRF's entries go on forwarding after the daemon has ended. The next daemon
gives the entries to the extension's `command` hook, as `Adopted`. The extension must then keep or
remove each of them.
"""

from msgspec import Struct

from pimd.config.extended import settings_modules
from pimd.config.model import Config
from pimd.core.io import Entry
from pimd.wire.address import Address

NOT_CONFIGURED = "the configuration does not keep entries through a restart"


class Adopted(Struct, frozen=True):
    """The entries that an earlier daemon has left in the forwarding plane, by source and group.

    When the extension gets this object, the router knows its links, but has sent nothing and has
    changed no entry.
    """

    entries: dict[tuple[Address, Address], Entry]


def entry_hold_time(config: Config) -> float:
    """Return the longest time that an extension asks for, or 0 if the entries are not kept."""
    modules = settings_modules(config.extensions).values()
    times = (
        module.entry_hold_time(config) for module in modules if hasattr(module, "entry_hold_time")
    )
    return max(times, default=0.0)
