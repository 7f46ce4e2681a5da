"""The requests that the control socket accepts, and the code that executes them."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import cache, reduce
from operator import or_
from typing import Any

import msgspec

from pimd.config import discovery, vrfs
from pimd.config.extended import module_names
from pimd.config.model import Group, Unicast
from pimd.config.schema import convert
from pimd.core.explain import explain
from pimd.core.io import Event
from pimd.extensions.command import Command, NotEnabled
from pimd.host import event_log, topics
from pimd.host.daemon import Daemon
from pimd.host.doctor.machine import namespace
from pimd.host.doctor.monitor import Monitor
from pimd.wire.address import IPV4, IPV6, Address, Family, Prefix, is_routable_group


class Show(Command):
    """`pimd show TOPIC [GROUP]`."""

    topic: str
    group: str | None = None
    family: Family | None = None  # None selects both


class Explain(Command):
    """`pimd explain GROUP [SOURCE]`."""

    group: str
    source: str | None = None


class Doctor(Command):
    """`pimd doctor`."""


class Events(Command):
    """`pimd events [--follow]`."""

    follow: bool = False
    family: Family | None = None

    def selects(self, event: Event) -> bool:
        """Whether to print an event. Without `vrf`, the events of all VRFs are printed."""
        vrf = event.fields.get("vrf", vrfs.DEFAULT)
        if self.vrf not in (None, vrfs.ALL, vrf):
            return False
        return not self.family or event.fields.get("family", IPV4.value) == self.family.value


class Reload(Command):
    """`pimd reload`."""


_CORE_COMMANDS = (Show, Explain, Doctor, Events, Reload)


def decode(daemon: Daemon, line: bytes) -> Command:
    """Read a request. Raises ValueError or msgspec.DecodeError."""
    try:
        return _decoder(_CORE_COMMANDS).decode(line)
    except msgspec.ValidationError:
        # It may be an extension's command. Those are imported only when needed.
        names = module_names(daemon.config.extensions)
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
            group = convert(request.group, Group | None)
            return topics.show(daemon, request.topic, group, request.family, request.vrf)
        case Explain():
            group, source = convert(request.group, Group), convert(request.source, Unicast | None)
            return await _explain(daemon, monitor, group, source, request.vrf)
        case Doctor():
            setups = monitor.setups()
            report = await monitor.inspect(setups)
            return {
                "config": str(daemon.path),
                "namespace": namespace(),
                "setup": setups[IPV4],
                **({"ipv6_setup": setups[IPV6]} if IPV6 in setups else {}),
                "report": report,
            }
        case Events():
            if request.vrf not in (None, vrfs.ALL, *daemon.config.vrfs):
                daemon.instances(request.vrf)  # it raises the error for an unknown name
            return map(event_log.as_row, list(filter(request.selects, daemon.event_log.history)))
        case Reload():
            daemon.reload()
            monitor.reloaded()
            return {"reloaded": str(daemon.path)}
    # Any other request is an extension's command.
    routers = daemon.routers(request.vrf)
    addresses = list(_addresses_in(msgspec.to_builtins(request)))
    try:
        return request.run(routers.of(*addresses) if addresses else routers.by_family[IPV4])
    except NotEnabled as error:
        table = "" if request.vrf in (None, vrfs.DEFAULT) else f"vrfs.{request.vrf}: "
        raise ValueError(f"{daemon.path}: {table}{error}") from None


def _addresses_in(value: object) -> Iterator[Address]:
    """Yield the addresses that are written in a JSON value. A prefix gives its first address."""
    if isinstance(value, str):
        with suppress(ValueError):
            yield Prefix.parse(value.strip()).address
    elif isinstance(value, Mapping | list | tuple):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from _addresses_in(item)


async def _explain(
    daemon: Daemon, monitor: Monitor, group: Address, source: Address | None, vrf: str | None
) -> list[str]:
    """Return the core's explanation of a flow, and then the related findings of `pimd doctor`."""
    router = daemon.routers(vrf).of(group, source)
    checked = is_routable_group(group) and router in daemon.routers()
    findings = await monitor.findings_for_flow(group, source) if checked else []
    obstructed = any(finding.can_block_packets for finding in findings)
    # Ask for the router again, because it may have been stopped during the checks.
    router = daemon.routers(vrf).of(group, source)
    return [*explain(router, group, source, obstructed=obstructed), *map(str, findings)]
