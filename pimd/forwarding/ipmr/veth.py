"""The veth pair through which the daemon injects packets and receives redirected ones.

To inject a packet, the daemon sends a frame on `pimd-in` whose Ethernet source address ends in an
interface index. A filter redirects the frame to that interface's ingress, and the kernel handles it
as if it had arrived there. In the other direction, filters redirect packets to `pimd-out`, where
the daemon reads them.

Injected packets have the bit INJECTED in their mark. LOOP_ONLY marks those that are sent only for
the sake of their looped-back copy; a filter drops the original before it reaches the link.

Each plane has its own pair. `devices.name_for` gives the names for IPv6 and for VRFs.
"""

import select
import socket
import struct
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress

from pimd.forwarding.ipmr import conditions, devices, filters
from pimd.forwarding.ipmr.filters import EGRESS, FIRST, INGRESS, Position
from pimd.forwarding.ipmr.local_members import DELIVERED, LocalMembers
from pimd.forwarding.ipmr.own_packets import ROUTED
from pimd.forwarding.links import ETHERTYPES, Device, has_rp_filter
from pimd.forwarding.netlink import Netlink
from pimd.forwarding.plane import Vrf
from pimd.forwarding.sockopts import attach_program, widen
from pimd.wire import ip
from pimd.wire.address import IPV4, IPV6, Address, Family, is_routable_group

INJECTED, LOOP_ONLY = 1 << 22, 1 << 21  # bits of the packet mark
STREAM_BITS = 3 << 24  # in the mark of the packets that filters pass to `moves`
# `wait_for_backlog` sends a marker frame through the kernel's queue of received packets, the
# backlog queue. A full queue drops the frame, so it is sent again after this many seconds.
MARKER_INTERVAL = 0.2
MARKER_ATTEMPTS = 10
# After this many injected packets, the daemon waits for the kernel. The backlog queue holds
# 1000 by default (net.core.netdev_max_backlog), and each forwarded copy can enter it too.
MAX_BURST = 64

SOL_PACKET, _QDISC_BYPASS, IGNORE_OUTGOING = 263, 20, 23
_MARKER = 0x88B5  # the EtherType for local experiments
_LOOPED, _LOOPED_AGAIN, _PASS, _DISCARD = FIRST[:4]  # priorities of ingress filters
_WIRE_COPY, _INTERCEPT = FIRST[0], FIRST[4]  # priorities of egress filters


