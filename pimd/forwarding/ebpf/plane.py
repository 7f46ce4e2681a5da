"""The `Plane` for eBPF, which is the daemon's side of forward.c.

A tc filter stays when its process dies. The program therefore forwards only until a deadline (its
lease), which each `tick` extends. A new plane first removes the filters that an earlier one has
left, unless it adopts that plane's entries. In that case it copies the entries into its own maps.
Each `attach` then replaces an old filter by a new one in a single step. Until all are replaced, the
old and the new filters forward in the same way.

The program hands the packets of a flow without an entry to the daemon, which holds them. When the
entry is set, the daemon replays them: it runs them through the program again.
"""

import errno
import socket
import sys
import time
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path

from pimd.core.extension import Platform
from pimd.core.io import Entry, FlowCount, Forward, Inject, Reason, Upcall
from pimd.forwarding.ebpf import layout, libbpf, offload
from pimd.forwarding.ebpf.filters import PRIORITY, Filters, remove_stale_filters
from pimd.forwarding.ebpf.layout import Kind
from pimd.forwarding.ebpf.local import InjectionLinks, LocalMembers
from pimd.forwarding.held import HeldPackets, Key
from pimd.forwarding.links import Device, group_frame, side_of
from pimd.forwarding.plane import BATCH, Kept, PlaneError, Vrf
from pimd.forwarding.too_big import PacketTooBig
from pimd.wire import ip
from pimd.wire.address import IPV4, IPV6, Address, Family

OBJECTS = {
    IPV4: Path(__file__).with_name("forward.o"),
    IPV6: Path(__file__).with_name("forward6.o"),
}
LEASE = 10.0  # seconds that entries go on forwarding after the last `tick`
MAX_ENCODED = 4096  # the size of the cache of encoded entries; many flows have equal entries

_ZERO_COUNTERS = bytes(layout.COUNT.size)
_UDP_HEADER_SIZE = 8


