"""A simulated router: unicast forwarding, and a daemon with an `Instance` for each address family.

A daemon that is killed loses its forwarding table at once, as with ipmr. The exception is a
configuration that keeps the entries through a restart; see pimd/extensions/restart.py.
"""

from contextlib import suppress

from msgspec.structs import replace

from netns.run.backend import Forwarding
from netns.sim import path_mtu
from netns.sim.clock import Timer
from netns.sim.context import SimContext
from netns.sim.device import Device, Fifo
from netns.sim.instance import Instance
from netns.sim.node import Node
from netns.sim.plane import MemoryPlane
from netns.sim.priority_queue import PriorityQueue
from netns.sim.tcp import TcpStack
from netns.topology import plan
from pimd.config.families import families
from pimd.core import io
from pimd.core.extension import Platform
from pimd.core.router import Router as Core
from pimd.core.routers import Routers
from pimd.core.shared import Shared
from pimd.extensions import restart
from pimd.extensions.qos.requests import Shape
from pimd.extensions.tcp import Tcp
from pimd.wire import igmp, ip, mld, pim, tcp, udp
from pimd.wire.address import (
    IPV4,
    IPV6,
    Address,
    Family,
    family_of,
    is_link_local,
    is_multicast,
    is_routable_group,
)
from pimd.wire.errors import DecodeError

_PROTOCOL_OFFSET = 9  # the offset of the protocol field in an IPv4 header


