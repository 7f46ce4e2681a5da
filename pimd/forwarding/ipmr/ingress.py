"""A way to make packets arrive on an interface, and to take packets from the kernel's path.

Both go through a veth pair. What the daemon sends on `pimd-in`, a filter moves to the ingress of
the interface that the frame names. What filters redirect to `pimd-out`, the daemon reads.
"""

import select
import socket
import struct
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress

from pimd.forwarding.ipmr import devices, filters
from pimd.forwarding.ipmr.filters import EGRESS, FIRST, INGRESS, ROUTABLE, Place
from pimd.forwarding.ipmr.members import DELIVERED, LocalMembers
from pimd.forwarding.links import ETH_P_IP, Device, has_rp_filter
from pimd.forwarding.netlink import Netlink
from pimd.forwarding.sockopts import attach_program, widen
from pimd.wire import ip
from pimd.wire.address import Address

IN, OUT = "pimd-in", "pimd-out"
INJECTED, LOOP_ONLY = 1 << 22, 1 << 21  # in the packet mark
PATIENCE = 0.2  # seconds for the kernel to work through its backlog

SOL_PACKET, _QDISC_BYPASS, IGNORE_OUTGOING = 263, 20, 23
_MARKER = 0x88B5  # the EtherType for local experiments
_LOOPED, _LOOPED_AGAIN, _PASS, _DISCARD = FIRST[:4]  # priorities at the ingress
_WIRE_COPY, _CATCH = FIRST[0], FIRST[4]  # at the egress


