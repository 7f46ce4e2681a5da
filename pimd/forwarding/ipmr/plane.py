"""Entries as Linux multicast routes. A punt is the register VIF among the outgoing ones.

The kernel would keep only four packets of a flow without a route. So one (*,*) route hands all such
packets up whole, and they are held here and forwarded from here once their entry is set.

The kernel also decapsulates every Register onto the register VIF. Those packets are dropped,
because the core decapsulates for itself.
"""

import errno
import select
import socket
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import groupby

from pimd.core.extension import Platform
from pimd.core.io import Entry, FlowCount, Forward, Inject, Overlap, Reason, Upcall
from pimd.forwarding.held import Arrival, Held, Key
from pimd.forwarding.ipmr import filters, mroute, routes
from pimd.forwarding.ipmr.injector import Injector
from pimd.forwarding.ipmr.low_ttl import LowTtls
from pimd.forwarding.ipmr.members import LocalMembers
from pimd.forwarding.ipmr.mroute import DEFAULT_TABLE, MAX_VIFS, REGISTER_VIF, MrouteSocket
from pimd.forwarding.ipmr.screen import Screen
from pimd.forwarding.ipmr.second import TABLE, SecondTable
from pimd.forwarding.ipmr.segmenter import Segmenter
from pimd.forwarding.ipmr.source_members import SourceMembers
from pimd.forwarding.ipmr.table import Table
from pimd.forwarding.ipmr.unlooped import UnloopedSenders
from pimd.forwarding.links import Device, Links, side_of
from pimd.forwarding.netlink import Netlink
from pimd.forwarding.plane import BATCH, PlaneError
from pimd.wire import ip
from pimd.wire.address import ANY, Address

MOST_AHEAD = 16 * BATCH  # messages read ahead of a new entry

_UNFILTERED = (
    "packets that the daemon forwards itself get past the firewall; "
    "load the modules veth, sch_ingress, cls_bpf and act_mirred, and restart"
)
_UNSEGMENTED = (
    "a GSO or GRO packet can be lost or arrive as one datagram; "
    "load the modules ifb, sch_ingress, cls_bpf and act_mirred, and restart"
)
_UNSENT = "a packet that the daemon forwards itself was lost"


