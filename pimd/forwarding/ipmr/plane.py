"""The `Plane` for ipmr, which keeps each forwarding entry as a Linux multicast route.

An entry that punts (hands its packets to the daemon) has the register VIF among its outgoing VIFs.
A VIF (virtual interface) is the kernel's number for an interface in multicast routes.

The kernel would queue only four packets of a flow that has no route. The plane therefore installs
one (*,*) route that hands all such packets to the daemon, whole. `misses` holds them until their
entry is set.

The kernel also decapsulates every Register onto the register VIF, the device `pimreg`. The plane
drops those packets, because the core decapsulates Registers itself.

One plane serves one table: that of an address family in a VRF. For IPv6, the kernel's part is
ip6mr, and the device is `pim6reg`.
"""

import select
import socket
from collections.abc import Sequence
from contextlib import suppress

from msgspec.structs import replace

from pimd.core.extension import Platform
from pimd.core.io import Entry, FlowCount, Forward, Inject, Overlap, Reason, Upcall
from pimd.forwarding.choose import IPMR_LAYOUT
from pimd.forwarding.held import Key
from pimd.forwarding.ipmr import adoption, devices, filters, leftovers, mroute, routes
from pimd.forwarding.ipmr.gso import GsoSegmenter
from pimd.forwarding.ipmr.injector import Injector
from pimd.forwarding.ipmr.interface_filters import (
    NO_FIREWALL,
    NO_SEGMENTATION,
    OWN_PACKETS_ROUTED,
    InterfaceFilters,
)
from pimd.forwarding.ipmr.local_members import LocalMembers
from pimd.forwarding.ipmr.low_ttl import LowTtlMonitor
from pimd.forwarding.ipmr.misses import Misses, has_unroutable_source
from pimd.forwarding.ipmr.moves import Moves
from pimd.forwarding.ipmr.mroute import MAX_VIFS, REGISTER_VIF
from pimd.forwarding.ipmr.own_packets import OwnPackets
from pimd.forwarding.ipmr.pending_warnings import PendingWarnings
from pimd.forwarding.ipmr.register_firewall import RegisterFirewall
from pimd.forwarding.ipmr.second_table import TABLE, SecondTable
from pimd.forwarding.ipmr.source_members import SourceMembers
from pimd.forwarding.ipmr.table import Table
from pimd.forwarding.ipmr.unlooped import UnloopedSenders
from pimd.forwarding.links import Device, Links
from pimd.forwarding.netlink import Netlink
from pimd.forwarding.plane import BATCH, Kept, PlaneError, Vrf
from pimd.wire import ip
from pimd.wire.address import ANY, IPV4, IPV6, Address, Family

# The number of upcalls in one batch. The daemon reads PIM messages between two batches, so a DR
# that cannot keep up with a source still gets the Join and the Register-Stop soon.
UPCALL_BATCH = 32
READ_AHEAD = 16 * BATCH  # kernel messages that are read before and after routes change

_NO_PROBE = "the firewall cannot be asked about Registers, so they are sent"
_NO_MOVES = 'the recovery scheme "complete" cannot run; load the module act_skbedit, and restart'


