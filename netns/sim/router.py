"""A simulated router: unicast forwarding, a multicast forwarding plane, and pimd's own core.

This module does for the core what `pimd.host` does on Linux, in zero simulated time. A daemon that
is killed loses its forwarding table at once, as with ipmr.
"""

from math import inf

from netns.errors import LabError
from netns.run.backend import LINKCAST, Forwarding
from netns.sim.clock import Timer
from netns.sim.context import SimContext
from netns.sim.device import Device, Fifo
from netns.sim.node import Node
from netns.sim.plane import MemoryPlane
from netns.sim.priority_queue import PriorityQueue
from netns.sim.tcp import TcpStack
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
from pimd.extensions.tcp import Tcp
from pimd.wire import igmp, ip, pim, tcp
from pimd.wire.address import Address, Prefix, is_multicast, is_routable_group

STATIC_PREFERENCE = 1  # the preference of the lab's static routes; connected ones have 0
LOOPBACK_MTU = 65536

_PROTOCOL_OFFSET = 9  # the offset of the protocol field in an IP header


class Router(Node):
    """The IP stack of a router. `core` is the daemon's protocol code."""

    def __init__(self, context: SimContext, node: plan.Node) -> None:
        super().__init__(context, node)
        self.core: Core | None = None  # None while the daemon is stopped
        self.plane = MemoryPlane(self.clock, self.devices)
        self.linkcast: Forwarder | None = None
        self.events: list[io.Event] = []
        self._timer = Timer(self.clock, self._on_timer)
        self._tcp = TcpStack(self.clock, self._send, self._on_tcp_event)
        self._start_count = 0

    def start(self) -> None:
        self._start_count += 1
        ipmr = self.node.config.forwarding == "ipmr"
        # The extensions are told which plane is simulated, because ipmr has limits of its own.
        self._registry = Registry(Platform("ipmr" if ipmr else "ebpf"))
        self.core = core = Core(
            self.node.config,
            clock=self.clock.now,
            rng=self.context.random("daemon", self.node.name, self._start_count),
            rib=self._rib,
            meter=self.plane.count,
            extensions=self._registry.extensions(self.node.config),
        )
        link_address = io.LinkAddress(self.node.address, Prefix.of(self.node.address))
        core.link_changed(io.Link(plan.LOOPBACK_INDEX, "lo", True, LOOPBACK_MTU, (link_address,)))
        for device in self.devices.values():
            core.link_changed(_link_description(device))
        self.serve()

    def stop(self, kill: bool) -> None:
        if self.core and not kill:
            self.core.stop()
            self.serve()
        self.core = self.linkcast = None
        self._tcp.close_all()
        self.plane = MemoryPlane(self.clock, self.devices)
        self._timer.stop()

    def reconfigure(self) -> None:
        if self.core:
            self.core.reconfigure(self.node.config, self._registry.extensions(self.node.config))
            self.serve()

    def entries(self) -> list[Forwarding]:
        """Return the forwarding entries of PIM and Linkcast (see `LINKCAST` in run/backend.py)."""
        entries = [
            Forwarding(*key, self.name(row.entry.iif), tuple(map(self.name, row.oifs)), row.packets)
            for key, row in self.plane.table.items()
        ]
        if forwarder := self.linkcast:
            for key, source in forwarder.sources.items():
                encapsulated = forwarder.packets[key, True]
                entries.append(Forwarding(*key, self.name(source.iif), (LINKCAST,), encapsulated))
            for key, oifs in forwarder.members.items():
                names = tuple(map(self.name, sorted(oifs)))
                delivered = forwarder.packets[key, False]
                entries.append(Forwarding(*key, LINKCAST, names, delivered))
        return entries

    def name(self, interface: int) -> str:
        """Return the name of the device with this interface index."""
        return self.devices[interface].port.name

    def device_changed(self, device: Device) -> None:
        super().device_changed(device)
        if self.core:
            self.core.link_changed(_link_description(device))
        self._routes_changed()

    def routes_replaced(self) -> None:
        super().routes_replaced()
        self._routes_changed()

    def receive(self, device: Device, packet: bytes) -> None:
        key = ip.addresses(packet)
        destination, protocol = key[1], packet[_PROTOCOL_OFFSET]
        if is_routable_group(destination) and protocol != igmp.PROTOCOL:
            if self.linkcast and self._forward_linkcast(device, key, packet):
                return
            self.plane.forward(device.index, key, packet)
            if self.plane.upcalls:
                self.serve()
        elif is_multicast(destination):  # IGMP, or a link-local group such as that of PIM
            if device.index in self.plane.attached:  # the daemon uses this interface
                self._deliver(device, packet)
        elif destination in self.addresses:
            self._deliver(device, packet)
        elif forwarded_packet := ip.forwarded(packet):
            self._send_unicast(forwarded_packet, destination)
        else:
            self.lost["ttl"] += 1

    def serve(self) -> None:
        """Apply the core's outputs and pass it the plane's upcalls, until neither has any more."""
        core, plane = self.core, self.plane
        assert core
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
        self, device: Device, key: tuple[Address, Address], packet: bytes
    ) -> bool:
        """Pass a packet to the Linkcast forwarder, and return True if PIM must not forward it."""
        forwarder, encapsulated = self.linkcast, packet[_PROTOCOL_OFFSET] == encapsulation.PROTOCOL
        assert forwarder
        assert self.core
        if device.index not in self.plane.attached:
            return False
        copies = (
            forwarder.forward(device.index, packet)
            if encapsulated
            else forwarder.encapsulate(device.index, key, packet)
        )
        for index, copy in copies:
            self.devices[index].send(copy)
        while forwarder.dropped:
            reason, count = forwarder.dropped.popitem()
            self.core.context.drop(f"linkcast-{reason}", count=count)
        return encapsulated

    def _deliver(self, device: Device, fragment: bytes) -> None:
        """Reassemble a packet for this router itself, and pass it to TCP or to the core."""
        packet = self._reassembled(fragment)
        if packet and packet[_PROTOCOL_OFFSET] == tcp.PROTOCOL:
            self._tcp.receive(packet)
        if not (packet and self.core and packet[_PROTOCOL_OFFSET] in (pim.PROTOCOL, igmp.PROTOCOL)):
            return
        if self._passes_taps("receive", device, packet):
            self.core.receive(device.index, packet)
            self.serve()

    def _on_tcp_event(self, event: Tcp) -> None:
        if self.core:
            self.core.command(event)
            self.serve()

    def _on_timer(self) -> None:
        assert self.core
        self.core.advance()
        self.serve()

    def _routes_changed(self) -> None:
        if self.core:
            self.core.routes_changed()
            self.serve()

    def _rib(self, address: Address) -> io.Route | None:
        """Look up a unicast route for the core."""
        route = self.route(address)
        if route is None:
            return None
        hops = (io.NextHop(route.port.index, route.gateway),)
        return io.Route(hops, STATIC_PREFERENCE if route.gateway else 0, route.metric)

    def _apply_output(self, output: io.Output) -> None:
        match output:
            case io.Event():
                if self.context.options.record:
                    self.events.append(output)
            case io.Send():
                self._send(output)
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
                self._tcp.carry_out(output)
            case Shape():
                self._apply_reservations(output)
            case OpaqueLsa():
                raise LabError(
                    f"{self.node.name}: the simulator has no OSPF to carry link state; "
                    "set qos.carrier to builtin, or use a live lab"
                )
            case io.DriverRequest():
                raise LabError(
                    f"{self.node.name}: the simulator cannot run the driver {output.driver}; "
                    "use a live lab"
                )
            case io.Attach():
                self.plane.attached.add(output.interface)
            case io.Detach():
                self.plane.attached.discard(output.interface)

    def _apply_reservations(self, shape: Shape) -> None:
        """Apply QoS reservations to a device. Without a rate, it returns to a FIFO queue."""
        device = self.devices[shape.interface]
        if isinstance(device.queue, PriorityQueue) != (shape.rate is not None):
            device.queue = Fifo() if shape.rate is None else PriorityQueue(self.clock)
        if isinstance(device.queue, PriorityQueue):
            device.queue.reserve(shape)

    def _send(self, send: io.Send) -> None:
        next_hop = None
        if is_multicast(send.destination):
            device = self.devices[send.interface]
        elif send.destination in self.addresses:
            self._send_to_self(send)
            return
        elif route := self.route(send.destination):
            device, next_hop = self.devices[route.port.index], route.gateway or send.destination
        else:
            self.lost["no-route"] += 1
            return
        self._send_control(device, send, next_hop)

    def _send_to_self(self, send: io.Send) -> None:
        core, packet = self.core, self._encode_packet(send, send.destination)

        def arrive() -> None:
            if core and core is self.core:  # the daemon has not stopped or restarted since
                core.receive(plan.LOOPBACK_INDEX, packet)
                self.serve()

        self.clock.at(self.clock.time, arrive)


def _link_description(device: Device) -> io.Link:
    port = device.port
    link_address = io.LinkAddress(port.address, port.link.subnet)
    return io.Link(port.index, port.name, device.running, device.impairment.mtu, (link_address,))
