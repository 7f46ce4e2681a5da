"""One core on one event loop, with one loop timer.

Each readable socket gives the core a bounded batch and is followed by `serve`, which carries out
what the core asks. Upcalls are read ahead of PIM, so that a native packet is seen before a Register
of the same packet that came after it.
"""

import asyncio
import socket
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from pathlib import Path
from random import Random

from pimd.config.errors import InputError
from pimd.config.file import load_config
from pimd.config.model import Config
from pimd.core import io
from pimd.core.extension import Extension
from pimd.core.router import Router
from pimd.extensions.registry import Registry, check_listed, plane_problem
from pimd.forwarding import choose
from pimd.forwarding.plane import PlaneError
from pimd.host import registers
from pimd.host.clock import Clock
from pimd.host.drivers import Drivers
from pimd.host.journal import Journal
from pimd.host.kernel import Kernel, News
from pimd.host.local_members import LocalMembers
from pimd.host.sockets import Received, Sockets
from pimd.wire.address import format_address

TICK = 1.0


class StartError(Exception):
    """The daemon cannot run; the message says what to do."""


class Daemon:
    def __init__(self, path: Path, config: Config, journal: Journal, cleanup: ExitStack) -> None:
        """All that it opens is closed by `cleanup`."""
        self._loop = asyncio.get_running_loop()
        self.path = path
        self.journal = journal
        self.started = time.monotonic()
        self._clock = Clock()
        try:
            self.sockets = Sockets()
            cleanup.callback(self.sockets.close)
            cleanup.enter_context(_claim_namespace())
            self.plane = choose.open_plane(config, plane_problem)
        except PermissionError:
            raise StartError(
                "routing needs root (or CAP_NET_RAW and CAP_NET_ADMIN): use sudo"
            ) from None
        except PlaneError as error:
            raise StartError(str(error)) from None
        cleanup.callback(self.plane.close)
        self.kernel = Kernel()
        cleanup.callback(self.kernel.close)
        self._local_members = LocalMembers()
        cleanup.callback(self._local_members.close)
        self._registry = Registry(self.plane.platform)
        self.drivers = Drivers(self)
        cleanup.callback(self.drivers.close)
        try:
            extensions = self._extensions(config)
        except PlaneError as error:
            raise StartError(str(error)) from None
        self.router = Router(
            config,
            clock=self._clock.now,
            rng=Random(),
            rib=self.kernel.route,
            meter=self.plane.count,
            extensions=extensions,
        )
        self._alarm: asyncio.TimerHandle | None = None
        self._next_tick = 0.0

    def start(self) -> None:
        self.router.context.event("started", "info", forwarding=self.plane.name)
        self._learn(self.kernel.survey())
        for name in self.router.context.config.interfaces:
            if all(link.name != name for link in self.router.interfaces.links.values()):
                self.router.context.event("interface-missing", "warning", interface=name)
        self._watch(self.kernel.fileno(), lambda: self._learn(self.kernel.news()))
        self._watch(self.plane.fileno(), self._read_upcalls)
        self._watch(self.sockets.pim.fileno(), self._read_pim)
        self._watch(self.sockets.igmp.fileno(), lambda: self._receive(self.sockets.read_igmp()))
        self._watch(self._local_members.fileno(), self._read_local_members)
        self.serve()

    def stop(self) -> None:
        sockets = self.sockets.pim, self.sockets.igmp
        for source in self.kernel, self.plane, self._local_members, *sockets:
            self._loop.remove_reader(source.fileno())
        self.router.stop()
        self.router.context.event("stopped", "info")
        self.serve()
        if self._alarm:
            self._alarm.cancel()

    def reload(self) -> None:
        """Raises InputError, and then the old settings stay."""
        try:
            config = load_config(self.path)
            extensions = self._check(config)
        except InputError as error:
            self.router.context.event("reload-refused", "warning", why=str(error))
            raise
        else:
            self.router.reconfigure(config, extensions)
            self.router.context.event("reloaded", "info")
        finally:
            self.serve()

    def serve(self) -> None:
        """Carry out what the core asks, and set the timer for its next deadline."""
        changes: list[io.Forward] = []
        events: list[io.Event] = []
        for output in self.router.drain():
            if isinstance(output, io.Event):
                events.append(output)
            elif isinstance(output, io.Forward):
                changes.append(output)
            else:
                if changes:
                    self._guarded(self.plane.apply, changes)
                    changes = []
                self._carry_out(output)
        if changes:
            self._guarded(self.plane.apply, changes)
        for event in events:
            self.journal.note(event)
        self.journal.flush()
        self._set_alarm()

    def _check(self, config: Config) -> Sequence[Extension]:
        """Return the extensions for a reloaded configuration. Raises InputError."""
        try:
            if config.forwarding not in ("auto", self.plane.name):
                raise PlaneError(f"forwarding is {self.plane.name}, and changes only by a restart")
            choose.check(self.plane, config, plane_problem)
            return self._extensions(config)
        except PlaneError as error:
            raise InputError(str(error), str(self.path)) from None

    def _extensions(self, config: Config) -> Sequence[Extension]:
        """Raises InputError or PlaneError."""
        check_listed(config)
        return self._registry.extensions(
            config, lambda chosen: self.drivers.prepare(chosen, config.limits.routes)
        )

    def _watch(self, descriptor: int, read: Callable[[], None]) -> None:
        self._loop.add_reader(descriptor, self._turn, read)

    def _turn(self, feed: Callable[[], None]) -> None:
        with self._clock:
            feed()
            self.serve()

    def _learn(self, news: News) -> None:
        for why in news.unreadable:
            self.router.context.drop("netlink-unreadable", why=why)
        for index in news.replaced:
            self.router.link_removed(index)
        for index, link in news.links.items():
            if link is None:
                self.router.link_removed(index)
                continue
            self.router.link_changed(link)
            attached = index in self.sockets.hellos and index not in news.replaced
            if attached and self.router.interfaces.get(index):
                self._guarded(self._attach_planes, index, link.name)  # its MTU or MAC may be new
        if news.links:
            self._guarded(self.plane.set_local_addresses, self.router.interfaces.addresses)
        for prefix in news.prefixes:
            self.router.routes_changed(prefix)

    def _read_local_members(self) -> None:
        for index in self._local_members.read():
            self._tell_local_members(index)

    def _tell_local_members(self, index: int) -> None:
        if index in self.sockets.hellos:
            members = self._local_members.of(index)
            self._guarded(self.plane.set_local_groups, index, frozenset(members))
            self.router.local_members_changed(index, members)

    def _read_upcalls(self) -> None:
        for upcall in self.plane.upcalls():
            self.router.upcall(upcall)

    def _read_pim(self) -> None:
        received = self.sockets.read_pim()
        self._read_upcalls()
        # A new link's first Hello can overtake the notice that the link is up.
        if any(index not in self.sockets.hellos for index, _ in received):
            self._learn(self.kernel.news())
        self._receive(received)

    def _receive(self, received: Received) -> None:
        for interface, packet in received:
            self.router.receive(interface, packet)

    def _carry_out(self, output: io.Output) -> None:
        match output:
            case io.Send():
                self._send(output)
            case io.Inject():
                self.plane.inject(output)
            case io.DriverRequest():
                self._guarded(lambda: self.drivers.get(output.driver).carry_out(output))
            case io.Attach():
                self._guarded(self._attach, output.interface, output.name)
            case io.Detach():
                self.plane.detach(output.interface)
                for driver in self.drivers:
                    self._guarded(driver.detach, output.interface)
                if output.interface in self.sockets.hellos:
                    self._loop.remove_reader(self.sockets.hellos[output.interface])
                    self.sockets.detach(output.interface)

    def _attach(self, index: int, name: str) -> None:
        hellos = self.sockets.attach(index, name)
        self._watch(hellos.fileno(), lambda: self._receive(self.sockets.read_hellos(index)))
        self._attach_planes(index, name)
        if self._local_members.of(index):
            self._loop.call_soon(self._turn, lambda: self._tell_local_members(index))

    def _attach_planes(self, index: int, name: str) -> None:
        self.plane.attach(index, name)
        for driver in self.drivers:
            driver.attach(index, name)

    def _send(self, send: io.Send) -> None:
        if registers.forbidden(self.plane, send, self.kernel.route, self.router.context):
            return
        link = self.router.interfaces.links.get(send.interface)
        try:
            self.sockets.send(send, link.mtu if link else 0xFFFF)
        except OSError as error:
            why = f"to {format_address(send.destination)}: {error.strerror}"
            self.router.context.drop("send-failed", link.name if link else "", why=why)

    def _guarded(self, action: Callable[..., None], *arguments: object) -> None:
        """A device can vanish at any moment, and a router outlives that."""
        try:
            action(*arguments)
        except (PlaneError, OSError) as error:
            self.router.context.drop("kernel-refused", why=str(error))

    def _set_alarm(self) -> None:
        when = min(self.router.deadline() or self._next_tick, self._next_tick)
        if self.plane.pending:
            when = 0.0
        if self._alarm and self._alarm.when() <= when:
            return  # waking early costs less than moving the timer for each packet
        if self._alarm:
            self._alarm.cancel()
        self._alarm = self._loop.call_at(when, self._turn, self._wake)

    def _wake(self) -> None:
        self._alarm = None
        if (now := self._clock.now()) >= self._next_tick:
            self._next_tick = now + TICK
            self._guarded(self.plane.tick)
            for reason, count in self.plane.dropped().items():
                self.router.context.drop(reason, count=count)
            self._read_local_members()
            for driver in self.drivers:
                self._guarded(driver.tick)
        if self.plane.pending:
            self._read_upcalls()
        self.router.advance()


def _claim_namespace() -> socket.socket:
    """An abstract socket's name is per network namespace, and goes with its process."""
    claim = socket.socket(socket.AF_UNIX)
    try:
        claim.bind("\0pimd")
    except OSError:
        claim.close()
        raise StartError("another pimd runs in this network namespace: stop it first") from None
    return claim