class EbpfPlane:
    """Forwarding by eBPF. `pimd.forwarding.plane.Plane` describes the public methods."""

    name = "ebpf"
    platform = Platform(name)

    def __init__(
        self,
        max_routes: int,
        family: Family = IPV4,
        vrf: Vrf | None = None,
        earlier: Mapping[Family, Kept] | None = None,
    ) -> None:
        self._family, self._flows = family, layout.Flows(family)
        sizes = {"routes": max_routes, "counts": max_routes}
        self._object = load(OBJECTS[family], sizes, on_demand="pimd_bare")
        self._routes, self._counts = self._object.map("routes"), self._object.map("counts")
        self._ports, self._state = self._object.map("ports"), self._object.map("state")
        self._upcalls = self._object.map("upcalls")
        self._ethernet_program = self._object.program("pimd_ethernet")
        self._ring = libbpf.Ring(self._upcalls)
        self._filters = Filters(PRIORITY, family, self._object.program("pimd_egress"))
        self._links = InjectionLinks()
        self._object.map("injector").set(layout.INDEX.pack(0), self._links.cookie())
        self._members = LocalMembers(self._object.map("members"), family)
        self._packet_too_big = PacketTooBig(vrf) if family is IPV6 else None
        self._addresses: frozenset[Address] = frozenset()
        self._kernel_drops = self._object.map("drops")
        # The daemon's own drops since `dropped` was last called, and the kernel's totals then.
        self._daemon_drops: Counter[str] = Counter()
        self._last_kernel_totals = dict.fromkeys(layout.DROPS[family], 0)
        self._slots: dict[int, int] = {}  # each interface's index in the map `ports`
        self._table: dict[Key, Entry] = {}  # a copy of the map `routes`
        self._encoded: dict[Entry, bytes] = {}
        self._held = HeldPackets()
        self.pending: list[Upcall] = []
        self._hold_time = 0.0  # seconds, set by `keep`; if it is not 0, it replaces LEASE
        self.adopted_interfaces: frozenset[int] | None = None
        self._with_old_filters: set[int] = set()  # adopted, and not attached yet
        # If an earlier daemon has left planes, the stale filters are removed later, when all the
        # new planes have taken over.
        if not earlier:
            remove_stale_filters()
        elif not vrf and family in earlier and earlier[family].plane == self.name:
            self._adopt(earlier[family])
        self.tick()

    def fileno(self) -> int:
        return self._upcalls.fd

    def upcalls(self) -> list[Upcall]:
        for record in self._ring.read(BATCH):
            flow, kind, interface, whole, gso_size = self._flows.upcall(record)
            key = self._flows.unpack(flow)
            if kind == Kind.UNROUTABLE:  # the core warns of it, and sets no entry
                self.pending.append(Upcall(Reason.MISS, key[0], key[1], interface))
                continue
            packets = offload.datagrams(whole, gso_size)
            for packet in packets:
                if kind == Kind.TOO_BIG:
                    segment_size = ip.header(packet).size + _UDP_HEADER_SIZE + gso_size
                    largest = segment_size if len(packets) > 1 else len(whole)
                    self._fragment(key, interface, packet, largest)
                else:
                    self._handle_upcall(Kind(kind), key, interface, packet)
        upcalls, self.pending = self.pending, []
        return upcalls

    def attach(self, interface: int, name: str) -> None:
        free = set(range(layout.MAX_PORTS)).difference(self._slots.values())
        if interface not in self._slots and not free:
            raise PlaneError(f"{name}: ebpf forwards on at most {layout.MAX_PORTS} interfaces")
        slot = self._slots[interface] if interface in self._slots else min(free)
        try:
            device = self._set_port(slot, interface, name)
            program = self._ethernet_program if device.mac else self._object.program("pimd_bare")
            self._filters.attach(interface, name, program)
        except OSError as error:
            raise PlaneError(
                f"{name}: no tc filter could be attached ({error.strerror}); "
                "the kernel needs the modules sch_ingress and cls_bpf"
            ) from None
        self._slots[interface] = slot
        self._with_old_filters.discard(interface)
        self._encoded.clear()

    def detach(self, interface: int) -> None:
        if (slot := self._slots.pop(interface, None)) is not None:
            self._filters.detach(interface)
            self._members.set(interface, "", frozenset())
            self._ports.set(layout.INDEX.pack(slot), bytes(layout.PORT.size))
            del self._links.devices[interface]
            self._encoded.clear()

    def set_local_addresses(self, addresses: frozenset[Address]) -> None:
        table = self._object.map("addresses")
        for address in self._addresses - addresses:
            table.delete(self._family.pack(address))
        for address in addresses - self._addresses:
            table.set(self._family.pack(address), b"\1")
        self._addresses = addresses

    def set_local_groups(self, interface: int, groups: frozenset[Address]) -> None:
        if device := self._links.devices.get(interface):
            self._members.set(interface, device.name, groups)

    def apply(self, changes: Sequence[Forward]) -> None:
        failure = None
        for change in changes:
            try:
                self._set((change.source, change.group), change.entry)
            except OSError as error:
                failure = error
        if failure:
            full = failure.errno == errno.E2BIG
            advice = "; restart the daemon to make room for a raised limits.routes" if full else ""
            raise PlaneError(f"a forwarding entry was refused ({failure.strerror}){advice}")

    def inject(self, packet: Inject) -> None:
        self._links.send(packet.packet, packet.interfaces - {packet.local_only})
        if self._family is IPV6:
            self._check_size(packet.packet, packet.interfaces)
        if packet.local_only in packet.interfaces:
            self._deliver_locally(packet.local_only, packet.packet)

    def count(self, source: Address, group: Address) -> FlowCount | None:
        value = self._counts.get(self._flows.pack(source, group))
        return FlowCount(*layout.COUNT.unpack(value)) if value else None

    def entries(self) -> dict[tuple[Address, Address], Entry]:
        return self._read(self._routes)

    def dropped(self) -> dict[str, int]:
        """Return how many datagrams were not forwarded since the last call, by reason."""
        found, self._daemon_drops = self._daemon_drops, Counter()
        found["no-entry-in-time"], self._held.discarded = self._held.discarded, 0
        for number, reason in enumerate(layout.DROPS[self._family]):
            total = int.from_bytes(
                self._kernel_drops.get(layout.INDEX.pack(number)) or b"", sys.byteorder
            )
            found[reason] += total - self._last_kernel_totals[reason]
            self._last_kernel_totals[reason] = total
        return {reason: count for reason, count in found.items() if count > 0}

    def tick(self) -> None:
        self._renew_lease()
        self._held.expire()
        self._members.follow_rp_filter()
        self._filters.check()

    def keep(self, hold_time: float) -> Kept:
        self._hold_time = hold_time
        self._renew_lease()
        return Kept(self.name, layout.NAME, (self._routes.fd,), dict(self._slots))

    def leave(self) -> None:
        self._renew_lease()

    def close(self) -> None:
        # If this daemon has failed to start, the earlier one's filters stay for the next attempt.
        for interface in self._slots.keys() - self._with_old_filters:
            self.detach(interface)
        self._ring.close()
        self._object.close()
        self._links.close()
        self._members.close()
        if self._packet_too_big:
            self._packet_too_big.close()

    def _renew_lease(self) -> None:
        until = time.monotonic() + (self._hold_time or LEASE)
        self._state.set(layout.INDEX.pack(0), layout.STATE.pack(int(until * 1e9)))

    def _set_port(self, slot: int, interface: int, name: str) -> Device:
        device = self._links.learn(interface, name)
        port = layout.PORT.pack(interface, device.mtu, device.mac or b"")
        self._ports.set(layout.INDEX.pack(slot), port)
        return device

    def _adopt(self, kept: Kept) -> None:
        """Copy the ports and the entries of an earlier daemon's plane."""
        for interface, slot in kept.interfaces.items():
            with suppress(OSError):  # the device may have gone
                self._set_port(slot, interface, socket.if_indextoname(interface))
                self._slots[interface] = slot
        self._with_old_filters = set(self._slots)
        self.adopted_interfaces = frozenset(self._slots)
        for key, entry in self._read(self._routes.like(kept.descriptors[0])).items():
            try:
                self._set(key, entry)
            except OSError:  # limits.routes has been lowered
                self._daemon_drops["route-limit"] += 1

    def _read(self, routes: libbpf.Map) -> dict[Key, Entry]:
        interfaces = {slot: interface for interface, slot in self._slots.items()}
        decoded = cache(lambda value: layout.decode_route(value, interfaces))  # many are equal
        return {self._flows.unpack(key): decoded(value) for key, value in routes.items()}

    def _handle_upcall(self, kind: Kind, key: Key, interface: int, packet: bytes) -> None:
        """Act on one datagram that the program has handed to the daemon."""
        if kind is Kind.DELIVER:
            try:
                self._members.deliver(interface, ip.finished(packet))
            except OSError:
                self._daemon_drops["local-delivery-failed"] += 1
        elif kind is Kind.TELL_SOURCE:  # the program has already counted the packet
            if key in self._table:
                self._tell_source(packet, side_of(self._table[key], interface).oifs)
        elif kind in (Kind.MISS, Kind.SEGMENT) and key in self._table:
            self._replay(key, interface, packet)
        elif kind is Kind.SEGMENT:  # its entry has been removed in the meantime
            self._handle_upcall(Kind.MISS, key, interface, packet)
        elif kind is not Kind.MISS or self._held.hold(key, interface, packet):
            # Of a flow's held packets, only the first is reported to the core.
            self.pending.append(Upcall(Reason[kind.name], key[0], key[1], interface, packet))

    def _deliver_locally(self, interface: int, packet: bytes) -> None:
        """Deliver an injected packet to an interface's local sockets, and not to its link."""
        if self._family is IPV4:
            device = self._links.devices.get(interface)
            mtu = device.mtu if device else 0xFFFF  # the largest IP packet
            for piece in ip.fragment(packet, mtu):
                self._handle_upcall(Kind.DELIVER, ip.addresses(packet), interface, piece)
        elif self._filters.has_egress(interface):
            self._links.deliver_ipv6(interface, packet)
        else:
            self._daemon_drops["local-delivery-failed"] += 1

    def _set(self, key: Key, entry: Entry | None) -> None:
        """Write or remove one entry, and replay the packets that were held for it."""
        flow = self._flows.pack(*key)
        if entry is None:
            self._table.pop(key, None)
            self._routes.delete(flow)
            self._counts.delete(flow)
            return
        value = self._encoded.get(entry)
        if value is None:
            if len(self._encoded) >= MAX_ENCODED:
                self._encoded.clear()
            value = self._encoded[entry] = layout.encode_route(entry, self._slots)
        if key not in self._table:
            self._counts.set(flow, _ZERO_COUNTERS)
        self._routes.set(flow, value)
        self._table[key] = entry
        for interface, packet in self._held.release(key):
            self._replay(key, interface, packet)

    def _fragment(self, key: Key, interface: int, packet: bytes, largest: int) -> None:
        """Send a packet in fragments on the interfaces that the program has skipped.

        Those are the interfaces whose MTU is below `largest`, the size of the largest datagram.
        An IPv6 datagram is sent only where it fits.
        """
        if key in self._table and (onward := ip.forwarded(packet)):
            devices, oifs = self._links.devices, side_of(self._table[key], interface).oifs
            skipped = [i for i in oifs if i in devices and devices[i].mtu < largest]
            if self._family is IPV6:
                self._check_size(packet, skipped)
            elif any(not ip.fragment(onward, devices[i].mtu) for i in skipped):
                self._daemon_drops["too-big-with-df"] += 1
            self._links.send(onward, skipped)

    def _check_size(self, packet: bytes, interfaces: Iterable[int]) -> None:
        """Count an IPv6 packet that is too large for some interface, and tell its source."""
        if self._tell_source(packet, interfaces):
            self._daemon_drops["packet-too-big"] += 1

    def _tell_source(self, packet: bytes, interfaces: Iterable[int]) -> bool:
        """Send Packet Too Big if an IPv6 packet exceeds some MTU, and return whether it does."""
        mtu = self._links.smallest_mtu(interfaces)
        if not self._packet_too_big or mtu is None or len(packet) <= mtu:
            return False
        self._packet_too_big.send(packet, mtu)
        return True

    def _replay(self, key: Key, interface: int, packet: bytes) -> None:
        """Run a packet through the program again, or forward it here if it is too large."""
        packet = ip.finished(packet)
        try:
            self._ethernet_program.run(group_frame(packet), interface, layout.REPLAYED)
        except OSError:  # BPF_PROG_TEST_RUN accepts only packets smaller than a page
            entry = self._table[key]
            accepted, upcall = self._links.forward(entry, interface, packet)
            if accepted:
                self._check_size(packet, side_of(entry, interface).oifs)
            self.pending += [upcall] if upcall else []


def load(path: Path, sizes: dict[str, int], on_demand: str | None = None) -> libbpf.Object:
    """Load an object file, or raise PlaneError with the cause and the remedy."""
    if sys.byteorder != "little":
        raise PlaneError(
            "the eBPF programs are built for little-endian machines, and this one is big-endian: "
            'use forwarding = "ipmr" (the kernel needs CONFIG_IP_MROUTE), without Linkcast'
        )
    try:
        return libbpf.Object(path, sizes, on_demand)
    except OSError as error:
        if error.errno is None:
            cause = f"{libbpf.LIBRARY} is missing: install the package libbpf1"
        elif error.errno == errno.EPERM:
            cause = "loading eBPF needs root (or CAP_BPF, CAP_PERFMON and CAP_NET_ADMIN): use sudo"
        else:
            cause = (
                f"the kernel refused the eBPF program ({error.strerror}): "
                "use Linux 5.13 or later, or set PIMD_LIBBPF_LOG=1 to see why"
            )
        raise PlaneError(cause) from None
