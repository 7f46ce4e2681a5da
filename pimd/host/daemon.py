"""The daemon's routers: one for each address family in each VRF, all on one event loop."""

import socket
import time
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any, Literal

from pimd.config import vrfs
from pimd.config.errors import InputError, quoted, suggestion
from pimd.config.families import families
from pimd.config.file import load_config
from pimd.config.model import Config
from pimd.core.io import Event
from pimd.core.router import Router
from pimd.core.routers import Routers
from pimd.core.shared import Shared
from pimd.extensions import restart
from pimd.extensions.registry import check_listed
from pimd.forwarding.choose import UnsuitablePlaneError
from pimd.forwarding.plane import Plane, PlaneError
from pimd.host.event_log import EventLog
from pimd.host.instance import Instance
from pimd.host.instances import Instances
from pimd.host.keeper import Keeper
from pimd.wire.address import IPV4, IPV6, Family


class StartError(Exception):
    """The daemon cannot start. The message tells the operator what to do."""


class Daemon:
    """Starts, reloads and stops the `Instances` of each address family."""

    def __init__(self, path: Path, config: Config, event_log: EventLog, cleanup: ExitStack) -> None:
        """Open the sockets and the forwarding planes. `cleanup` closes all that is opened."""
        self.path = path
        self.config = config
        self.event_log = event_log
        self._shared = Shared()
        self.started = time.monotonic()
        self.families: dict[Family, Instances] = {}  # IPv4 is first, and is always there
        check_listed(config)
        cleanup.enter_context(_lock_namespace())
        self._keeper = cleanup.enter_context(closing(self._shared.get(Keeper)))
        cleanup.callback(self._close)
        if why := self._keeper.take_over(wanted=restart.entry_hold_time(config) > 0):
            self.event("entries-not-adopted", "warning", why=why)
        try:
            self._open()
        except PermissionError:
            raise StartError(
                "routing needs root (or CAP_NET_RAW and CAP_NET_ADMIN): use sudo"
            ) from None
        except (PlaneError, OSError) as error:
            raise StartError(str(error)) from None

    @property
    def router(self) -> Router:
        """The IPv4 router of the default VRF."""
        return self.families[IPV4].default.router

    @property
    def plane(self) -> Plane:
        """The IPv4 plane of the default VRF. All others are of the same kind, ipmr or ebpf."""
        return self.families[IPV4].default.plane

    def vrf_names(self) -> list[str]:
        """Return the names of the VRFs that are served, beginning with the default VRF."""
        served = {each.vrf_name for instances in self.families.values() for each in instances}
        return [vrfs.DEFAULT, *sorted(served - {vrfs.DEFAULT})]

    def instances(self, vrf: str | None = None) -> list[Instance]:
        """Return a VRF's instance of each family. Raise ValueError if the VRF is not served."""
        name = vrfs.DEFAULT if vrf is None else vrf
        for instances in self.families.values():
            if why := instances.refusal(name):
                raise ValueError(f"the VRF {name} is not served: {why}")
        found = [each for all_ in self.families.values() for each in all_ if each.vrf_name == name]
        if found:
            return found
        if name in self.config.vrfs:
            raise ValueError(f"the VRF {name} is configured, but does not exist; see `ip vrf`")
        if not self.config.vrfs:
            raise ValueError(f"no VRF {quoted(name)}: {self.path} has no table [vrfs.NAME]")
        hint = suggestion(name, self.vrf_names()) or f"; there are {', '.join(self.vrf_names())}"
        raise ValueError(f"no VRF {quoted(name)}{hint}")

    def routers(self, vrf: str | None = None) -> Routers:
        """Return a VRF's routers. Raise ValueError if the VRF is not served."""
        return Routers(each.router for each in self.instances(vrf))

    def start(self) -> None:
        """Give the kernel's links to the routers, and start to watch all sockets."""
        self.event("started", "info", forwarding=self.plane.name)
        for instances in self.families.values():
            instances.start()
        self._warn_of_unadopted_planes()
        self._keeper.start()
        names = {device.link.name for device in self.families[IPV4].kernel.devices.values()}
        for name in self.config.interfaces:
            if name not in names:
                self.event("interface-missing", "warning", interface=name)
        self._warn_of_missing_vrfs()

    def stop(self, for_restart: bool = False) -> None:
        """Stop the routers.

        With `for_restart`, the forwarding entries stay in the kernel if nonstop forwarding is on.
        """
        for instances in self.families.values():
            instances.stop(for_restart)
        if for_restart and (hold_time := restart.entry_hold_time(self.config)):
            self.event("stopped", "info", hold_time=hold_time)
        else:
            self.event("stopped", "info")

    def reload(self) -> None:
        """Read the configuration file again. On InputError, the old configuration stays in use."""
        try:
            self._reconfigure(load_config(self.path))
        except InputError as error:
            self.event("reload-refused", "warning", why=str(error))
            raise
        self.event("reloaded", "info")
        self._warn_of_missing_vrfs()

    def serve(self) -> None:
        """Carry out the pending outputs of all routers."""
        for instances in self.families.values():
            for instance in instances:
                instance.serve()

    def event(
        self, name: str, level: Literal["debug", "info", "warning"], /, **fields: Any
    ) -> None:
        """Log an event that concerns the whole daemon, and not one of its routers."""
        self.event_log.record(Event(time.monotonic(), name, fields, level))
        self.event_log.flush()

    def _open(self) -> None:
        """Open all instances.

        With `forwarding = "auto"`, ipmr is used only if it is sufficient for every instance.
        """
        try:
            self._open_with(self.config.forwarding)
        except UnsuitablePlaneError as unsuitable:
            if self.config.forwarding != "auto":
                raise
            self._close()
            try:
                self._open_with("ebpf")
            except PlaneError as error:
                raise PlaneError(f"{unsuitable.why}, and as for ebpf, {error}") from None

    def _open_with(self, plane: str) -> None:
        for family in families(self.config):
            self.families[family] = Instances(
                family, self.config, self.event_log, plane, self._shared
            )
            plane = self.plane.name

    def _close(self) -> None:
        while self.families:
            self.families.popitem()[1].close()

    def _reconfigure(self, config: Config) -> None:
        """Apply a configuration to all routers, or raise InputError and change none."""
        check_listed(config)
        ipv6 = None
        try:
            with ExitStack() as undo:
                plane = self.plane.name
                if config.forwarding not in ("auto", plane):
                    raise PlaneError(f"forwarding is {plane}, and changes only by a restart")
                steps = [
                    instances.prepare_reload(config, undo)
                    for family, instances in self.families.items()
                    if family in families(config)
                ]
                if config.ipv6 and not self.config.ipv6:
                    ipv6 = Instances(IPV6, config, self.event_log, plane, self._shared)
                undo.pop_all()
        except (PlaneError, OSError) as error:
            raise InputError(str(error), str(self.path)) from None
        if self.config.ipv6 and not config.ipv6:
            with closing(self.families.pop(IPV6)) as instances:
                instances.stop()
        self.config = config
        for apply in steps:
            apply()
        if ipv6:
            self.families[IPV6] = ipv6
            ipv6.start()

    def _warn_of_unadopted_planes(self) -> None:
        for family, kept in self._keeper.earlier.items():
            if family not in self.families:
                self.event("entries-not-adopted", "warning", why=f"{family.title} is off")
            elif kept.plane != self.plane.name:
                why = f"the earlier daemon forwarded {family.title} with {kept.plane}"
                self.event("entries-not-adopted", "warning", why=why)

    def _warn_of_missing_vrfs(self) -> None:
        for name in self.config.vrfs:
            if name not in self.vrf_names():
                self.event("vrf-missing", "warning", vrf=name)


def _lock_namespace() -> socket.socket:
    """Take the lock that allows only one daemon in a network namespace.

    The lock is an abstract Unix socket. Its name is local to the namespace, and the kernel releases
    it when the process ends.
    """
    lock = socket.socket(socket.AF_UNIX)
    try:
        lock.bind("\0pimd")
    except OSError:
        lock.close()
        raise StartError("another pimd runs in this network namespace: stop it first") from None
    return lock