class Ingress:
    def __init__(self, kernel: Netlink, members: LocalMembers) -> None:
        """Raises OSError if the kernel lacks veth, sch_ingress, cls_bpf or act_mirred."""
        self._kernel, self._members = kernel, members
        self.addresses: frozenset[Address] = frozenset()  # of this machine
        self._devices: dict[int, tuple[Device, Place]] = {}
        self._with_egress: set[int] = set()
        self._looping: set[int] = set()
        self._reserved: set[int] = set()
        self._markers = 0
        self._in, self.out = devices.add_veth(kernel, IN, OUT)
        try:
            for end in self._in, self.out:
                kernel.do([filters.add_clsact(end), Place(end, INGRESS, _DISCARD).drop([])])
            kernel.do([Place(self._in, EGRESS, FIRST[0]).add([filters.sender(0)], self._back())])
        except OSError:
            devices.remove(kernel, IN)
            raise
        self._sender = _packet_socket(IN, socket.SOCK_RAW, 0)
        self._marker = _packet_socket(IN, socket.SOCK_DGRAM, 0)
        self._marker.setsockopt(SOL_PACKET, _QDISC_BYPASS, 1)
        self._returned = _packet_socket(OUT, socket.SOCK_DGRAM, filters.ETH_P_ALL)
        self._returned.setsockopt(SOL_PACKET, IGNORE_OUTGOING, 1)
        self._taken = _packet_socket(OUT, socket.SOCK_DGRAM, filters.ETH_P_ALL)
        attach_program(self._taken, filters.program(ROUTABLE))
        self._looper = socket.socket(socket.AF_INET, socket.SOCK_RAW, socket.IPPROTO_RAW)
        self._looper.setblocking(False)
        widen(self._looper)

    def fileno(self) -> int:
        """Readable when `taken` has something."""
        return self._taken.fileno()

    def attach(self, interface: int, device: Device) -> None:
        if interface in self._devices:
            place = self._devices[interface][1]
        else:
            used = {place.priority for _, place in self._devices.values()}
            place = Place(self._in, EGRESS, min(set(FIRST[1:]) - used))
        self._kernel.do(
            [
                place.add([filters.sender(interface)], filters.to_ingress(interface)),
                Place(interface, INGRESS, _PASS).add([filters.marked(INJECTED), *ROUTABLE]),
            ]
        )
        self._devices[interface] = device, place

    def reserve(self, interface: int) -> None:
        """Drop all that arrives on an attached interface, but for what the daemon sends."""
        self._kernel.do([Place(interface, INGRESS, _DISCARD).drop([])])
        self._reserved.add(interface)
        devices.set_largest_mtu(self._kernel, interface)

    def detach(self, interface: int) -> None:
        self._with_egress.discard(interface)
        self._looping.discard(interface)
        if interface in self._devices:
            self._kernel.do([self._devices.pop(interface)[1].remove()])

    def serves(self, interface: int) -> bool:
        return interface in self._devices

    def send(
        self, packets: Sequence[bytes], iif: int, hidden: Iterable[int] = (), u_turn: bool = False
    ) -> list[bytes]:
        """Make packets of one flow arrive on `iif`, and wait until the kernel has routed them.

        Sockets that have joined on a `hidden` interface get no copy. `u_turn` says that the route
        also leads out of `iif`. If a socket has joined there, the kernel loops the outgoing packet
        back and would route it again until its TTL ran out, so that copy is dropped.
        Returns the packets that `catching` has caught.
        """
        source, group = ip.addresses(packets[0])
        hidden = {each for each in hidden if self._members.has(each, group)}
        looped = [filters.LOOPED, filters.marked(INJECTED), filters.group(group)]
        mark, requests = INJECTED, {}
        if hidden:
            self._members.block()
            mark |= DELIVERED
            for interface in self._devices.keys() - hidden:
                if self._members.has(interface, group):
                    place = Place(interface, INGRESS, _LOOPED_AGAIN)
                    requests[place] = place.add(looped, filters.unmark(DELIVERED))
        if u_turn:
            place = Place(iif, INGRESS, _LOOPED_AGAIN)
            requests[place] = place.drop(looped)
        # pimreg has no address and no route, so with rp_filter on it refuses every source.
        refused = iif in self._reserved and has_rp_filter(self._devices[iif][0].name)
        with self._filtering(requests):
            if refused or source in self.addresses:
                self._loop(packets, iif, mark)
            else:
                self._redirect(packets, iif, mark)
            # A forwarded copy can enter the backlog again, behind the first marker.
            return self.settle() + self.settle()

    @contextmanager
    def catching(self, packet: bytes, oif: int) -> Iterator[None]:
        """Take a packet back just before it leaves an interface, whatever its source is by then."""
        self.prepare_egress(oif)
        place = Place(oif, EGRESS, _CATCH)
        tests = [*ROUTABLE, filters.group(ip.addresses(packet)[1]), filters.same_datagram(packet)]
        first = [filters.unloop()] if ip.addresses(packet)[0] in self.addresses else []
        with self._filtering({place: place.add(tests, *first, self._back())}):
            yield

    def prepare_egress(self, interface: int) -> None:
        if interface not in self._with_egress:
            tests = [filters.marked(INJECTED | LOOP_ONLY), filters.LOOPED.negated(), *ROUTABLE]
            self._kernel.do([filters.add_clsact(interface)])
            self._kernel.do([Place(interface, EGRESS, _WIRE_COPY).drop(tests, silently=True)])
            self._with_egress.add(interface)

    def taken(self, most: int) -> list[bytes]:
        """The packets that filters have sent to the egress of `out`."""
        packets = []
        with suppress(OSError):
            for _ in range(most):
                packet, (_, _, kind, _, _) = self._taken.recvfrom(devices.MTU)
                if kind == socket.PACKET_OUTGOING and len(packet) >= ip.HEADER_SIZE:
                    packets.append(packet[: max(ip.HEADER_SIZE, int.from_bytes(packet[2:4]))])
        return packets

    def settle(self) -> list[bytes]:
        """Wait for the kernel's backlog, by sending a marker through it."""
        self._markers += 1
        marker = self._markers.to_bytes(8)
        caught: list[bytes] = []
        self._marker.sendto(marker, (IN, _MARKER, 0, 0, bytes(6)))
        while True:
            try:
                packet, (_, protocol, *_) = self._returned.recvfrom(devices.MTU)
            except BlockingIOError:
                waiting = select.poll()
                waiting.register(self._returned, select.POLLIN)
                if waiting.poll(PATIENCE * 1000):
                    continue
                return caught
            if packet == marker:
                return caught
            if protocol == ETH_P_IP:
                caught.append(packet)

    def close(self) -> None:
        for each in self._sender, self._marker, self._returned, self._taken, self._looper:
            each.close()
        devices.remove(self._kernel, IN)

    def _back(self) -> bytes:
        return filters.to_ingress(self.out)

    def _redirect(self, packets: Sequence[bytes], iif: int, mark: int) -> None:
        """The frames go to the interface's own address, so that no macvlan on it takes a copy."""
        header = struct.pack("!6sHIH", self._devices[iif][0].mac or b"", 0x0200, iif, ETH_P_IP)
        self._sender.setsockopt(socket.SOL_SOCKET, socket.SO_MARK, mark)
        for packet in packets:
            self._sender.sendto(header + packet, (IN, ETH_P_IP))

    def _loop(self, packets: Sequence[bytes], iif: int, mark: int) -> None:
        """The kernel accepts its own addresses only in the looped copy of a packet being sent."""
        self.prepare_egress(iif)
        if iif not in self._looping:
            # A tunnel's outer packet would inherit the bit, and be taken for a copy on the wire.
            tests = [filters.marked(INJECTED | LOOP_ONLY), *ROUTABLE]
            self._kernel.do([Place(iif, INGRESS, _LOOPED).add(tests, filters.unmark(LOOP_ONLY))])
            self._looping.add(iif)
        self._looper.setsockopt(socket.SOL_SOCKET, socket.SO_MARK, mark | LOOP_ONLY)
        self._looper.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, struct.pack("8xi", iif))
        for packet in packets:
            for piece in ip.fragment(packet, self._devices[iif][0].mtu):
                with suppress(PermissionError):  # the output chain has dropped it
                    self._looper.sendto(piece, (socket.inet_ntoa(piece[16:20]), 0))

    @contextmanager
    def _filtering(self, requests: dict[Place, bytes]) -> Iterator[None]:
        try:
            self._kernel.do(list(requests.values()))
            yield
        finally:
            self._kernel.do([place.remove() for place in requests])


def _packet_socket(device: str, kind: int, protocol: int) -> socket.socket:
    made = socket.socket(socket.AF_PACKET, kind, 0)
    made.setblocking(False)
    widen(made)
    made.bind((device, protocol))
    return made
