"""The part of a simulated daemon that serves one address family: a core and its forwarding table.

This module does for the core what `pimd.host` does on Linux, in zero simulated time.
"""

from __future__ import annotations

from math import inf
from random import Random
from typing import TYPE_CHECKING

from netns.errors import LabError
from netns.run.backend import LINKCAST, Forwarding
from netns.sim.clock import Timer
from netns.sim.device import Device
from netns.sim.plane import MemoryPlane
from netns.sim.udp import UdpStack
from netns.topology import plan
from pimd.core import io
from pimd.core.extension import Platform
from pimd.core.router import Router as Core
from pimd.extensions.linkcast import encapsulation
from pimd.extensions.linkcast.forwarder import Forwarder
from pimd.extensions.linkcast.requests import Decapsulate, Encapsulate, VirtualLinks
from pimd.extensions.linkstate.requests import OpaqueLsa
from pimd.extensions.qos.requests import Shape
from pimd.extensions.registry import Registry
from pimd.extensions.restart import Adopted
from pimd.extensions.tcp import Tcp
from pimd.extensions.udp import UdpRequest
from pimd.wire.address import IPV6, Address, Family, Prefix

if TYPE_CHECKING:
    from netns.sim.router import Router

STATIC_PREFERENCE = 1  # the preference of the lab's static routes; connected ones have 0
LOOPBACK_MTU = 65536