class IpmrPlane:
    """Forwarding by ipmr. `pimd.forwarding.plane.Plane` describes the public methods.

    The second table, the segmenter, the injector and the moves each need kernel features that may
    be missing. Such a part is then None, and the plane forwards without it. A part is also None if
    the family does not need it.
    """

    name = "ipmr"

    def __init__(
        self, family: Family = IPV4, vrf: Vrf | None = None, kept: Kept | None = None
    ) -> None:
        self._family, self._vrf = family, vrf
        self._socket = mroute.open_socket(family, vrf, kept.descriptors[0] if kept else None)
        self._kernel = Netlink()
        self._links = Links()
        self._low_ttls = LowTtlMonitor(family)
        self._members = LocalMembers(family)
        self._register = socket.if_nametoindex(self._socket.register_device)
        self._table = Table(self._socket, self._kernel)
        self._vifs = self._table.vifs
        self._second: SecondTable | None = None
        self._segmenter: GsoSegmenter | None = None
        self._injector: Injector | None = None
        self._moves: Moves | None = None
        self._register_firewall: RegisterFirewall | None = None
        self._unlooped: UnloopedSenders | None = None
        self._own_packets: OwnPackets | None = None
        self._source_members: SourceMembers | None = None
        self._warnings = PendingWarnings()
        self.pending: list[Upcall] = []
        # How many pending upcalls are older than the last change of entries. They are returned in
        # one batch. A DR thus registers the packets from before a Join(S,G), which it has not
        # forwarded natively, before it reads the Register-Stop.
        self._before_last_change = 0
        self._readable = select.epoll()
        self._readable.register(self._socket, select.EPOLLIN)
        self.adopted_interfaces: frozenset[int] | None = None
        if kept:
            adoption.adopt(self._socket, self._kernel, self._table, kept.interfaces, self._register)
            self._add_wildcard_route()
            self.adopted_interfaces = frozenset(self._vifs)
        leftovers.plane_opened(self, self._kernel, family)
        if family is IPV4:
            self._source_members = SourceMembers(self._kernel, self._table, vrf, self._readable)
        else:
            with self._warnings.on_error(OWN_PACKETS_ROUTED):
                self._own_packets = OwnPackets(self._kernel, vrf)
        if not vrf:
            with suppress(OSError):
                self._second = SecondTable(self._kernel, family)
        with self._warnings.on_error(NO_SEGMENTATION):
            self._segmenter = GsoSegmenter(self._kernel, family, vrf)
        with self._warnings.on_error(NO_FIREWALL):
            self._start_injector()
        with self._warnings.on_error(_NO_MOVES):
            self._start_moves()
        self._filters = InterfaceFilters(
            self._kernel,
            family,
            self._warnings,
            self._segmenter,
            self._injector,
            self._unlooped,
            self._own_packets,
        )
        self._misses = Misses(self._table, self._moves, self._warnings, self._forward, self._report)
        self.platform = Platform(
            self.name, overlap=bool(self._second or self._moves), deduplicate=bool(self._moves)
        )

    def fileno(self) -> int:
        return self._readable.fileno()

    def upcalls(self) -> list[Upcall]:
        if len(self.pending) < UPCALL_BATCH:
            self._read_messages(UPCALL_BATCH)
        self._misses.replay_late()
        if self._injector and len(self.pending) < 2 * UPCALL_BATCH:
            with self._warnings.on_injection_error():
                self._injector.read(UPCALL_BATCH)
        if self._moves:
            with self._warnings.on_injection_error():
                self._moves.advance()
        if self._source_members:
            self._source_members.read()
        count, self._before_last_change = max(UPCALL_BATCH, self._before_last_change), 0
        upcalls, self.pending = self.pending[:count], self.pending[count:]
        return upcalls

    def attach(self, interface: int, name: str) -> None:
        free = set(range(1, MAX_VIFS)).difference(self._vifs.values())
        if interface not in self._vifs and not free:
            raise PlaneError(
                f"{name}: ipmr forwards on at most {MAX_VIFS - 1} interfaces; "
                'restart with forwarding = "ebpf"'
            )
        try:
            self._filters.add(interface, self._links.learn(interface, name))
            if interface not in self._vifs:
                self._socket.add_vif(min(free), interface)
                self._vifs[interface] = min(free)
                self._add_wildcard_route()
        except OSError as error:
            raise PlaneError(f"{name}: the kernel will not route it ({error.strerror})") from None

    def detach(self, interface: int) -> None:
        if interface not in self._vifs:
            return
        self._filters.remove(interface)
        self._links.devices.pop(interface, None)  # an adopted interface has none
        self._members.groups.pop(interface, None)
        if self._source_members:
            self._source_members.watch(interface, frozenset())
        self._socket.remove_vif(self._vifs.pop(interface))
        if self._second:
            self._second.detach(interface)

    def set_local_addresses(self, addresses: frozenset[Address]) -> None:
        if self._injector:
            self._injector.veth.addresses = addresses
        if self._unlooped:
            self._unlooped.watch(self._vifs)
        if self._own_packets:
            with self._warnings.on_error("some IPv6 packets that this router sends are not routed"):
                self._own_packets.set_addresses(addresses, self._vifs)

    def set_local_groups(self, interface: int, groups: frozenset[Address]) -> None:
        self._members.groups[interface] = groups
        self._serve_source_members(interface)
        if self._injector and interface in self._vifs:
            name = self._links.devices[interface].name
            with self._warnings.on_error(f"{name}: what VXLAN devices flood is not routed"):
                self._injector.vxlan.watch(interface, groups)

    def apply(self, changes: Sequence[Forward]) -> None:
        # The kernel reports a miss and a punt in the same way. Only the entries at that time show
        # which it was, so waiting messages are read before the entries change.
        self._read_messages()
        if self._injector:
            self._injector.veth.flush()
        keys: dict[Key, None] = {}
        failure: Exception | None = None
        for change in changes:
            key, entry = (change.source, change.group), change.entry
            if entry and entry.iif in self._vifs and not has_unroutable_source(key):
                if key in keys and key not in self._table.entries:
                    self._table.write([key])  # remove the route, so that its counters restart
                if key not in self._table.entries:
                    self._misses.new_entries.add(key)
                self._table.entries[key] = entry
            elif key in self._table.entries:
                self._table.remove(key)
                entry = None
            else:
                continue
            try:
                self._update_overlap(key, entry)
            except (PlaneError, OSError) as error:
                failure = error
            if entry and entry.punt and key not in self._table.temporary:
                self._misses.new_entries.discard(key)
            if self._injector and self._injector.diverts(key):
                with self._warnings.on_injection_error():
                    self._injector.end(key)
            keys[key] = None
        try:
            self._table.write(keys)
            for key in keys:
                self._after_route_change(key)
        except OSError as error:
            failure = error
        self._read_messages()
        self._misses.replay_late()
        self._before_last_change = len(self.pending)
        if self._moves:
            self._moves.set_timer()
        if isinstance(failure, OSError):
            raise PlaneError(f"a multicast route was refused ({failure.strerror})")
        if failure:
            raise failure

    def inject(self, packet: Inject) -> None:
        """Forward a packet. One from a Register enters by the interface toward its source."""
        key = ip.addresses(packet.packet)
        entry = self._table.entries.get(key)
        iif = packet.iif or (
            entry.iif if entry else routes.unicast_interface(self._kernel, key[0], self._vrf)
        )
        if iif not in self._vifs:
            iif = self._register
        self._forward(
            [ip.before_forwarding(packet.packet)], iif, packet.interfaces, packet.local_only
        )
        self._misses.replay_late()

    def source_toward(self, packet: bytes, oif: int) -> Address | None:
        """Return the source that a packet would have on `oif`, or None if it is dropped.

        This implements `pimd.host.registers.Firewalled`.
        """
        source: Address | None = ip.addresses(packet)[0]
        if self._register_firewall:
            with self._warnings.on_error(_NO_PROBE):
                source = self._register_firewall.source_toward(packet, oif)
            self._misses.replay_late()
        return source

    def count(self, source: Address, group: Address) -> FlowCount | None:
        key = source, group
        count = (self._injector and self._injector.count(key)) or self._table.kernel_count(key)
        second = self._second.count(key) if self._second else None
        return self._table.corrected(key, count, second) if count else None

    def entries(self) -> dict[Key, Entry]:
        self._end_diversions()
        found = routes.read_all(self._kernel, self._family)
        second = [route for route in found if self._second and route.table == TABLE]
        overlaps = {(route.source, route.group): Overlap(route.iif, route.oifs) for route in second}
        entries = {}
        for route in found:
            key = route.source, route.group
            if route.table != self._socket.table or route.group == ANY:
                continue
            if move := self._moves and self._moves.get(key):
                entries[key] = move.entry  # its route has only one of the two interfaces
                continue
            once = key in self._table.entries and self._table.entries[key].once
            oifs, punt = route.oifs - {self._register}, self._register in route.oifs
            entries[key] = Entry(route.iif, oifs, punt, overlaps.get(key), once)
        return entries

    def dropped(self) -> dict[str, int]:
        counts = dict(self._misses.refused)
        self._misses.refused.clear()
        parts = ("no-entry-in-time", self._misses.held), ("upcall-buffer-full", self._moves)
        for reason, part in parts:
            if part and part.discarded:
                counts[reason], part.discarded = part.discarded, 0
        return counts

    def tick(self) -> None:
        """Do the periodic work, and raise PlaneError with the warnings since the last call.

        Unlike the ebpf plane, this one needs no deadline for its routes. The kernel removes the
        routes when the multicast routing socket closes.
        """
        self._misses.tick()
        self.pending += self._low_ttls.read({d.name: i for i, d in self._links.devices.items()})
        self._end_diversions()
        self._members.tick()
        for interface in self._members.groups:
            self._serve_source_members(interface)
        if self._register_firewall:
            self._register_firewall.tick()
        if self._second:
            self._second.tick()
        if self._unlooped:
            self._read_messages()
            for warning in self._unlooped.warnings(lambda key: any(self.count(*key) or ())):
                self._warnings.add(warning)
        if self._warnings.injection_failed:
            self._warnings.injection_failed = False
            self._filters.restore(self._links.devices)
        self._warnings.raise_all()

    def keep(self, hold_time: float) -> Kept:
        """Return what the next daemon needs to adopt the routes.

        `hold_time` is not used here. The routes last until the keeper process closes the socket.
        """
        return Kept(self.name, IPMR_LAYOUT, (self._socket.fileno(),), dict(self._vifs))

    def leave(self) -> None:
        """End the moves, and the diversions of `injector`. In both, the daemon forwards packets."""
        self._end_diversions()
        moving = [(key, entry) for key, entry in self._table.entries.items() if entry.old]
        self.apply([Forward(*key, replace(entry, old=None)) for key, entry in moving])

    def close(self) -> None:
        if self._second:
            self._second.close()
        leftovers.plane_closed(self, self._kernel, self._links.devices)
        veth = self._injector and self._injector.veth
        parts = self._moves, self._unlooped, veth, self._segmenter, self._register_firewall
        for optional in *parts, self._own_packets, self._source_members:
            if optional:
                optional.close()
        for part in self._readable, self._socket, self._kernel, self._links, self._low_ttls:
            part.close()
        self._members.close()

    def _start_injector(self) -> None:
        """Create the veth pair and the parts that use it. Raises OSError."""
        injector = Injector(
            self._kernel, self._table, self._vrf, self._members, self._read_messages, self._report
        )
        self._register_firewall = RegisterFirewall(self._socket, self._table, injector)
        self._injector = injector
        self._readable.register(injector.veth, select.EPOLLIN)
        self._kernel.do([filters.add_clsact(self._register)])
        injector.veth.attach(self._register, Device(self._socket.register_device, 0xFFFF, None))
        injector.veth.accept_only_injected(self._register)
        if self._vrf:  # so that a packet which is injected on the device finds the VRF's table
            devices.enslave(self._kernel, self._register, self._vrf)
            if self._family is IPV6:
                routes.accept_ipv6_multicast(self._kernel, self._register, self._vrf)
        self._unlooped = UnloopedSenders(self._kernel, injector.veth)

    def _start_moves(self) -> None:
        if self._injector:
            self._moves = Moves(
                self._kernel, self._table, self._injector, self._report, self._warnings.add
            )
            self._readable.register(self._moves, select.EPOLLIN)

    def _report(self, upcall: Upcall) -> None:
        self.pending.append(upcall)

    def _serve_source_members(self, interface: int) -> None:
        if not self._source_members:
            return
        with self._warnings.on_error(
            "local sockets that have joined a source get no forwarded packets"
        ):
            self._source_members.watch(interface, self._members.groups[interface])

    def _end_diversions(self) -> None:
        if self._injector:
            with self._warnings.on_injection_error():
                self._injector.end_all()

    def _add_wildcard_route(self) -> None:
        """Install the (*,*) route, which hands the packets of unknown flows to the daemon.

        The kernel sends a packet that arrives by an outgoing VIF of such a route to the route's
        incoming VIF, which here is the register VIF.
        """
        everywhere = frozenset([REGISTER_VIF, *self._vifs.values()])
        self._table.write_route((ANY, ANY), self._register, everywhere)

    def _read_messages(self, most: int = READ_AHEAD) -> None:
        """Read at most this many kernel messages, and sort them into upcalls and held packets."""
        for _ in range(most):
            message = self._socket.read()
            if message is None:
                self._misses.new_entries.clear()
                return
            key, interface, packet = message.flow, message.interface, message.packet
            if interface not in self._vifs:
                continue
            if message.is_damaged():
                self._misses.refused["bad-ipv6-header"] += 1
            elif message.kind == mroute.WRVIFWHOLE:
                move = self._moves and self._moves.get(key)
                if not (move and interface in (move.entry.iif, move.old.iif)):
                    self.pending.append(Upcall(Reason.WRONG_INTERFACE, *key, interface, packet))
            elif message.kind == mroute.WHOLEPKT:
                if self._unlooped and key not in self._table.entries:
                    self._unlooped.seen_by_ipmr(key)
                for each in message.as_arrived():
                    if not self._misses.keep(key, interface, each):
                        self.pending.append(Upcall(Reason.PUNT, *key, interface, each))

    def _forward(
        self, packets: list[bytes], iif: int, oifs: frozenset[int], local_only: int = 0
    ) -> None:
        """Forward packets through the injector, or directly onto the links if there is none.

        `local_only` is one of `oifs` on whose link the packets must not be sent.
        """
        if not oifs:
            return
        if self._injector and self._injector.veth.serves(iif):
            with self._warnings.on_injection_error():
                self._injector.forward(packets, iif, oifs, local_only == iif)
        else:
            for onward in filter(None, map(ip.forwarded, packets)):
                self._links.send(onward, oifs - {local_only})

    def _update_overlap(self, key: Key, entry: Entry | None) -> None:
        """Keep an entry's old incoming interface in use, by a move or by the second table.

        With the second table, the daemon has no work for each packet, but duplicates are not
        recognised. This method runs before the main route changes, so that the old interface always
        has a route.
        """
        if not (entry and entry.old and entry.old.iif in self._vifs):
            entry = None
        if self._moves:
            by_move = entry is not None and (entry.once or not self._second)
            self._moves.update(key, entry if by_move else None)
            if by_move:
                self._end_overlap(key)
                return
        if not (self._second and entry and entry.old):
            return
        current = self._second.overlap(key)
        if current and current.iif != entry.old.iif:
            self._end_overlap(key)
        old = Overlap(entry.old.iif, entry.old.oifs.intersection(self._vifs))
        if current != old:
            self._second.divert(key, old, self._vifs)

    def _after_route_change(self, key: Key) -> None:
        """After a route is written, end an overlap that is over and replay the held packets."""
        entry = self._table.entries.get(key)
        if not (entry and entry.old):
            self._end_overlap(key)
        if entry:
            self._misses.replay_held(key)

    def _end_overlap(self, key: Key) -> None:
        """Remove a flow's route from the second table, and keep what it has counted."""
        if self._second and self._second.overlap(key) and (count := self._second.end(key)):
            self._table.add_count(key, count)