class Router(Node):
    """The IP stack of a router, and its daemon."""

    def __init__(self, context: SimContext, node: plan.Node) -> None:
        super().__init__(context, node)
        self.instances: dict[Family, Instance] = {}  # empty while the daemon is stopped
        self.events: list[io.Event] = []
        self.tcp = TcpStack(self.clock, self.send, self._on_tcp_event)
        self._shapes: dict[int, dict[Family, Shape]] = {}  # the reservations, by interface
        self.shared = Shared()  # what the running daemon's instances share
        self._start_count = 0
        self._kept: dict[Family, MemoryPlane] = {}  # the planes that forward without a daemon
        self._hold_timer = Timer(self.clock, self._kept.clear)
        for device in self.devices.values():
            device.on_too_big = self.send_packet_too_big

    @property
    def core(self) -> Core | None:
        """The daemon's protocol code for IPv4, or None while the daemon is stopped."""
        return self.instances[IPV4].core if self.instances else None

    @property
    def cores(self) -> Routers:
        return Routers(instance.core for instance in self.instances.values())

    @property
    def plane(self) -> MemoryPlane:
        """The running daemon's forwarding plane for IPv4."""
        return self.instances[IPV4].plane

    def plane_for(self, group: Address) -> MemoryPlane:
        return self.instances[family_of(group)].plane

    def start(self) -> None:
        self._start_count += 1
        ipmr = self.node.config.forwarding == "ipmr"
        # The extensions are told which plane is simulated, because ipmr has limits of its own.
        self._platform = Platform("ipmr" if ipmr else "ebpf")
        if self._kept and not restart.entry_hold_time(self.node.config):
            self._kept.clear()
            why = {"why": restart.NOT_CONFIGURED}
            self.events.append(io.Event(self.clock.time, "entries-not-adopted", why, "warning"))
        for family in families(self.node.config):
            self._start_instance(family)
        self._kept.clear()
        self._hold_timer.stop()

    def stop(self, kill: bool, for_restart: bool = False) -> None:
        hold_time = restart.entry_hold_time(self.node.config) if kill or for_restart else 0.0
        for family, instance in self.instances.items():
            instance.stop(kill, keep_entries=hold_time > 0)
            if hold_time:
                self._kept[family] = instance.plane
                self._hold_timer.set(self.clock.time + hold_time)
        self.instances, self.shared = {}, Shared()
        self.tcp.close_all()

    def reconfigure(self) -> None:
        if not self.instances:
            return
        if IPV6 in self.instances and not self.node.config.ipv6:
            self.instances[IPV6].stop(kill=False)
            del self.instances[IPV6]
        for instance in self.instances.values():
            instance.reconfigure()
        if IPV6 not in self.instances and self.node.config.ipv6:
            self._start_count += 1  # so that its Hellos have a new Generation ID
            self._start_instance(IPV6)

    def serve(self) -> None:
        """Carry out what the cores have queued. Call this after giving one of them a command."""
        for instance in self.instances.values():
            instance.serve()

    def entries(self) -> list[Forwarding]:
        return [entry for instance in self.instances.values() for entry in instance.entries()]

    def name(self, interface: int) -> str:
        """Return the name of the device with this interface index."""
        return self.devices[interface].port.name

    def device_changed(self, device: Device) -> None:
        super().device_changed(device)
        for instance in self.instances.values():
            instance.device_changed(device)
        self._routes_changed()

    def routes_replaced(self) -> None:
        super().routes_replaced()
        self._routes_changed()

    def receive(self, device: Device, packet: bytes) -> None:
        key = ip.addresses(packet)
        destination = key[1]
        protocol, is_membership = _protocol(packet)
        instance = self.instances.get(family_of(destination))
        if is_routable_group(destination) and not is_membership:
            if instance:
                instance.forward(device.index, key, protocol, packet)
            elif plane := self._kept.get(family_of(destination)):
                plane.forward(device.index, key, packet)
                plane.upcalls.clear()
        elif is_multicast(destination):  # IGMP, MLD, or a link-local group such as that of PIM
            if instance and device.index in instance.plane.attached:  # the daemon uses the device
                self._deliver(device, packet)
        elif destination in self.addresses:
            self._deliver(device, packet)
        elif forwarded_packet := ip.forwarded(packet):
            self._send_unicast(forwarded_packet, destination)
        else:
            self.lost["ttl"] += 1

    def send(self, send: io.Send) -> None:
        """Send a control message of the daemon."""
        next_hop = None
        if is_multicast(send.destination):
            device = self.devices[send.interface]
        elif is_link_local(send.destination) and send.interface in self.devices:
            device, next_hop = self.devices[send.interface], send.destination
        elif send.destination in self.addresses:
            self._send_to_self(send)
            return
        elif route := self.route(send.destination):
            device, next_hop = self.devices[route.port.index], route.gateway or send.destination
        else:
            self.lost["no-route"] += 1
            return
        self._send_control(device, send, next_hop)

    def apply_reservations(self, family: Family, shape: Shape) -> None:
        """Apply one family's QoS reservations to a device.

        If no family gives the device a reservable rate, its queue is a FIFO.
        """
        device, shapes = self.devices[shape.interface], self._shapes.setdefault(shape.interface, {})
        shapes[family] = shape
        active = [each for each in shapes.values() if each.rate is not None]
        if isinstance(device.queue, PriorityQueue) != bool(active):
            device.queue = PriorityQueue(self.clock) if active else Fifo()
        if isinstance(device.queue, PriorityQueue):
            flows = tuple(flow for each in active for flow in each.flows)
            device.queue.reserve(replace(shape, flows=flows))

    def _start_instance(self, family: Family) -> None:
        purpose = "daemon" if family is IPV4 else "ipv6 daemon"
        rng = self.context.random(purpose, self.node.name, self._start_count)
        self.instances[family] = Instance(self, family, self._platform, rng)
        self.instances[family].start(self._kept.get(family))

    def _deliver(self, device: Device, fragment: bytes) -> None:
        """Reassemble a packet for this router itself, and pass it to its protocol."""
        if not (packet := self._reassembled(fragment)):
            return
        protocol, is_membership = _protocol(packet)
        instance = self.instances.get(ip.family(packet))
        if protocol == tcp.PROTOCOL:
            self.tcp.receive(packet)
        elif protocol == udp.PROTOCOL:
            if instance:
                instance.udp.receive(device.index, packet)
        elif protocol == pim.PROTOCOL or is_membership:
            if instance and self._passes_taps("receive", device, packet):
                instance.core.receive(device.index, packet)
                instance.serve()
        elif protocol == path_mtu.ICMPV6:
            with suppress(DecodeError):
                self._path_mtus.receive(ip.decode(packet))

    def send_packet_too_big(self, packet: bytes, mtu: int) -> None:
        source, _ = ip.addresses(packet)
        if ip.family(packet) is IPV6 and (route := self.route(source)):
            message = path_mtu.packet_too_big(route.port.address_in(IPV6), packet, mtu)
            self._send_unicast(message, source)

    def _on_tcp_event(self, event: Tcp) -> None:
        if instance := self.instances.get(IPV4):  # only IPv4 has protocols that use TCP
            instance.core.command(event)
            instance.serve()

    def _routes_changed(self) -> None:
        for instance in self.instances.values():
            instance.core.routes_changed()
            instance.serve()

    def _send_to_self(self, send: io.Send) -> None:
        family, packet = family_of(send.destination), self._encode_packet(send, send.destination)
        instance = self.instances.get(family)

        def arrive() -> None:
            # The daemon may have stopped or restarted since.
            if instance and instance is self.instances.get(family):
                instance.core.receive(plan.LOOPBACK_INDEX, packet)
                instance.serve()

        self.clock.at(self.clock.time, arrive)


def _protocol(packet: bytes) -> tuple[int, bool]:
    """Return a packet's IP protocol, or -1 if it is damaged, and whether it is IGMP or MLD."""
    if ip.family(packet) is IPV4:
        return packet[_PROTOCOL_OFFSET], packet[_PROTOCOL_OFFSET] == igmp.PROTOCOL
    try:
        header = ip.header(packet)
    except DecodeError:
        return -1, False
    is_icmp = header.protocol == mld.PROTOCOL and not header.offset
    return header.protocol, is_icmp and mld.is_mld(packet[header.size :])
