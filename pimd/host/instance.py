"""Runs one router on the event loop. It serves one address family in one VRF.

When a socket becomes readable, a limited number of its messages is passed to the core. The core
queues its outputs: packets to send, forwarding entries and events. `serve` then carries them out.
One asyncio timer, the loop timer, wakes the instance for all of the core's timers.

An upcall is a report from the forwarding plane about a data packet. Upcalls are processed before
PIM messages. An RP can get a packet natively and then again in a Register, and this rule makes the
core see the two copies in that order.
"""

from __future__ import annotations

import asyncio
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing
from copy import copy
from random import Random
from typing import TYPE_CHECKING

from msgspec.structs import replace

from pimd.config import vrfs
from pimd.config.model import Config
from pimd.core import io
from pimd.core.extension import Extension
from pimd.core.router import Router
from pimd.extensions import restart
from pimd.extensions.registry import Registry, plane_problem
from pimd.forwarding import choose
from pimd.forwarding.plane import PlaneError, Vrf
from pimd.host import registers
from pimd.host.clock import Clock
from pimd.host.drivers import Drivers
from pimd.host.keeper import Keeper
from pimd.host.kernel import KernelChanges
from pimd.host.local_members import OwnReports
from pimd.host.sockets import Received, open_sockets
from pimd.wire import ip
from pimd.wire.address import Address, format_address

if TYPE_CHECKING:
    from pimd.host.instances import Instances

POLL_INTERVAL = 1.0  # seconds between two polls of the forwarding plane and the drivers


class _Running(list["Instance"]):
    """The running instances of all families and VRFs."""


