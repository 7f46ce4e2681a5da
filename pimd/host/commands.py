"""The requests that the control socket accepts, and the code that executes them."""

import os
import time
from collections.abc import Iterator
from functools import cache, reduce
from operator import itemgetter, or_
from typing import Any

import msgspec

from pimd import __version__
from pimd.config import discovery
from pimd.config.extended import module_names
from pimd.config.model import Group, Unicast
from pimd.config.schema import convert
from pimd.core.explain import explain
from pimd.core.io import FlowCount
from pimd.core.show import show
from pimd.extensions.command import Command, NotEnabled
from pimd.host import event_log
from pimd.host.daemon import Daemon
from pimd.host.doctor.machine import namespace
from pimd.host.doctor.monitor import Monitor
from pimd.wire.address import Address, format_address, is_routable_group


class Show(Command):
    """`pimd show TOPIC [GROUP]`."""

    topic: str
    group: str | None = None


class Explain(Command):
    """`pimd explain GROUP [SOURCE]`."""

    group: str
    source: str | None = None


class Doctor(Command):
    """`pimd doctor`."""


class Events(Command):
    """`pimd events [--follow]`."""

    follow: bool = False


class Reload(Command):
    """`pimd reload`."""


_CORE_COMMANDS = (Show, Explain, Doctor, Events, Reload)
# The topics of `pimd show` that this module answers, because the core does not have their data.
_DAEMON_TOPICS = ("forwarding", "status")


def decode(daemon: Daemon, line: bytes) -> Command:
    """Read a request. Raises ValueError or msgspec.DecodeError."""
    try:
        return _decoder(_CORE_COMMANDS).decode(line)
    except msgspec.ValidationError:
        # It may be an extension's command. Those are imported only when needed.
        names = module_names(daemon.router.context.config.extensions)
        modules = (discovery.part(name, "commands") for name in names)
        extension_commands = (
            command for module in modules for command in getattr(module, "COMMANDS", ())
        )
        return _decoder((*_CORE_COMMANDS, *extension_commands)).decode(line)


@cache
def _decoder(commands: tuple[type[Command], ...]) -> "msgspec.json.Decoder[Command]":
    """Return a JSON decoder for the union of these command classes."""
    return msgspec.json.Decoder(reduce(or_, commands))


async def execute(daemon: Daemon, monitor: Monitor, request: Command) -> Any:
    """Execute a request, and return a value or an iterator of rows.

    `monitor` runs the checks of `pimd doctor`.
    Raises ValueError with a message for the operator.
    """
    match request:
        case Show():
            return _show(daemon, request.topic, convert(request.group, Group | None))
        case Explain():
            group, source = convert(request.group, Group), convert(request.source, Unicast | None)
            return await _explain(daemon, monitor, group, source)
        case Doctor():
            setup = monitor.setup()
            report = await monitor.inspect(setup)
            return {
                "config": str(daemon.path),
                "namespace": namespace(),
                "setup": setup,
                "report": report,
            }
        case Events():
            return map(event_log.as_row, list(daemon.event_log.history))
        case Reload():
            daemon.reload()
            monitor.reloaded()
            return {"reloaded": str(daemon.path)}
    try:  # any other request is an extension's command
        return request.run(daemon.router)
    except NotEnabled as error:
        raise ValueError(f"{daemon.path}: {error}") from None


async def _explain(
    daemon: Daemon, monitor: Monitor, group: Address, source: Address | None
) -> list[str]:
    """Return the core's explanation of a flow, and then the related findings of `pimd doctor`."""
    findings = await monitor.findings_for_flow(group, source) if is_routable_group(group) else []
    obstructed = any(finding.can_block_packets for finding in findings)
    return [*explain(daemon.router, group, source, obstructed=obstructed), *map(str, findings)]


def _show(daemon: Daemon, topic: str, group: Address | None) -> Any:
    if topic == "forwarding":
        return _forwarding(daemon, group)
    if topic != "status":
        # The core needs our topic names only to list them in its error for an unknown topic.
        return show(daemon.router, topic, group, _DAEMON_TOPICS)
    return {
        "version": __version__,
        "pid": os.getpid(),
        "config": str(daemon.path),
        "forwarding": daemon.plane.name,
        "uptime": round(time.monotonic() - daemon.started, 1),
        "routes": daemon.router.tib.route_count,
        "socket_overflows": daemon.sockets.overflows(),
        "netlink_overruns": daemon.kernel.overruns,
    }


def _forwarding(daemon: Daemon, only_group: Address | None) -> Iterator[dict[str, Any]]:
    """Yield the rows of `pimd show forwarding`, as read back from the kernel."""
    name_of = daemon.router.interfaces.name
    entries = daemon.plane.entries()
    # Sort by group, then by source. Sorting twice avoids building a key for each entry.
    for source, group in sorted(sorted(entries), key=itemgetter(1)):
        if only_group in (None, group):
            entry = entries[source, group]
            count = daemon.plane.count(source, group) or FlowCount()
            yield {
                "source": format_address(source),
                "group": format_address(group),
                "iif": name_of(entry.iif),
                "oifs": [name_of(index) for index in sorted(entry.oifs)],
                "punt": entry.punt,
                "old_iif": name_of(entry.old.iif) if entry.old else None,
                "packets": count.packets,
                "bytes": count.octets,
                "wrong_interface": count.wrong_interface,
            }
    for driver in daemon.drivers:
        yield from driver.forwarding_rows(only_group)
