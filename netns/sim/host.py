"""A simulated host, with UDP sockets that receive, streams that send, and IGMP."""

import struct
from contextlib import suppress
from functools import lru_cache

from netns.run import traffic
from netns.run.traffic import Departure, Stream, Subscription
from netns.sim.context import SimContext
from netns.sim.device import Device
from netns.sim.igmp import HostIgmp
from netns.sim.node import Node
from netns.topology import plan
from pimd.core.io import Send
from pimd.wire import checksum, igmp, ip
from pimd.wire.address import ALL_SYSTEMS, Address, is_multicast
from pimd.wire.errors import DecodeError

UDP = 17
# Linux's default range of local ports, 32768 to 60999.
FIRST_EPHEMERAL_PORT, EPHEMERAL_PORTS = 32768, 28232

_UDP_HEADER = struct.Struct("!4H")
_PSEUDO_HEADER = struct.Struct("!IIHH")

# Many hosts get the same bytes, so they can share these results.
_decode = lru_cache(maxsize=1024)(ip.decode)
_checksum_is_valid = lru_cache(maxsize=1024)(checksum.valid)


class Host(Node):
    """The IP stack of a host. It has exactly one device."""

    def __init__(self, context: SimContext, node: plan.Node) -> None:
        super().__init__(context, node)
        (self._device,) = self.devices.values()
        self._was_running = self._device.running
        self._sockets: dict[Address, dict[int, Subscription]] = {}  # by group, then by id
        self._streams: set[int] = set()  # the IDs of those that are being sent
        self._igmp = HostIgmp(
            self.clock,
            context.random("igmp", node.name),
            self._send_igmp,
            lambda: self._device.impairment.mtu,
        )

    def join(self, subscription: Subscription) -> None:
        self._sockets.setdefault(subscription.group, {})[subscription.id] = subscription
        self._sockets_changed(subscription.group)

    def leave(self, subscription: Subscription) -> None:
        self._sockets.get(subscription.group, {}).pop(subscription.id, None)
        self._sockets_changed(subscription.group)

    def send(self, stream: Stream) -> None:
        self._streams.add(stream.id)
        self.clock.at(self.clock.time, self._send_packet, stream, self.clock.time, 0)

    def stop_stream(self, stream: Stream) -> None:
        self._streams.discard(stream.id)

    def device_changed(self, device: Device) -> None:
        super().device_changed(device)
        if device.running and not self._was_running:
            self._igmp.report_all_groups()
        self._was_running = device.running

    def receive(self, device: Device, packet: bytes) -> None:
        destination = ip.addresses(packet)[1]
        if not (self._sockets.get(destination) or destination == ALL_SYSTEMS):
            return
        if (whole := self._reassembled(packet)) is None:
            return
        with suppress(DecodeError):
            decoded = _decode(whole)
            if decoded.protocol == UDP:
                self._receive_udp(decoded)
            elif decoded.protocol == igmp.PROTOCOL and self._passes_taps("receive", device, whole):
                self._igmp.receive(igmp.decode(decoded.payload))

    def _receive_udp(self, packet: ip.Packet) -> None:
        source, datagram = packet.source, packet.payload
        pseudo_header = _PSEUDO_HEADER.pack(source, packet.destination, UDP, len(datagram))
        if len(datagram) < _UDP_HEADER.size or not _checksum_is_valid(pseudo_header + datagram):
            self.lost["bad-checksum"] += 1
            return
        port, payload = _UDP_HEADER.unpack_from(datagram)[1], datagram[_UDP_HEADER.size :]
        for subscription in self._sockets.get(packet.destination, {}).values():
            if subscription.port == port and subscription.source in (None, source):
                self.context.arrivals.append(
                    traffic.arrival(subscription.id, source, payload, self.clock.time)
                )

    def _sockets_changed(self, group: Address) -> None:
        """Give IGMP the combined source filter of the group's sockets."""
        if is_multicast(group):
            sources = [
                subscription.source for subscription in self._sockets.get(group, {}).values()
            ]
            any_source = None in sources
            source_filter = None if any_source else frozenset(filter(None, sources))
            self._igmp.set_source_filter(group, source_filter)

    def _send_igmp(self, message: igmp.Message, destination: Address) -> None:
        send = Send(igmp.PROTOCOL, destination, igmp.encode(message), router_alert=True)
        self._send_control(self._device, send)

    def _send_packet(self, stream: Stream, start: float, number: int) -> None:
        """Send one packet of a stream, and schedule the next."""
        if stream.id not in self._streams or number == stream.count:
            self._streams.discard(stream.id)
            return
        now = self.clock.time
        self.context.departures.append(Departure(stream.id, number, now))
        self.clock.at(
            start + (number + 1) / stream.pps, self._send_packet, stream, start, number + 1
        )
        packet = self._udp_packet(stream, stream.payload(number, now))
        if is_multicast(stream.destination) or stream.destination == self.node.address:
            self.receive(self._device, packet)  # IP_MULTICAST_LOOP is on by default
        if is_multicast(stream.destination):
            if stream.ttl:
                self._device.send(packet)
        elif stream.destination != self.node.address:
            self._send_unicast(packet, stream.destination)

    def _udp_packet(self, stream: Stream, payload: bytes) -> bytes:
        source, length = self.node.address, _UDP_HEADER.size + len(payload)
        ports = FIRST_EPHEMERAL_PORT + stream.id % EPHEMERAL_PORTS, stream.port
        pseudo_header = _PSEUDO_HEADER.pack(source, stream.destination, UDP, length)
        header_without_checksum = _UDP_HEADER.pack(*ports, length, 0)
        udp_checksum = 0xFFFF - checksum.total(pseudo_header + header_without_checksum + payload)
        return ip.encode(
            ip.Packet(
                source,
                stream.destination,
                UDP,
                stream.ttl,
                payload=_UDP_HEADER.pack(*ports, length, udp_checksum) + payload,
                identification=self._next_identification(),
                dont_fragment=stream.df,
            )
        )
