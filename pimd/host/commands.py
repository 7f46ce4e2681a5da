"""What the control socket can be asked."""

import os
import time
from collections.abc import Iterator
from operator import itemgetter
from typing import Any, TypeAlias

from msgspec import Struct

from pimd import __version__
from pimd.config.model import Bandwidth, Group, Requirement, Unicast
from pimd.config.schema import convert
from pimd.core.explain import explain
from pimd.core.io import FlowCount, Wish
from pimd.core.show import show
from pimd.host import journal
from pimd.host.daemon import Daemon
from pimd.host.doctor.machine import namespace
from pimd.host.doctor.monitor import Monitor
from pimd.wire.address import ANY, Address, format_address, is_routable_group


class _Request(Struct, tag_field="command", tag=str.lower, forbid_unknown_fields=True):
    pass


class Show(_Request):
    topic: str
    group: str | None = None


class Explain(_Request):
    group: str
    source: str | None = None


class Doctor(_Request):
    pass


class Events(_Request):
    follow: bool = False


class Reload(_Request):
    pass


class Reserve(_Request):
    group: str
    source: str | None = None
    rate: str | None = None  # None releases


class Require(_Request):
    requirement: dict[str, str]  # as in the configuration


Request: TypeAlias = Show | Explain | Doctor | Events | Reload | Reserve | Require


async def carry_out(daemon: Daemon, monitor: Monitor, request: Request) -> Any:
    """A value, or an iterator of rows. Raises ValueError with words for a person."""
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
            return map(journal.as_row, list(daemon.journal.history))
        case Reserve():
            return _reserve(daemon, request)
        case Require():
            if not daemon.router.command(convert(request.requirement, Requirement)):
                raise ValueError(f'{daemon.path}: requirements need spt.policy = "coordinated"')
            return request.requirement
        case Reload():
            daemon.reload()
            monitor.reloaded()
            return {"reloaded": str(daemon.path)}


async def _explain(
    daemon: Daemon, monitor: Monitor, group: Address, source: Address | None
) -> list[str]:
    findings = await monitor.concerning(group, source) if is_routable_group(group) else []
    obstructed = any(finding.keeps_packets_away for finding in findings)
    return [*explain(daemon.router, group, source, obstructed=obstructed), *map(str, findings)]


def _reserve(daemon: Daemon, request: Reserve) -> dict[str, int]:
    group, source = convert(request.group, Group), convert(request.source, Unicast | None)
    rate = int(convert(request.rate, Bandwidth | None) or 0)
    if not daemon.router.command(Wish(source or ANY, group, rate)):
        raise ValueError(f"{daemon.path}: reservations need qos.enabled = true")
    return {"bits_per_s": rate}


def _show(daemon: Daemon, topic: str, group: Address | None) -> Any:
    if topic == "forwarding":
        return _forwarding(daemon, group)
    if topic != "status":
        return show(daemon.router, topic, group, others=("forwarding", "status"))
    return {
        "version": __version__,
        "pid": os.getpid(),
        "config": str(daemon.path),
        "forwarding": daemon.plane.name,
        "uptime": round(time.monotonic() - daemon.started, 1),
        "routes": daemon.router.tib.size,
        "socket_overflows": daemon.sockets.overflows(),
        "netlink_overruns": daemon.kernel.overruns,
    }


def _forwarding(daemon: Daemon, only: Address | None) -> Iterator[dict[str, Any]]:
    name = daemon.router.interfaces.name
    entries = daemon.plane.entries()
    for source, group in sorted(sorted(entries), key=itemgetter(1)):  # makes no key for each
        if only in (None, group):
            entry = entries[source, group]
            count = daemon.plane.count(source, group) or FlowCount()
            yield {
                "source": format_address(source),
                "group": format_address(group),
                "iif": name(entry.iif),
                "oifs": [name(index) for index in sorted(entry.oifs)],
                "punt": entry.punt,
                "old_iif": name(entry.old.iif) if entry.old else None,
                "packets": count.packets,
                "bytes": count.octets,
                "wrong_interface": count.wrong_interface,
            }
    if daemon.linkcasting:
        yield from daemon.linkcasting.rows(only)