class IpmrPlane:
    name = "ipmr"

    def __init__(self) -> None:
        self._socket = _open()
        self._kernel = Netlink()
        self._links = Links()
        self._low_ttls = LowTtls()
        self._held = Held()
        self._members = LocalMembers()
        self._register = socket.if_nametoindex("pimreg")
        self._table = Table(self._socket, self._kernel)
        self._vifs = self._table.vifs
        self._fresh: set[Key] = set()  # new entries without a punt, whose misses may still wait
        self._late: dict[Key, list[Arrival]] = {}  # such misses, once they are read
        self._second: SecondTable | None = None
        self._segmenter: Segmenter | None = None
        self._injector: Injector | None = None
        self._screen: Screen | None = None
        self._unlooped: UnloopedSenders | None = None
        self._troubles: dict[str, None] = {}
        self.pending: list[Upcall] = []
        self._readable = select.epoll()
        self._readable.register(self._socket, select.EPOLLIN)
        self._source_members = SourceMembers(self._kernel, self._table, self._readable)
        self._remove_filters()
        with suppress(OSError):
            self._second = SecondTable(self._kernel)
        self.platform = Platform(self.name, overlap=self._second is not None, deduplicate=False)
        with self._trying(_UNSEGMENTED):
            self._segmenter = Segmenter(self._kernel)
        with self._trying(_UNFILTERED):
            self._start_injector()

    def fileno(self) -> int:
        return self._readable.fileno()

    def upcalls(self) -> list[Upcall]:
        self._read(BATCH)
        self._replay_late()
        if self._injector:
            with self._trying(_UNSENT):
                self._injector.read()
        self._source_members.read()
        upcalls, self.pending = self.pending, []
        return upcalls

    def attach(self, interface: int, name: str) -> None:
        free = set(range(1, MAX_VIFS)).difference(self._vifs.values())
        if interface not in self._vifs and not free:
            raise PlaneError(
                f"{name}: ipmr forwards on at most {MAX_VIFS - 1} interfaces; "
                'restart with forwarding = "ebpf"'
            )
        try:
            self._add_filters(interface, self._links.learn(interface, name))
            if interface not in self._vifs:
                self._socket.add_vif(min(free), interface)
                self._vifs[interface] = min(free)
                self._catch_misses()
        except OSError as error:
            raise PlaneError(f"{name}: the kernel will not route it ({error.strerror})") from None

    def detach(self, interface: int) -> None:
        if interface not in self._vifs:
            return
        with suppress(OSError):  # the filters may have gone with the device
            if self._injector:
                self._injector.vxlan.detach(interface)
                self._injector.end_all()
                self._injector.ingress.detach(interface)
            filters.remove_all(self._kernel, interface)
        del self._links.devices[interface]
        self._members.groups.pop(interface, None)
        self._source_members.watch(interface, frozenset())
        self._socket.remove_vif(self._vifs.pop(interface))
        if self._second:
            self._second.detach(interface)

    def set_local_addresses(self, addresses: frozenset[Address]) -> None:
        if self._injector:
            self._injector.ingress.addresses = addresses
        if self._unlooped:
            self._unlooped.watch(self._vifs)

    def set_local_groups(self, interface: int, groups: frozenset[Address]) -> None:
        self._members.groups[interface] = groups
        self._serve_source_members(interface)
        if self._injector and interface in self._vifs:
            name = self._links.devices[interface].name
            with self._trying(f"{name}: what VXLAN devices flood is not routed"):
                self._injector.vxlan.watch(interface, groups)

    def apply(self, changes: Sequence[Forward]) -> None:
        # A miss and a punt look alike, so what waits is read while the old table still tells.
        self._read(MOST_AHEAD)
        keys: dict[Key, None] = {}
        failure: Exception | None = None
        for change in changes:
            key, entry = (change.source, change.group), change.entry
            if entry and entry.iif in self._vifs:
                if key in keys and key not in self._table.entries:
                    self._table.write([key])  # its removal, so that its counters start again
                if entry.punt:
                    self._fresh.discard(key)
                elif key not in self._table.entries:
                    self._fresh.add(key)
                self._table.entries[key] = entry
                try:
                    self._begin_overlap(key, entry)
                except (PlaneError, OSError) as error:
                    failure = error
            elif key in self._table.entries:
                self._table.remove(key)
            else:
                continue
            if self._injector and self._injector.diverts(key):
                with self._trying(_UNSENT):
                    self._injector.end(key)
            keys[key] = None
        try:
            self._table.write(keys)
            for key in keys:
                self._settle(key)
        except OSError as error:
            failure = error
        self._read(MOST_AHEAD)
        self._replay_late()
        if isinstance(failure, OSError):
            raise PlaneError(f"a multicast route was refused ({failure.strerror})")
        if failure:
            raise failure

    def inject(self, packet: Inject) -> None:
        """A packet from a Register arrives where the source's own packets would."""
        key = ip.addresses(packet.packet)
        entry = self._table.entries.get(key)
        iif = packet.iif or (entry.iif if entry else routes.unicast_interface(self._kernel, key[0]))
        if iif not in self._vifs:
            iif = self._register
        self._forward([ip.before_forwarding(packet.packet)], iif, packet.interfaces)
        self._replay_late()

    def source_toward(self, packet: bytes, oif: int) -> Address | None:
        """See `Firewalled`. A flow that would be translated goes that way in Registers alone."""
        key = ip.addresses(packet)
        entry = self._table.entries.get(key)
        if not (entry and self._screen and self._injector):
            return key[0]
        ingress = self._injector.ingress
        if not ingress.serves(entry.iif) or (oif == entry.iif and key[0] in ingress.addresses):
            return key[0]
        source: Address | None = key[0]
        with self._trying("the firewall cannot be asked about Registers, so they are sent"):
            source = self._screen.source_after(ip.before_forwarding(packet), entry.iif, oif)
            translating = oif if source not in (None, key[0]) else None
            if source is not None and self._table.translating.get(key) != translating:
                self._table.translating.pop(key, None)
                if translating:
                    self._table.translating[key] = translating
                self._table.write([key])
        self._replay_late()
        return source

    def count(self, source: Address, group: Address) -> FlowCount | None:
        key = source, group
        count = (self._injector and self._injector.count(key)) or self._table.kernel_count(key)
        second = self._second.count(key) if self._second else None
        return self._table.corrected(key, count, second) if count else None

    def entries(self) -> dict[Key, Entry]:
        self._end_diversions()
        found = routes.read_all(self._kernel)
        olds = {(r.source, r.group): Overlap(r.iif, r.oifs) for r in found if r.table == TABLE}
        return {
            (route.source, route.group): Entry(
                route.iif,
                route.oifs - {self._register},
                self._register in route.oifs,
                olds.get((route.source, route.group)),
            )
            for route in found
            if route.table == DEFAULT_TABLE and route.group != ANY
        }

    def dropped(self) -> dict[str, int]:
        given_up, self._held.given_up = self._held.given_up, 0
        return {"no-entry-in-time": given_up} if given_up else {}

    def tick(self) -> None:
        """The kernel knows by our socket that the daemon lives. Raises its latest refusals."""
        self._held.expire()
        self.pending += self._low_ttls.read({d.name: i for i, d in self._links.devices.items()})
        self._end_diversions()
        self._members.tick()
        for interface in self._members.groups:
            self._serve_source_members(interface)
        if self._screen:
            self._screen.tick()
        if self._second:
            self._second.tidy()
        if self._unlooped:
            self._read(MOST_AHEAD)
            warnings = self._unlooped.warnings(lambda key: any(self.count(*key) or ()))
            self._troubles.update(dict.fromkeys(warnings))
        troubles, self._troubles = self._troubles, {}
        if any(trouble.startswith(_UNSENT) for trouble in troubles):
            self._restore_filters()
        if troubles:
            raise PlaneError("; ".join(troubles))

    def close(self) -> None:
        if self._second:
            self._second.close()
        self._remove_filters()
        ingress = self._injector and self._injector.ingress
        for optional in self._unlooped, ingress, self._segmenter, self._screen:
            if optional:
                optional.close()
        for part in self._readable, self._socket, self._kernel, self._links, self._low_ttls:
            part.close()
        self._members.close()
        self._source_members.close()

    @contextmanager
    def _trying(self, consequence: str) -> Iterator[None]:
        """Carry on if the kernel refuses, and keep a sentence for the log."""
        try:
            yield
        except (OSError, PlaneError) as error:
            cause = error.strerror if isinstance(error, OSError) else error
            self._troubles[f"{consequence} ({cause})"] = None

    def _start_injector(self) -> None:
        def report(upcall: Upcall) -> None:
            self.pending.append(upcall)

        injector = Injector(
            self._kernel, self._table, self._members, lambda: self._read(MOST_AHEAD), report
        )
        self._injector, self._screen = injector, Screen(self._socket, self._table, injector)
        self._readable.register(injector.ingress, select.EPOLLIN)
        self._kernel.do([filters.add_clsact(self._register)])
        injector.ingress.attach(self._register, Device("pimreg", 0xFFFF, None))
        injector.ingress.reserve(self._register)
        self._unlooped = UnloopedSenders(self._kernel, injector.ingress)

    def _add_filters(self, interface: int, device: Device) -> None:
        with suppress(OSError):  # a qdisc of the kind `ingress` will do
            self._kernel.do([filters.add_clsact(interface)])
        if self._segmenter:
            with self._trying(f"{device.name}: {_UNSEGMENTED}"):
                self._segmenter.attach(interface, device.mtu)
        if self._injector:
            with self._trying(f"{device.name}: {_UNFILTERED}"):
                self._injector.ingress.attach(interface, device)
        if self._unlooped:
            self._unlooped.watch([interface])

    def _serve_source_members(self, interface: int) -> None:
        with self._trying("local sockets that have joined a source get no forwarded packets"):
            self._source_members.watch(interface, self._members.groups[interface])

    def _restore_filters(self) -> None:
        """Somebody may have removed a device's qdisc, and the filters with it."""
        for interface, device in self._links.devices.items():
            if self._injector:
                self._injector.ingress.detach(interface)
            self._add_filters(interface, device)

    def _remove_filters(self) -> None:
        for interface, _ in socket.if_nameindex():
            with suppress(OSError):
                filters.remove_all(self._kernel, interface)

    def _end_diversions(self) -> None:
        if self._injector:
            with self._trying(_UNSENT):
                self._injector.end_all()

    def _catch_misses(self) -> None:
        """A (*,*) route sends what arrives by any of its outgoing VIFs to its incoming one."""
        everywhere = frozenset([REGISTER_VIF, *self._vifs.values()])
        self._table.write_route((ANY, ANY), self._register, everywhere)

    def _read(self, most: int) -> None:
        for _ in range(most):
            message = self._socket.read()
            if message is None:
                self._fresh.clear()
                return
            key, interface, packet = message.flow, message.interface, message.packet
            if interface not in self._vifs:
                continue
            if message.kind == mroute.WRVIFWHOLE:
                self.pending.append(Upcall(Reason.WRONG_INTERFACE, *key, interface, packet))
            elif message.kind != mroute.WHOLEPKT:
                continue
            elif key not in self._table.entries:
                if self._unlooped:
                    self._unlooped.seen_by_ipmr(key)
                if self._held.hold(key, interface, packet):
                    self.pending.append(Upcall(Reason.MISS, *key, interface))
            elif key in self._fresh:
                self._late.setdefault(key, []).append((interface, packet))
            else:
                self.pending.append(Upcall(Reason.PUNT, *key, interface, packet))

    def _replay_late(self) -> None:
        while self._late:
            self._replay(*self._late.popitem())

    def _replay(self, key: Key, arrivals: list[Arrival]) -> None:
        """Do with packets that came before their entry what the kernel would have done."""
        entry = self._table.entries.get(key)
        if entry is None:
            return
        for interface, run in groupby(arrivals, lambda arrival: arrival[0]):
            packets, side = [packet for _, packet in run], side_of(entry, interface)
            if side.iif != interface:
                self._table.add_count(key, FlowCount(0, 0, len(packets)))
                self.pending += [
                    Upcall(Reason.WRONG_INTERFACE, *key, interface, p) for p in packets
                ]
                continue
            self._table.add_count(key, FlowCount(len(packets), sum(map(len, packets)), 0))
            if entry.punt and side is entry:
                self.pending += [Upcall(Reason.PUNT, *key, interface, p) for p in packets]
            self._forward(list(map(ip.finished, packets)), interface, side.oifs)

    def _forward(self, packets: list[bytes], iif: int, oifs: frozenset[int]) -> None:
        if not oifs:
            return
        if self._injector and self._injector.ingress.serves(iif):
            with self._trying(_UNSENT):
                self._injector.forward(packets, iif, oifs)
        else:
            for onward in filter(None, map(ip.forwarded, packets)):
                self._links.send(onward, oifs)

    def _begin_overlap(self, key: Key, entry: Entry) -> None:
        """Ahead of the main route's change, so that the old interface is never unserved."""
        if not (self._second and entry.old and entry.old.iif in self._vifs):
            return
        current = self._second.overlap(key)
        if current and current.iif != entry.old.iif:
            self._end_overlap(key)
        old = Overlap(entry.old.iif, entry.old.oifs.intersection(self._vifs))
        if current != old:
            self._second.divert(key, old, self._vifs)

    def _settle(self, key: Key) -> None:
        """What follows once the main route is as it should be."""
        entry = self._table.entries.get(key)
        if not (entry and entry.old):
            self._end_overlap(key)
        if entry:
            self._replay(key, self._held.release(key))

    def _end_overlap(self, key: Key) -> None:
        if self._second and self._second.overlap(key) and (count := self._second.end(key)):
            self._table.add_count(key, count)


def _open() -> MrouteSocket:
    try:
        control = MrouteSocket()
    except PermissionError:
        raise PlaneError(
            "routing needs root (or CAP_NET_ADMIN and CAP_NET_RAW): use sudo"
        ) from None
    except OSError as error:
        if error.errno == errno.EADDRINUSE:
            cause = "another multicast router runs in this network namespace: stop it first"
        else:
            cause = (
                'this kernel has no multicast routing (CONFIG_IP_MROUTE): use forwarding = "ebpf"'
            )
        raise PlaneError(cause) from None
    try:
        control.serve_pim()
    except OSError:
        control.close()
        raise PlaneError(
            'this kernel has no PIM support (CONFIG_IP_PIMSM_V2): use forwarding = "ebpf"'
        ) from None
    return control
