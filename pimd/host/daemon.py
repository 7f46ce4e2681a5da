"""Runs the router core on an asyncio event loop.

When a socket becomes readable, a limited number of its messages is passed to the core. The core
queues its outputs: packets to send, forwarding entries and events. `serve` then carries them out.
One asyncio timer, the loop timer, wakes the daemon for all of the core's timers.

An upcall is a report from the forwarding plane about a data packet. Upcalls are processed before
PIM messages. An RP can get a packet natively and then again in a Register, and this rule makes the
core see the two copies in that order.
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
from pimd.host.event_log import EventLog
from pimd.host.kernel import Kernel, KernelChanges
from pimd.host.local_members import LocalMembers
from pimd.host.sockets import Received, Sockets
from pimd.wire.address import format_address

# Seconds between two polls of the forwarding plane, the drivers and local programs' memberships.
POLL_INTERVAL = 1.0
_MAX_IP_PACKET = 0xFFFF  # bytes


class StartError(Exception):
    """The daemon cannot start. The message tells the operator what to do."""


class Daemon:
    """Owns the sockets, the forwarding plane and the `Router`, and moves data between them."""

    def __init__(self, path: Path, config: Config, event_log: EventLog, cleanup: ExitStack) -> None:
        """Open the sockets and the forwarding plane. `cleanup` closes everything that is opened."""
        self._loop = asyncio.get_running_loop()
        self.path = path
        self.event_log = event_log
        self.started = time.monotonic()
        self._clock = Clock()
        try:
            self.sockets = Sockets()
            cleanup.callback(self.sockets.close)
            cleanup.enter_context(_lock_namespace())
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
        self._loop_timer: asyncio.TimerHandle | None = None
        self._next_poll = 0.0

    def start(self) -> None:
        """Read the kernel's links and addresses, and start to watch all sockets."""
        self.router.context.event("started", "info", forwarding=self.plane.name)
        self._apply_kernel_changes(self.kernel.read_all())
        for name in self.router.context.config.interfaces:
            if all(link.name != name for link in self.router.interfaces.links.values()):
                self.router.context.event("interface-missing", "warning", interface=name)
        self._watch(
            self.kernel.fileno(),
            lambda: self._apply_kernel_changes(self.kernel.read_notifications()),
        )
        self._watch(self.plane.fileno(), self._read_upcalls)
        self._watch(self.sockets.pim.fileno(), self._read_pim)
        self._watch(self.sockets.igmp.fileno(), lambda: self._receive(self.sockets.read_igmp()))
        self._watch(self._local_members.fileno(), self._read_local_members)
        self.serve()

    def stop(self) -> None:
        """Stop reading the sockets, stop the router, and send its last messages."""
        sockets = self.sockets.pim, self.sockets.igmp
        for watched in self.kernel, self.plane, self._local_members, *sockets:
            self._loop.remove_reader(watched.fileno())
        self.router.stop()
        self.router.context.event("stopped", "info")
        self.serve()
        if self._loop_timer:
            self._loop_timer.cancel()

    def reload(self) -> None:
        """Read the configuration file again. On InputError, the old configuration stays in use."""
        try:
            config = load_config(self.path)
            extensions = self._check_reload(config)
        except InputError as error:
            self.router.context.event("reload-refused", "warning", why=str(error))
            raise
        else:
            self.router.reconfigure(config, extensions)
            self.router.context.event("reloaded", "info")
        finally:
            self.serve()

    def serve(self) -> None:
        """Carry out the core's pending outputs, and set the loop timer for its next deadline.

        Call it after every input to the router. Consecutive changes of forwarding entries are
        applied as one batch, before the output that follows them. Events are logged last.
        """
        changes: list[io.Forward] = []
        events: list[io.Event] = []
        for output in self.router.drain():
            if isinstance(output, io.Event):
                events.append(output)
            elif isinstance(output, io.Forward):
                changes.append(output)
            else:
                if changes:
                    self._call_logging_errors(self.plane.apply, changes)
                    changes = []
                self._carry_out(output)
        if changes:
            self._call_logging_errors(self.plane.apply, changes)
        for event in events:
            self.event_log.record(event)
        self.event_log.flush()
        self._set_loop_timer()

    def _check_reload(self, config: Config) -> Sequence[Extension]:
        """Return the extensions for a reloaded configuration. Raises InputError."""
        try:
            if config.forwarding not in ("auto", self.plane.name):
                raise PlaneError(f"forwarding is {self.plane.name}, and changes only by a restart")
            choose.check(self.plane, config, plane_problem)
            return self._extensions(config)
        except PlaneError as error:
            raise InputError(str(error), str(self.path)) from None

    def _extensions(self, config: Config) -> Sequence[Extension]:
        """Return the extensions that a configuration enables. Raises InputError or PlaneError."""
        check_listed(config)
        return self._registry.extensions(
            config, lambda chosen: self.drivers.prepare(chosen, config.limits.routes)
        )

    def _watch(self, descriptor: int, read: Callable[[], None]) -> None:
        """Call `read` whenever the descriptor is readable, and then carry out the outputs."""
        self._loop.add_reader(descriptor, self._process_input, read)

    def _process_input(self, pass_inputs: Callable[[], None]) -> None:
        """Call `pass_inputs`, which gives inputs to the core, and then carry out the outputs."""
        with self._clock:  # inside this block, the core sees one constant time
            pass_inputs()
            self.serve()

    def _apply_kernel_changes(self, changes: KernelChanges) -> None:
        """Pass changes of links, addresses and routes to the core and the forwarding plane."""
        for why in changes.unreadable:
            self.router.context.drop("netlink-unreadable", why=why)
        for index in changes.replaced:
            self.router.link_removed(index)
        for index, link in changes.links.items():
            if link is None:
                self.router.link_removed(index)
                continue
            self.router.link_changed(link)
            attached = self._is_attached(index) and index not in changes.replaced
            if attached and self.router.interfaces.get(index):
                # Attach it again, because its MTU or MAC address may have changed.
                self._call_logging_errors(self._attach_plane_and_drivers, index, link.name)
        if changes.links:
            self._call_logging_errors(
                self.plane.set_local_addresses, self.router.interfaces.addresses
            )
        for prefix in changes.prefixes:
            self.router.routes_changed(prefix)

    def _read_local_members(self) -> None:
        for index in self._local_members.read():
            self._update_local_members(index)

    def _update_local_members(self, index: int) -> None:
        """Pass local programs' memberships on an attached interface to the plane and the core."""
        if self._is_attached(index):
            members = self._local_members.of(index)
            self._call_logging_errors(self.plane.set_local_groups, index, frozenset(members))
            self.router.local_members_changed(index, members)

    def _read_upcalls(self) -> None:
        for upcall in self.plane.upcalls():
            self.router.upcall(upcall)

    def _read_pim(self) -> None:
        received = self.sockets.read_pim()
        self._read_upcalls()
        # The first Hello on a new link can arrive before netlink reports that the link is up. So
        # read the netlink notifications first if a packet came from an interface that is not
        # attached.
        if any(not self._is_attached(index) for index, _ in received):
            self._apply_kernel_changes(self.kernel.read_notifications())
        self._receive(received)

    def _receive(self, received: Received) -> None:
        for interface, packet in received:
            self.router.receive(interface, packet)

    def _carry_out(self, output: io.Output) -> None:
        """Carry out one output of the core, other than an event or a forwarding entry."""
        match output:
            case io.Send():
                self._send(output)
            case io.Inject():
                self.plane.inject(output)
            case io.DriverRequest():
                self._call_logging_errors(lambda: self.drivers.get(output.driver).carry_out(output))
            case io.Attach():
                self._call_logging_errors(self._attach, output.interface, output.name)
            case io.Detach():
                self.plane.detach(output.interface)
                for driver in self.drivers:
                    self._call_logging_errors(driver.detach, output.interface)
                if self._is_attached(output.interface):
                    self._loop.remove_reader(self.sockets.hello_sockets[output.interface])
                    self.sockets.detach(output.interface)

    def _is_attached(self, index: int) -> bool:
        """Whether the daemon receives and forwards on an interface."""
        return index in self.sockets.hello_sockets

    def _attach(self, index: int, name: str) -> None:
        """Start to receive and forward on an interface."""
        hello_socket = self.sockets.attach(index, name)
        self._watch(hello_socket.fileno(), lambda: self._receive(self.sockets.read_hellos(index)))
        self._attach_plane_and_drivers(index, name)
        if self._local_members.of(index):
            # This method runs inside `serve`, so the new input to the core waits until that ends.
            self._loop.call_soon(self._process_input, lambda: self._update_local_members(index))

    def _attach_plane_and_drivers(self, index: int, name: str) -> None:
        self.plane.attach(index, name)
        for driver in self.drivers:
            driver.attach(index, name)

    def _send(self, send: io.Send) -> None:
        if registers.is_forbidden(self.plane, send, self.kernel.route, self.router.context):
            return
        link = self.router.interfaces.links.get(send.interface)
        try:
            # A message without an interface is routed and fragmented by the kernel.
            self.sockets.send(send, link.mtu if link else _MAX_IP_PACKET)
        except OSError as error:
            why = f"to {format_address(send.destination)}: {error.strerror}"
            self.router.context.drop("send-failed", link.name if link else "", why=why)

    def _call_logging_errors(self, action: Callable[..., None], *arguments: object) -> None:
        """Call `action`, and log a kernel error instead of raising it.

        A device can be deleted at any moment, and that must not stop the router.
        """
        try:
            action(*arguments)
        except (PlaneError, OSError) as error:
            self.router.context.drop("kernel-refused", why=str(error))

    def _set_loop_timer(self) -> None:
        """Set the loop timer to the core's next deadline or the next poll, whichever is earlier."""
        when = min(self.router.deadline() or self._next_poll, self._next_poll)
        if self.plane.pending:
            when = 0.0  # the plane has upcalls waiting, so wake at once
        if self._loop_timer and self._loop_timer.when() <= when:
            return  # waking too early is cheaper than moving the timer for each packet
        if self._loop_timer:
            self._loop_timer.cancel()
        self._loop_timer = self._loop.call_at(when, self._process_input, self._on_loop_timer)

    def _on_loop_timer(self) -> None:
        """Do the periodic polling if it is due, and run the core's timers."""
        self._loop_timer = None
        if (now := self._clock.now()) >= self._next_poll:
            self._next_poll = now + POLL_INTERVAL
            self._call_logging_errors(self.plane.tick)
            for reason, count in self.plane.dropped().items():
                self.router.context.drop(reason, count=count)
            self._read_local_members()
            for driver in self.drivers:
                self._call_logging_errors(driver.tick)
        if self.plane.pending:
            self._read_upcalls()
        self.router.advance()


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
