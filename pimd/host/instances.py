"""The routers of one address family: one `Instance` for each VRF.

They share the netlink sockets. Each device is given to the instance of the VRF that it is enslaved
to. An instance starts when its VRF appears, and stops when the VRF is deleted.

If the configuration names no VRF, the default VRF's instance gets all devices.
"""

import asyncio
import errno
import socket
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, closing
from functools import partial

from msgspec.structs import replace

from pimd.config import vrfs
from pimd.config.errors import InputError
from pimd.config.model import Config
from pimd.core.io import Event
from pimd.core.shared import Shared
from pimd.forwarding.plane import PlaneError, Vrf
from pimd.host.event_log import EventLog
from pimd.host.instance import POLL_INTERVAL, Instance
from pimd.host.kernel import Kernel, KernelChanges
from pimd.host.local_members import LocalMembers
from pimd.wire.address import IPV6, Family


class Instances:
    """The instances of one address family.

    Iteration gives them all, beginning with `default`, which serves the default VRF.
    """

    def __init__(
        self, family: Family, config: Config, event_log: EventLog, plane: str, shared: Shared
    ) -> None:
        """Open the instances, but start none. Raises OSError, PlaneError or InputError.

        `plane` is a value of the setting `forwarding`.
        """
        if family is IPV6:
            _require_ipv6()
        self._loop = asyncio.get_running_loop()
        self.family = family
        self.config = config
        self.shared = shared  # the objects that the instances of all families and VRFs share
        self._event_log = event_log
        self.local_members = LocalMembers(family)
        self._poll_timer: asyncio.TimerHandle | None = None
        self._running: dict[int, Instance] = {}  # by the VRF device's index; 0 is the default VRF
        self._refusals: dict[Vrf, str] = {}  # why an instance could not be opened
        with ExitStack() as opened:
            self.kernel = opened.enter_context(closing(Kernel(family)))
            self._first_changes = self.kernel.read_all()
            self.default = opened.enter_context(closing(Instance(self, config, None, plane)))
            self._running[0] = self.default
            self._opened = self._open_missing(config, opened)  # these have yet to be started
            opened.pop_all()

    def __iter__(self) -> Iterator[Instance]:
        return iter(list(self._running.values()))

    def start(self) -> None:
        self.default.start()
        self._apply(self._first_changes)
        self._loop.add_reader(self.kernel.fileno(), self.read_notifications)
        self._poll()

    def stop(self, for_restart: bool = False) -> None:
        self._loop.remove_reader(self.kernel.fileno())
        if self._poll_timer:
            self._poll_timer.cancel()
        for instance in self:
            instance.stop(for_restart)

    def close(self) -> None:
        for instance in reversed([*self, *self._opened.values()]):
            instance.close()
        self.kernel.close()

    def prepare_reload(self, config: Config, undo: ExitStack) -> Callable[[], None]:
        """Check a new configuration, and return the function that applies it.

        If that function is not called, `undo` closes the instances that this call has opened.
        Raises OSError, PlaneError or InputError.
        """
        wanted = self._wanted_vrfs(config)
        kept = [each for each in self if each.vrf is None or each.vrf in wanted]
        steps = [instance.prepare_reload(config) for instance in kept]
        opened = self._open_missing(config, undo)

        def apply() -> None:
            self.config, self._opened, self._refusals = config, opened, {}
            self._follow_vrfs()
            self._distribute(KernelChanges(), reassign=True)
            for step in steps:
                step()

        return apply

    def refusal(self, name: str) -> str | None:
        """Return why the instance of an existing VRF could not be opened, or else None."""
        return next((why for vrf, why in self._refusals.items() if vrf.name == name), None)

    def vrf_index(self, index: int) -> int:
        """Return the index of the VRF that a device is routed in, or 0 for the default VRF."""
        device = self.kernel.devices.get(index) if self.config.vrfs else None
        return device.vrf_index if device else 0

    def read_notifications(self) -> None:
        self._apply(self.kernel.read_notifications())

    def read_local_members(self, reported: bool = False) -> None:
        for index in self.local_members.read(reported):
            if instance := self._running.get(self.vrf_index(index)):
                instance.process_input(partial(instance.update_local_members, index))

    def log(self, events: Iterable[Event], vrf_name: str) -> None:
        """Record a router's events. Add `vrf` and `family` where they are needed to identify it."""
        labels = {} if vrf_name == vrfs.DEFAULT else {"vrf": vrf_name}
        if self.config.ipv6:
            labels["family"] = self.family.value
        for event in events:
            self._event_log.record(
                replace(event, fields=labels | event.fields) if labels else event
            )
        self._event_log.flush()

    def _poll(self) -> None:
        self._poll_timer = self._loop.call_later(POLL_INTERVAL, self._poll)
        self.read_local_members()

    def _apply(self, changes: KernelChanges) -> None:
        vrfs_changed = bool(changes.links) and self._follow_vrfs()
        self._distribute(changes, reassign=vrfs_changed)

    def _distribute(self, changes: KernelChanges, reassign: bool) -> None:
        """Give each instance the changes that concern it.

        With `reassign`, an unchanged device is also passed on if it now belongs to an instance that
        does not know it yet.
        """
        links = dict(changes.links)
        for index, device in self.kernel.devices.items() if reassign else ():
            owner = self._running.get(self.vrf_index(index))
            if not (owner and index in owner.router.interfaces.links):
                links[index] = device.link
        prefixes = {self.family.everything} if reassign and links else changes.prefixes
        # A device must leave its old plane before it joins a new one.
        for vrf_index, instance in self._running.items():
            known = instance.router.interfaces.links
            if left := [i for i in links if i in known and self.vrf_index(i) != vrf_index]:
                gone = KernelChanges(dict.fromkeys(left))
                instance.process_input(partial(instance.apply_kernel_changes, gone))
        for vrf_index, instance in self._running.items():
            own = KernelChanges(
                {
                    index: link
                    for index, link in links.items()
                    if self.vrf_index(index) == vrf_index
                },
                prefixes,
                changes.replaced,
                [] if instance.vrf else changes.unreadable,
            )
            if own.links or own.prefixes or own.replaced or own.unreadable:
                instance.process_input(partial(instance.apply_kernel_changes, own))

    def _wanted_vrfs(self, config: Config) -> list[Vrf]:
        """Return the existing VRFs that have a `[vrfs.NAME]` table or a configured interface."""
        if not config.vrfs:
            return []
        devices = self.kernel.devices.values()
        in_use = {each.vrf_index for each in devices if each.link.name in config.interfaces}
        existing = (each.vrf for each in devices if each.vrf)
        return [vrf for vrf in existing if vrf.name in config.vrfs or vrf.index in in_use]

    def _open_missing(self, config: Config, cleanup: ExitStack) -> dict[Vrf, Instance]:
        """Open an instance for each VRF that needs one and has none."""
        served = [instance.vrf for instance in self]
        return {
            vrf: cleanup.enter_context(closing(self._open(config, vrf)))
            for vrf in self._wanted_vrfs(config)
            if vrf not in served
        }

    def _open(self, config: Config, vrf: Vrf) -> Instance:
        return Instance(self, config, vrf, self.default.plane.name)

    def _follow_vrfs(self) -> bool:
        """Stop and start instances to match the VRFs. Return whether any was stopped or started."""
        wanted, before = self._wanted_vrfs(self.config), list(self)
        self._refusals = {vrf: why for vrf, why in self._refusals.items() if vrf in wanted}
        for instance in before:
            if instance.vrf and instance.vrf not in wanted:
                instance.stop()
                self._running.pop(instance.vrf.index).close()
                self.log([Event(time.monotonic(), "vrf-down", {}, "info")], instance.vrf_name)
        for vrf in wanted:
            if vrf.index not in self._running and vrf not in self._refusals:
                self._start(vrf)
        return list(self) != before

    def _start(self, vrf: Vrf) -> None:
        """Start a VRF's instance. If it cannot be opened, log why. A reload tries again."""
        try:
            instance = self._opened.pop(vrf, None) or self._open(self.config, vrf)
        except (OSError, PlaneError, InputError) as error:
            why = self._refusals[vrf] = str(error)
            self.log([Event(time.monotonic(), "vrf-not-served", {"why": why}, "warning")], vrf.name)
            return
        self._running[vrf.index] = instance
        self.log([Event(time.monotonic(), "vrf-up", {"table": vrf.table}, "info")], vrf.name)
        instance.start()


def _require_ipv6() -> None:
    """Raise OSError, with advice, if this process cannot use IPv6."""
    try:
        socket.socket(socket.AF_INET6, socket.SOCK_DGRAM).close()
    except OSError as error:
        if error.errno != errno.EAFNOSUPPORT:
            raise
        raise OSError(
            "ipv6 = true, but IPv6 is not available: remove ipv6.disable=1 from the kernel's "
            "command line, or add AF_INET6 to RestrictAddressFamilies in the systemd unit"
        ) from None
