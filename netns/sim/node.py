"""The IP stack that simulated routers and hosts share: devices, routes and sending.

The only ICMP message is IPv6's Packet Too Big. There is no ARP and no Neighbor Discovery.
"""

from abc import ABC, abstractmethod
from collections import Counter

from netns.sim.context import SimContext
from netns.sim.device import Device
from netns.sim.path_mtu import PathMtus
from netns.sim.reassembly import Reassembler
from netns.sim.taps import Point
from netns.topology import plan
from netns.topology.routing import Route
from pimd.core.io import Send
from pimd.wire import ip
from pimd.wire.address import IPV4, Address, family_of


class Node(ABC):
    """The base class of `Router` and `Host`. Its attribute `node` is the same node in the plan."""

    def __init__(self, context: SimContext, node: plan.Node) -> None:
        self.context = context
        self.node = node
        self.clock = context.clock
        self.devices = {port.index: Device(self, port) for port in node.ports}
        self.addresses: set[Address] = set()
        for family in context.plan.families:
            self.addresses.update(node.all_addresses(family))
            self.addresses.update(port.neighbor_address(family) for port in node.ports)
        self.lost: Counter[str] = Counter()  # packets that the stack and its links lost, by reason
        self._ports_by_link = {port.link: port for port in node.ports}
        # The devices that were down at some time since the static routes were last installed.
        self._devices_without_routes: set[int] = set()
        self._reassembler = Reassembler()
        self._path_mtus = PathMtus(self.clock)
        self._identification = 0

    @abstractmethod
    def receive(self, device: Device, packet: bytes) -> None:
        """Handle a packet that is addressed to this device or is multicast."""

    def device_changed(self, device: Device) -> None:
        if not device.running:
            self._devices_without_routes.add(device.index)

    def routes_replaced(self) -> None:
        self._devices_without_routes = {
            index for index, device in self.devices.items() if not device.running
        }

    def route(self, address: Address) -> Route | None:
        """Look up the route to an address.

        A connected route exists whenever its device is running. A static route is removed when its
        device goes down, and returns only when new routes are installed.
        """
        link = self.context.plan.link_at(address)
        if link and (port := self._ports_by_link.get(link)) and self.devices[port.index].running:
            return Route(link.subnet_in(family_of(address)), port, None, 0)
        route = self.context.routing.lookup(self.node, address)
        return route and route.without(self._devices_without_routes)

    def _reassembled(self, packet: bytes) -> bytes | None:
        return self._reassembler.add(packet, self.clock.time)

    def _next_identification(self) -> int:
        """Return the next value of the IP header's Identification field, from 1 to 65535."""
        self._identification = self._identification % 0xFFFF + 1
        return self._identification

    def _send_unicast(self, packet: bytes, destination: Address) -> None:
        if route := self.route(destination):
            self.devices[route.port.index].send(packet, route.gateway or destination)
        else:
            self.lost["no-route"] += 1

    def _send_control(self, device: Device, send: Send, next_hop: Address | None = None) -> None:
        source = device.port.neighbor_address(family_of(send.destination))
        packet = self._encode_packet(send, source)
        if device.running and self._passes_taps("send", device, packet):
            self._send_own(device, packet, next_hop)

    def _send_own(
        self, device: Device, packet: bytes, next_hop: Address | None = None, *, df: bool = False
    ) -> None:
        """Send a packet of this node. IPv6 is fragmented only here, and only without `df`."""
        if ip.family(packet) is IPV4:
            device.send(packet, next_hop)
            return
        mtu = self._path_mtus.toward(ip.addresses(packet)[1], device.impairment.mtu)
        if df and len(packet) > mtu:
            self.lost["too-big"] += 1
            return
        for fragment in ip.fragment_at_source(packet, mtu, self._next_identification()):
            device.send(fragment, next_hop)

    def _encode_packet(self, send: Send, default_source: Address) -> bytes:
        return ip.encode(
            ip.Packet(
                send.source or default_source,
                send.destination,
                send.protocol,
                send.ttl,
                send.tos,
                send.payload,
                send.router_alert,
                self._next_identification(),
            )
        )

    def _passes_taps(self, point: Point, device: Device, packet: bytes) -> bool:
        """Show a control message to the taps, and return False if one of them drops it."""
        return self.context.taps.passes(point, device.port, packet)