class VethPair:
    """The veth pair, its filters and its sockets."""

    def __init__(
        self, kernel: Netlink, members: LocalMembers, family: Family, vrf: Vrf | None
    ) -> None:
        """Raises OSError if the kernel lacks veth, sch_ingress, cls_bpf or act_mirred."""
        self._kernel, self._members, self.family = kernel, members, family
        self.in_name, self._out_name = (devices.name_for(end, family, vrf) for end in ("in", "out"))
        self._routable, self._ethertype = conditions.routable(family), ETHERTYPES[family]
        self.addresses: frozenset[Address] = frozenset()  # of this machine
        self._devices: dict[int, tuple[Device, Position]] = {}
        self._with_egress: set[int] = set()
        self._looping: set[int] = set()
        self._injection_only: set[int] = set()
        self._markers = 0
        self._unconfirmed = 0  # injected packets that may still be in the backlog queue
        self._sender_mark = 0
        self._in, self.out = devices.add_veth(kernel, self.in_name, self._out_name)
        try:
            for end in self._in, self.out:
                kernel.do(
                    [filters.add_clsact(end), self._position(end, INGRESS, _DISCARD).drop([])]
                )
            kernel.do(
                [
                    self._position(self._in, EGRESS, FIRST[0]).add(
                        [conditions.sender(0)], self._return_action()
                    )
                ]
            )
        except OSError:
            devices.remove(kernel, self.in_name)
            raise
        self._sender = _packet_socket(self.in_name, socket.SOCK_RAW, 0)
        self._marker = _packet_socket(self.in_name, socket.SOCK_DGRAM, 0)
        self._marker.setsockopt(SOL_PACKET, _QDISC_BYPASS, 1)
        self._intercepted = _packet_socket(self._out_name, socket.SOCK_DGRAM, filters.ETH_P_ALL)
        self._intercepted.setsockopt(SOL_PACKET, IGNORE_OUTGOING, 1)
        self._redirected = self.redirected_with(conditions.mark_is(0, STREAM_BITS))
        self._loop_socket = socket.socket(socket.AF_INET, socket.SOCK_RAW, socket.IPPROTO_RAW)
        self._loop_socket.setblocking(False)
        widen(self._loop_socket)

    def fileno(self) -> int:
        """Return a descriptor that is readable when `read_redirected` has packets."""
        return self._redirected.fileno()

    def attach(self, interface: int, device: Device) -> None:
        """Add the filters that let packets be injected on an interface."""
        if interface in self._devices:
            position = self._devices[interface][1]
        else:
            used = {position.priority for _, position in self._devices.values()}
            position = self._position(self._in, EGRESS, min(set(FIRST[1:]) - used))
        self._kernel.do(
            [
                position.add([conditions.sender(interface)], filters.to_ingress(interface)),
                self._position(interface, INGRESS, _PASS).add(
                    [conditions.marked(INJECTED), *self._routable]
                ),
            ]
        )
        self._devices[interface] = device, position

    def accept_only_injected(self, interface: int) -> None:
        """Drop every packet that arrives on an attached interface, except injected ones."""
        self._kernel.do([self._position(interface, INGRESS, _DISCARD).drop([])])
        self._injection_only.add(interface)
        devices.set_largest_mtu(self._kernel, interface)

    def detach(self, interface: int) -> None:
        self._with_egress.discard(interface)
        self._looping.discard(interface)
        if interface in self._devices:
            self._kernel.do([self._devices.pop(interface)[1].remove()])

    def serves(self, interface: int) -> bool:
        """Whether packets can be injected on this interface."""
        return interface in self._devices

    def send(
        self,
        packets: Sequence[bytes],
        iif: int,
        hidden: Iterable[int] = (),
        u_turn: bool = False,
        wait: bool = True,
    ) -> list[bytes]:
        """Make packets of one flow arrive on `iif`, and wait until the kernel has routed them.

        Local sockets that have joined on an interface in `hidden` get no copy. `u_turn` says that
        the route also leads out of `iif`. If a socket has joined there, the kernel loops the
        outgoing packet back, and would route it again until its TTL ran out. A filter therefore
        drops the looped copy.
        Without `wait`, the caller must call `flush` before it changes the route.
        Returns the packets that `intercepting` has taken.
        """
        source, group = ip.addresses(packets[0])
        hidden = {each for each in hidden if self._members.has(each, group)}
        looped = [conditions.LOOPED, conditions.marked(INJECTED), conditions.group(group)]
        mark, requests = INJECTED if self.family is IPV4 else INJECTED | ROUTED, {}
        if hidden:
            self._members.block()
            mark |= DELIVERED
            for interface in self._devices.keys() - hidden:
                if self._members.has(interface, group):
                    position = self._position(interface, INGRESS, _LOOPED_AGAIN)
                    requests[position] = position.add(looped, filters.unmark(DELIVERED))
        if u_turn:
            position = self._position(iif, INGRESS, _LOOPED_AGAIN)
            requests[position] = position.drop(looped)
        inject = self._loop if self._refuses(iif, source) else self._redirect
        intercepted = []
        with self._temporary_filters(requests):
            for start in range(0, len(packets), MAX_BURST):
                if self._unconfirmed >= MAX_BURST:
                    intercepted += self.flush()
                burst = packets[start : start + MAX_BURST]
                self._unconfirmed += len(burst)
                inject(burst, iif, mark)
            return intercepted + (self.flush() if wait or requests else [])

    def flush(self) -> list[bytes]:
        """Wait until the kernel has routed all injected packets, and return intercepted ones."""
        if not self._unconfirmed:
            return []
        self._unconfirmed = 0
        # A forwarded copy can enter the backlog queue again, behind the first marker.
        return self.wait_for_backlog() + self.wait_for_backlog()

    @contextmanager
    def intercepting(self, packet: bytes, oif: int) -> Iterator[None]:
        """Intercept a packet just before it leaves `oif`, even if NAT has changed its source."""
        self.prepare_egress(oif)
        position = self._position(oif, EGRESS, _INTERCEPT)
        probe = [
            *self._routable,
            conditions.group(ip.addresses(packet)[1]),
            conditions.same_datagram(packet),
        ]
        first = [filters.unloop()] if ip.addresses(packet)[0] in self.addresses else []
        with self._temporary_filters(
            {position: position.add(probe, *first, self._return_action())}
        ):
            yield

    def prepare_egress(self, interface: int) -> None:
        """Add the filter that keeps LOOP_ONLY packets off the link.

        Raises OSError if the device has no egress hook.
        """
        if interface not in self._with_egress:
            original = [
                conditions.marked(INJECTED | LOOP_ONLY),
                conditions.LOOPED.negated(),
                *self._routable,
            ]
            self._kernel.do([filters.add_clsact(interface)])
            self._kernel.do(
                [self._position(interface, EGRESS, _WIRE_COPY).drop(original, silently=True)]
            )
            self._with_egress.add(interface)

    def read_redirected(self, most: int) -> list[bytes]:
        """Return the packets that filters have redirected to the egress of `pimd-out`."""
        return read_outgoing(self._redirected, most)

    def redirected_with(self, condition: conditions.Condition) -> socket.socket:
        """Open a socket for the packets at the egress of `pimd-out` that meet a condition."""
        made = _packet_socket(self._out_name, socket.SOCK_DGRAM, filters.ETH_P_ALL)
        attach_program(made, conditions.program([condition, *self._routable]))
        return made

    def wait_for_backlog(self) -> list[bytes]:
        """Wait until the kernel has processed its backlog queue, and return intercepted packets.

        A marker frame is sent through the queue. When it comes back, all earlier packets are done.
        """
        self._markers += 1
        marker = self._markers.to_bytes(8)
        intercepted: list[bytes] = []
        for _ in range(MARKER_ATTEMPTS):
            self._marker.sendto(marker, (self.in_name, _MARKER, 0, 0, bytes(6)))
            for packet, protocol in self._returned_frames():
                if packet == marker:
                    return intercepted
                # The kernel's own MLD Reports also cross the pair.
                if protocol == self._ethertype and is_routable_group(ip.addresses(packet)[1]):
                    intercepted.append(packet)
        return intercepted

    def close(self) -> None:
        for each in (
            self._sender,
            self._marker,
            self._intercepted,
            self._redirected,
            self._loop_socket,
        ):
            each.close()
        devices.remove(self._kernel, self.in_name)

    def _position(self, interface: int, hook: int, priority: int) -> Position:
        return Position(interface, hook, priority, self.family)

    def _returned_frames(self) -> Iterator[tuple[bytes, int]]:
        """Yield the payload and EtherType of frames, until none comes for MARKER_INTERVAL."""
        while True:
            try:
                packet, (_, protocol, *_) = self._intercepted.recvfrom(devices.MTU)
            except BlockingIOError:
                waiting = select.poll()
                waiting.register(self._intercepted, select.POLLIN)
                if not waiting.poll(MARKER_INTERVAL * 1000):
                    return
            else:
                yield packet, protocol

    def _return_action(self) -> bytes:
        """Return the action that hands a packet to `wait_for_backlog`."""
        return filters.to_ingress(self.out)

    def _refuses(self, iif: int, source: Address) -> bool:
        """Whether the kernel would refuse a packet that arrives on `iif` with this source."""
        if self.family is IPV6:
            return False
        # pimreg has no address and no route, so with rp_filter on it refuses every source.
        no_route = iif in self._injection_only and has_rp_filter(self._devices[iif][0].name)
        return no_route or source in self.addresses

    def _redirect(self, packets: Sequence[bytes], iif: int, mark: int) -> None:
        """Inject packets through the veth pair.

        The frames are addressed to the interface itself, so that no macvlan device on it takes a
        copy.
        """
        header = struct.pack(
            "!6sHIH", self._devices[iif][0].mac or b"", 0x0200, iif, self._ethertype
        )
        if mark != self._sender_mark:
            self._sender.setsockopt(socket.SOL_SOCKET, socket.SO_MARK, mark)
            self._sender_mark = mark
        for packet in packets:
            self._sender.sendto(header + packet, (self.in_name, self._ethertype))

    def _loop(self, packets: Sequence[bytes], iif: int, mark: int) -> None:
        """Inject IPv4 packets by sending them on `iif`, so that the kernel loops a copy back.

        The kernel does not validate the source of such a copy. It would refuse an arriving packet
        whose source is one of its own addresses, or fails rp_filter.
        """
        self.prepare_egress(iif)
        if iif not in self._looping:
            # Clear LOOP_ONLY in the looped copy. A tunnel's outer packet would inherit it, and the
            # egress filter would then drop that packet.
            copy = [conditions.marked(INJECTED | LOOP_ONLY), *self._routable]
            self._kernel.do(
                [self._position(iif, INGRESS, _LOOPED).add(copy, filters.unmark(LOOP_ONLY))]
            )
            self._looping.add(iif)
        self._loop_socket.setsockopt(socket.SOL_SOCKET, socket.SO_MARK, mark | LOOP_ONLY)
        self._loop_socket.setsockopt(
            socket.IPPROTO_IP, socket.IP_MULTICAST_IF, struct.pack("8xi", iif)
        )
        for packet in packets:
            for piece in ip.fragment(packet, self._devices[iif][0].mtu):
                with suppress(PermissionError):  # the output chain has dropped it
                    self._loop_socket.sendto(piece, (socket.inet_ntoa(piece[16:20]), 0))

    @contextmanager
    def _temporary_filters(self, requests: dict[Position, bytes]) -> Iterator[None]:
        """Keep these filters in place for the duration of a block."""
        try:
            self._kernel.do(list(requests.values()))
            yield
        finally:
            self._kernel.do([position.remove() for position in requests])


def read_outgoing(source: socket.socket, most: int) -> list[bytes]:
    """Return the IP packets that wait in a socket from `redirected_with`, without padding."""
    packets = []
    with suppress(OSError):
        for _ in range(most):
            packet, (_, _, kind, _, _) = source.recvfrom(devices.MTU)
            if kind == socket.PACKET_OUTGOING and len(packet) >= ip.HEADER_SIZE:
                packets.append(packet[: _length(packet)])
    return packets


def _length(packet: bytes) -> int:
    """Return the length that an IP header states."""
    if ip.is_ipv6(packet):
        return IPV6.header_size + int.from_bytes(packet[4:6])
    return max(ip.HEADER_SIZE, int.from_bytes(packet[2:4]))


def _packet_socket(device: str, kind: int, protocol: int) -> socket.socket:
    made = socket.socket(socket.AF_PACKET, kind, 0)
    made.setblocking(False)
    widen(made)
    made.bind((device, protocol))
    return made