class Instance:
    """One running core, with the tables that it programs. Call `start` after creating it."""

    def __init__(self, router: Router, family: Family, platform: Platform, rng: Random) -> None:
        self._router = router
        self._family = family
        self._registry = Registry(platform, family)
        self._timer = Timer(router.clock, self._on_timer)
        self.plane = MemoryPlane(router.clock, router.devices)
        self.linkcast: Forwarder | None = None
        self.udp = UdpStack(router, family, self._on_udp_report)
        self.core = Core(
            router.node.config,
            clock=router.clock.now,
            rng=rng,
            rib=self._rib,
            meter=self.plane.count,
            extensions=self._registry.extensions(router.node.config),
            family=family,
            shared=router.shared,
            wake=lambda: self._timer.set(router.clock.time),
        )

    def start(self, earlier: MemoryPlane | None = None) -> None:
        """Describe the devices to the core. If `earlier` is given, the core adopts its entries.

        `earlier` is the plane that the previous daemon left running (nonstop forwarding).
        """
        addresses = self._router.node.loopback_addresses(self._family)
        loopback = tuple(io.LinkAddress(address, Prefix.of(address)) for address in addresses)
        self.core.link_changed(io.Link(plan.LOOPBACK_INDEX, "lo", True, LOOPBACK_MTU, loopback))
        for device in self._router.devices.values():
            self.device_changed(device)
        if earlier:
            self.plane.table = earlier.table
            self.core.command(Adopted({key: row.entry for key, row in earlier.table.items()}))
        self.serve()

    def stop(self, kill: bool, keep_entries: bool = False) -> None:
        if keep_entries and not kill:
            for request in self.core.stop_extensions():
                self._apply_output(request)
        elif not kill:
            self.core.stop()
            self.serve()
        self._timer.stop()
        self.udp.close()

    def reconfigure(self) -> None:
        config = self._router.node.config
        self.core.reconfigure(config, self._registry.extensions(config))
        self.serve()

    def device_changed(self, device: Device) -> None:
        """Describe a device to the core. The caller must then call `serve`."""
        port, family = device.port, self._family
        addresses = [io.LinkAddress(port.address_in(family), port.link.subnet_in(family))]
        if family is IPV6:
            link_local = port.neighbor_address(family)
            addresses.insert(0, io.LinkAddress(link_local, Prefix.of(link_local, 64)))
        mtu = device.impairment.mtu
        self.core.link_changed(io.Link(port.index, port.name, device.running, mtu, (*addresses,)))

    def entries(self) -> list[Forwarding]:
        """Return the forwarding entries of PIM and Linkcast (see `LINKCAST` in run/backend.py)."""
        name = self._router.name
        entries = [
            Forwarding(*key, name(row.entry.iif), tuple(map(name, row.oifs)), row.packets)
            for key, row in self.plane.table.items()
        ]
        if forwarder := self.linkcast:
            for key, source in forwarder.sources.items():
                encapsulated = forwarder.packets[key, True]
                entries.append(Forwarding(*key, name(source.iif), (LINKCAST,), encapsulated))
            for key, oifs in forwarder.members.items():
                delivered = forwarder.packets[key, False]
                entries.append(Forwarding(*key, LINKCAST, (*map(name, sorted(oifs)),), delivered))
        return entries

    def forward(
        self, interface: int, key: tuple[Address, Address], protocol: int, packet: bytes
    ) -> None:
        """Forward a data packet. `key` is its source and its group."""
        if self.linkcast and interface in self.plane.attached:
            encapsulated = protocol == encapsulation.PROTOCOL
            self._forward_linkcast(self.linkcast, interface, key, packet, encapsulated)
            if encapsulated:
                return
        self.plane.forward(interface, key, packet)
        if self.plane.upcalls:
            self.serve()

    def serve(self) -> None:
        """Apply the core's outputs and pass it the plane's upcalls, until neither has any more."""
        core, plane = self.core, self.plane
        while True:
            upcalls, plane.upcalls = plane.upcalls, []
            for upcall in upcalls:
                core.upcall(upcall)
            for output in core.drain():
                self._apply_output(output)
            if not plane.upcalls:
                break
        deadline = core.deadline()
        self._timer.set(inf if deadline is None else deadline)

    def _forward_linkcast(
        self,
        forwarder: Forwarder,
        interface: int,
        key: tuple[Address, Address],
        packet: bytes,
        encapsulated: bool,
    ) -> None:
        copies = (
            forwarder.forward(interface, packet)
            if encapsulated
            else forwarder.encapsulate(interface, key, packet)
        )
        for index, copy in copies:
            self._router.devices[index].send(copy)
        while forwarder.too_big:
            self._router.send_packet_too_big(*forwarder.too_big.pop())
        while forwarder.dropped:
            reason, count = forwarder.dropped.popitem()
            self.core.context.drop(f"linkcast-{reason}", count=count)

    def _on_timer(self) -> None:
        self.core.advance()
        self.serve()

    def _on_udp_report(self, report: UdpRequest) -> None:
        self.core.command(report)
        self.serve()

    def _rib(self, address: Address) -> io.Route | None:
        """Look up a unicast route for the core."""
        route = self._router.route(address)
        if route is None:
            return None
        hops = tuple(io.NextHop(port.index, gateway) for port, gateway in route.next_hops)
        return io.Route(hops, STATIC_PREFERENCE if route.gateway else 0, route.metric)

    def _apply_output(self, output: io.Output) -> None:
        router = self._router
        match output:
            case io.Event():
                if router.context.options.record:
                    router.events.append(output)
            case io.Send():
                router.send(output)
            case io.Forward():
                self.plane.apply(output)
            case io.Inject():
                self.plane.inject(output)
            case VirtualLinks(None):  # Linkcast was turned off
                self.linkcast = None
            case VirtualLinks() | Encapsulate() | Decapsulate():
                self.linkcast = self.linkcast or Forwarder()
                self.linkcast.apply(output)
            case Tcp():
                router.tcp.carry_out(output)
            case UdpRequest():
                self.udp.carry_out(output)
            case Shape():
                router.apply_reservations(self._family, output)
            case OpaqueLsa():
                raise LabError(
                    f"{router.node.name}: the simulator has no OSPF to carry link state; "
                    "set qos.carrier to builtin, or use a live lab"
                )
            case io.DriverRequest():
                raise LabError(
                    f"{router.node.name}: the simulator cannot run the driver {output.driver}; "
                    "use a live lab"
                )
            case io.Attach():
                self.plane.attached.add(output.interface)
            case io.Detach():
                self.plane.attached.discard(output.interface)
