"""A simulated host, with UDP sockets that receive, streams that send, IGMP and MLD."""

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
from pimd.wire import checksum, igmp, ip, membership
from pimd.wire.address import IPV4, IPV6, Address, family_of, is_multicast
from pimd.wire.errors import DecodeError

UDP = 17
# Linux's default range of local ports, 32768 to 60999.
FIRST_EPHEMERAL_PORT, EPHEMERAL_PORTS = 32768, 28232

_UDP_HEADER = struct.Struct("!4H")
_ALL_SYSTEMS = IPV4.all_systems, IPV6.all_systems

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
        self._memberships = {
            family: HostIgmp(
                self.clock,
                context.random(family.membership_protocol.lower(), node.name),
                self._send_membership,
                lambda: self._device.impairment.mtu,
                family,
            )
            for family in context.plan.families
        }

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
            for each in self._memberships.values():
                each.report_all_groups()
        self._was_running = device.running

    def receive(self, device: Device, packet: bytes) -> None:
        destination = ip.addresses(packet)[1]
        if not (
            self._sockets.get(destination)
            or destination in _ALL_SYSTEMS
            or (destination in self.addresses and family_of(destination) is IPV6)
        ):
            return
        if (whole := self._reassembled(packet)) is None:
            return
        protocol = self._memberships.get(family_of(destination))
        with suppress(DecodeError):
            decoded = _decode(whole)
            if decoded.protocol == UDP:
                self._receive_udp(decoded)
            elif not membership.is_membership_message(decoded):
                self._path_mtus.receive(decoded)
            elif protocol and self._passes_taps("receive", device, whole):
                protocol.receive(membership.decode(decoded))

    def _receive_udp(self, packet: ip.Packet) -> None:
        source, datagram = packet.source, packet.payload
        pseudo_header = checksum.pseudo_header(source, packet.destination, UDP, len(datagram))
        if len(datagram) < _UDP_HEADER.size or not _checksum_is_valid(datagram, pseudo_header):
            self.lost["bad-checksum"] += 1
            return
        port, payload = _UDP_HEADER.unpack_from(datagram)[1], datagram[_UDP_HEADER.size :]
        for subscription in self._sockets.get(packet.destination, {}).values():
            if subscription.port == port and subscription.source in (None, source):
                self.context.arrivals.append(
                    traffic.arrival(subscription.id, source, payload, self.clock.time)
                )

    def _sockets_changed(self, group: Address) -> None:
        """Give IGMP or MLD the combined source filter of the group's sockets."""
        if is_multicast(group):
            sources = [
                subscription.source for subscription in self._sockets.get(group, {}).values()
            ]
            any_source = None in sources
            source_filter = None if any_source else frozenset(filter(None, sources))
            self._memberships[family_of(group)].set_source_filter(group, source_filter)

    def _send_membership(self, message: igmp.Message, destination: Address) -> None:
        family = family_of(destination)
        source = self._device.port.neighbor_address(family)
        payload = membership.encode(message, source, destination)
        send = Send(membership.protocol(family), destination, payload, router_alert=True)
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
                self._send_own(self._device, packet, df=stream.df)
        elif stream.destination != self.node.address:
            self._send_unicast(packet, stream.destination)

    def _udp_packet(self, stream: Stream, payload: bytes) -> bytes:
        source, length = self.node.address_for(stream.destination), _UDP_HEADER.size + len(payload)
        ports = FIRST_EPHEMERAL_PORT + stream.id % EPHEMERAL_PORTS, stream.port
        pseudo_header = checksum.pseudo_header(source, stream.destination, UDP, length)
        # While the checksum is computed, its field holds the sum of the pseudo-header.
        unfinished_header = _UDP_HEADER.pack(*ports, length, pseudo_header)
        udp_checksum = 0xFFFF - checksum.total(unfinished_header + payload)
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
