"""Answers `pimd show`. It selects the routers, and adds the topics whose data the core lacks."""

import os
import time
from collections.abc import Iterator
from operator import itemgetter
from typing import Any

from pimd import __version__
from pimd.config import vrfs
from pimd.core.io import FlowCount
from pimd.core.routers import has_topic, total
from pimd.core.show import Row
from pimd.host.daemon import Daemon
from pimd.host.instance import Instance
from pimd.wire.address import IPV4, Address, Family, format_address

_DAEMON_TOPICS = ("forwarding", "status")


def show(
    daemon: Daemon, topic: str, group: Address | None, family: Family | None, vrf: str | None
) -> Iterator[Row] | Row:
    """Return a topic's rows, or its one dictionary. Raises ValueError.

    For the VRF "all", each row begins with the field `vrf`, but the numbers of the topics
    "counters" and "status" are added up over all VRFs.
    """
    names = daemon.vrf_names() if vrf == vrfs.ALL else [vrfs.DEFAULT if vrf is None else vrf]
    if topic == "status":
        return _status(daemon, [i for name in names for i in _select(daemon, name, None, family)])
    if vrf != vrfs.ALL:
        return _show_vrf(daemon, topic, group, family, names[0])
    # An extension may run in only some of the VRFs.
    names = [n for n in names if any(has_topic(r, topic) for r in daemon.routers(n))] or names
    answers = {name: _show_vrf(daemon, topic, group, family, name) for name in names}
    if topic == "counters":
        return total([answer for answer in answers.values() if isinstance(answer, dict)])
    return (
        {"vrf": name} | row
        for name, answer in answers.items()
        for row in ([answer] if isinstance(answer, dict) else answer)
    )


def _select(
    daemon: Daemon, vrf: str, group: Address | None, family: Family | None
) -> list[Instance]:
    routers = daemon.routers(vrf).select(group, family)
    return [instance for instance in daemon.instances(vrf) if instance.router in routers]


def _show_vrf(
    daemon: Daemon, topic: str, group: Address | None, family: Family | None, vrf: str
) -> Iterator[Row] | Row:
    instances = _select(daemon, vrf, group, family)
    if topic == "forwarding":
        rows: Iterator[Row] | Row = (
            {"family": instance.family.value} | row if daemon.config.ipv6 else row
            for instance in instances
            for row in _forwarding(instance, group)
        )
    else:
        # The core needs our topic names only to list them in its error for an unknown topic.
        rows = daemon.routers(vrf).show(topic, group, _DAEMON_TOPICS, family)
    if isinstance(rows, dict):
        return rows
    if topic == "interfaces" and daemon.config.vrfs:
        rows = _own_interfaces(daemon, vrf, rows)
    return _while_running(rows, instances)


def _while_running(rows: Iterator[Row], instances: list[Instance]) -> Iterator[Row]:
    """Yield the rows, but end early if one of the routers stops.

    A stopped router's plane is closed, and can no longer be read.
    """
    while all(each.running for each in instances) and (row := next(rows, None)) is not None:
        yield row


def _own_interfaces(daemon: Daemon, vrf: str, rows: Iterator[Row]) -> Iterator[Row]:
    """Leave out the interfaces of other VRFs. A missing device is listed in the default VRF."""
    existing = {device.link.name for device in daemon.families[IPV4].kernel.devices.values()}
    for row in rows:
        if row["state"] != "missing" or (vrf == vrfs.DEFAULT and row["name"] not in existing):
            yield row


def _status(daemon: Daemon, instances: list[Instance]) -> Row:
    families = {instance.family for instance in instances}
    status = {
        "version": __version__,
        "pid": os.getpid(),
        "config": str(daemon.path),
        "forwarding": daemon.plane.name,
        "uptime": round(time.monotonic() - daemon.started, 1),
        "routes": sum(instance.router.tib.route_count for instance in instances),
        "socket_overflows": sum(instance.sockets.overflows() for instance in instances),
        "netlink_overruns": sum(daemon.families[family].kernel.overruns for family in families),
    }
    if daemon.config.ipv6:
        status["families"] = [family.value for family in daemon.families]
    if daemon.config.vrfs:
        status["vrfs"] = daemon.vrf_names()
    return status


def _forwarding(instance: Instance, only_group: Address | None) -> Iterator[dict[str, Any]]:
    """Yield the rows of `pimd show forwarding`, as read back from the kernel."""
    name_of = instance.router.interfaces.name
    entries = instance.plane.entries()
    # Sort by group, then by source. Sorting twice avoids building a key for each entry.
    for source, group in sorted(sorted(entries), key=itemgetter(1)):
        if only_group in (None, group):
            entry = entries[source, group]
            count = instance.plane.count(source, group) or FlowCount()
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
    for driver in instance.drivers:
        yield from driver.forwarding_rows(only_group)