class Instance:
    """Owns one `Router` with its sockets, plane and drivers, and moves data between them."""

    def __init__(self, parent: Instances, config: Config, vrf: Vrf | None, plane: str) -> None:
        """Open the sockets and the plane. Raises OSError, PlaneError or InputError.

        `config` is the whole file, `vrf` is None for the default VRF, and `plane` is a value of
        the setting `forwarding`.
        """
        self._loop = asyncio.get_running_loop()
        self._parent = parent
        self.family, self.vrf = parent.family, vrf
        self.vrf_name = vrf.name if vrf else vrfs.DEFAULT
        config = vrfs.for_vrf(config, self.vrf_name)
        self._clock = Clock()
        self._loop_timer: asyncio.TimerHandle | None = None
        self._next_poll = 0.0
        self.running = False
        self._all_running = parent.shared.get(_Running)
        self._keeper = parent.shared.get(Keeper)
        self._hold_time = 0.0  # seconds for which the entries outlive the daemon; 0 before `start`
        # Loading a plane blocks the event loop for a while. So first poll the planes of the running
        # instances, because an eBPF plane stops forwarding if it is not polled.
        for other in self._all_running:
            other._poll_plane_and_drivers()
        with ExitStack() as opened:
            self.sockets = opened.enter_context(closing(open_sockets(self.family, vrf)))
            self._own_reports = opened.enter_context(closing(OwnReports(self.family, vrf)))
            self.plane = choose.open_plane(
                replace(config, forwarding=plane),
                plane_problem,
                self.family,
                vrf,
                self._keeper.earlier,
            )
            opened.callback(self._close_plane)
            self._to_adopt = self.plane.adopted_interfaces
            self.drivers = opened.enter_context(closing(Drivers(self)))
            self._registry = Registry(self.plane.platform, self.family)
            self.router = Router(
                config,
                clock=self._clock.now,
                rng=Random(),
                rib=self.route,
                meter=self.plane.count,
                extensions=self._extensions(self._registry, config),
                family=self.family,
                shared=parent.shared,
                wake=lambda: self._loop.call_soon(self.process_input, lambda: None),
            )
            self._cleanup = opened.pop_all()

    def start(self) -> None:
        """Start to watch the sockets. The router knows no links yet."""
        self.running = True
        self._all_running.append(self)
        self._watch(self.plane.fileno(), self._read_upcalls)
        self._watch(self.sockets.pim.fileno(), self._read_pim)
        self._watch(
            self.sockets.membership.fileno(), lambda: self._receive(self.sockets.read_membership())
        )
        self._watch(self._own_reports.fileno(), self._read_own_reports)
        self._keep(restart.entry_hold_time(self.router.context.config))
        self.serve()

    def stop(self, for_restart: bool = False) -> None:
        """Stop reading the sockets, stop the router, and send its last messages.

        With `for_restart`, and if nonstop forwarding is on for this router, its forwarding entries
        stay in the kernel and it does not tell its neighbours that it stops.
        """
        for watched in self.plane, self._own_reports, self.sockets.pim, self.sockets.membership:
            self._loop.remove_reader(watched.fileno())
        if for_restart and self._hold_time:
            for request in self.router.stop_extensions():
                self._carry_out(request)
            self._call_logging_errors(self.plane.leave)
        else:
            self._keep(0.0)
            self.router.stop()
            self.serve()
        self.running = False
        self._all_running.remove(self)
        if self._loop_timer:
            self._loop_timer.cancel()

    def close(self) -> None:
        """Close the drivers, the plane and the sockets."""
        self._cleanup.close()

    def prepare_reload(self, config: Config) -> Callable[[], None]:
        """Check a new configuration, and return the function that applies it.

        Raises InputError or PlaneError.
        """
        config = vrfs.for_vrf(config, self.vrf_name)
        choose.check(self.plane, config, plane_problem)
        registry = copy(self._registry)  # a copy, since another instance may refuse the reload
        extensions = self._extensions(registry, config)

        def apply() -> None:
            self._registry = registry
            self._keep(restart.entry_hold_time(config))
            self.process_input(lambda: self.router.reconfigure(config, extensions))

        return apply

    def process_input(self, pass_inputs: Callable[[], None]) -> None:
        """Call `pass_inputs`, which gives inputs to the core, and then carry out the outputs."""
        with self._clock:  # inside this block, the core sees one constant time
            pass_inputs()
            self.serve()

    def serve(self) -> None:
        """Carry out the core's pending outputs, and set the loop timer for its next deadline.

        Call it after every input to the router. Consecutive changes of forwarding entries are
        applied as one batch, before the output that follows them. Events are logged last.
        """
        if not self.running:
            return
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
        if events:
            self._parent.log(events, self.vrf_name)
        self._set_loop_timer()

    def route(self, address: Address) -> io.Route | None:
        """Look up the unicast route to an address. Return None if this VRF has none.

        If a VRF's table has no route, Linux goes on to the main table. A route can therefore lead
        to another VRF, and so can a route that was leaked between VRFs. Such a route is ignored.
        """
        route = self._parent.kernel.route(address, self.vrf.index if self.vrf else 0)
        if route and any(self._is_foreign(hop.interface) for hop in route.next_hops):
            return None
        return route

    def apply_kernel_changes(self, changes: KernelChanges) -> None:
        """Pass changes of this VRF's links, addresses and routes to the core and the plane."""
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
        if self._to_adopt is not None:  # after the first call, the router knows all links
            self._adopt(self._to_adopt)

    def update_local_members(self, index: int) -> None:
        """Pass local programs' memberships on an attached interface to the plane and the core."""
        if self._is_attached(index):
            members = self._parent.local_members.of(index)
            self._call_logging_errors(self.plane.set_local_groups, index, frozenset(members))
            self.router.local_members_changed(index, members)

    def _extensions(self, registry: Registry, config: Config) -> Sequence[Extension]:
        """Return the extensions that a configuration enables. Raises InputError or PlaneError."""
        return registry.extensions(
            config, lambda chosen: self.drivers.prepare(chosen, config.limits.routes)
        )

    def _adopt(self, interfaces: frozenset[int]) -> None:
        """Give the router the entries that the plane has adopted from an earlier daemon.

        `interfaces` are the earlier daemon's. Those that this router does not use are detached.
        """
        self._to_adopt = None
        self.router.command(restart.Adopted(self.plane.entries()))
        for index in interfaces:
            if not self.router.interfaces.get(index):
                self.plane.detach(index)

    def _keep(self, hold_time: float) -> None:
        """Set how long the entries outlive the daemon, and give the keeper the plane's state."""
        if (hold_time or self._hold_time) and not self.vrf:
            self._hold_time = hold_time
            kept = self.plane.keep(hold_time)
            self._keeper.keep(self.family, kept if hold_time else None, hold_time)

    def _close_plane(self) -> None:
        """Close the plane, unless its entries must outlive the daemon.

        Such entries also stay in the kernel when an exception ends the daemon.
        """
        if not self._hold_time:
            self.plane.close()

    def _watch(self, descriptor: int, read: Callable[[], None]) -> None:
        """Call `read` whenever the descriptor is readable, and then carry out the outputs."""
        self._loop.add_reader(descriptor, self.process_input, read)

    def _read_own_reports(self) -> None:
        self._own_reports.discard()
        self._parent.read_local_members(reported=True)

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
            self._parent.read_notifications()
            if not self.running:  # the notifications said that this VRF has been deleted
                return
            # Unless net.ipv4.raw_l3mdev_accept is 0, the default VRF's socket gets all VRFs' PIM.
            received = [each for each in received if not self._is_foreign(each[0])]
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
                self._keep(self._hold_time)
            case io.Detach():
                self.plane.detach(output.interface)
                self._keep(self._hold_time)
                for driver in self.drivers:
                    self._call_logging_errors(driver.detach, output.interface)
                if self._is_attached(output.interface):
                    self._loop.remove_reader(self.sockets.hello_sockets[output.interface])
                    self.sockets.detach(output.interface)

    def _is_attached(self, index: int) -> bool:
        """Whether the daemon receives and forwards on an interface."""
        return index in self.sockets.hello_sockets

    def _is_foreign(self, index: int) -> bool:
        """Whether a device belongs to another VRF."""
        return self._parent.vrf_index(index) != (self.vrf.index if self.vrf else 0)

    def _attach(self, index: int, name: str) -> None:
        """Start to receive and forward on an interface."""
        hello_socket = self.sockets.attach(index, name)
        self._watch(hello_socket.fileno(), lambda: self._receive(self.sockets.read_hellos(index)))
        self._attach_plane_and_drivers(index, name)
        if self._parent.local_members.of(index):
            # This method runs inside `serve`, so the new input to the core waits until that ends.
            self._loop.call_soon(self.process_input, lambda: self.update_local_members(index))

    def _attach_plane_and_drivers(self, index: int, name: str) -> None:
        self.plane.attach(index, name)
        for driver in self.drivers:
            driver.attach(index, name)

    def _send(self, send: io.Send) -> None:
        if registers.is_forbidden(self.plane, send, self.route, self.router.context):
            return
        if not send.interface and self._would_leave_vrf(send.destination):
            why = f"to {format_address(send.destination)}: the VRF {self.vrf_name} has no route"
            self.router.context.drop("send-failed", why=why)
            return
        link = self.router.interfaces.links.get(send.interface)
        try:
            # A message without an interface is routed and fragmented by the kernel.
            self.sockets.send(send, link.mtu if link else ip.MAX_SIZE)
        except OSError as error:
            why = f"to {format_address(send.destination)}: {error.strerror}"
            self.router.context.drop("send-failed", link.name if link else "", why=why)

    def _would_leave_vrf(self, destination: Address) -> bool:
        """Whether the kernel might send a routed message, such as a Register, to another VRF."""
        if not self._parent.config.vrfs or self.router.interfaces.owns(destination):
            return False
        return self.route(destination) is None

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
        self._loop_timer = self._loop.call_at(when, self.process_input, self._on_loop_timer)

    def _on_loop_timer(self) -> None:
        """Do the periodic polling if it is due, and run the core's timers."""
        self._loop_timer = None
        if (now := self._clock.now()) >= self._next_poll:
            self._next_poll = now + POLL_INTERVAL
            self._poll_plane_and_drivers()
        if self.plane.pending:
            self._read_upcalls()
        self.router.advance()

    def _poll_plane_and_drivers(self) -> None:
        self._call_logging_errors(self.plane.tick)
        if self._hold_time and (warning := self._keeper.check()):
            self.router.context.warn("keeper-missing", warning)
        for reason, count in self.plane.dropped().items():
            self.router.context.drop(reason, count=count)
        for driver in self.drivers:
            self._call_logging_errors(driver.tick)
