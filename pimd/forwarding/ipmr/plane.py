"""Entries as Linux multicast routes. A punt is the register VIF among the outgoing ones.

The kernel would keep only four packets of a flow without a route. So one (*,*) route hands all such
packets up whole, and they are held here and forwarded from here once their entry is set.

The kernel also decapsulates every Register onto the register VIF. No route accepts from that,
because the core decapsulates for itself.
"""

import errno
import socket
from collections.abc import Sequence
from contextlib import suppress

from pimd.config.model import Scheme
from pimd.core.io import Entry, FlowCount, Forward, Inject, Overlap, Reason, Upcall
from pimd.forwarding.held import Held, Key
from pimd.forwarding.ipmr import mroute, routes
from pimd.forwarding.ipmr.low_ttl import LowTtls
from pimd.forwarding.ipmr.mroute import DEFAULT_TABLE, MAX_VIFS, REGISTER_VIF, MrouteSocket
from pimd.forwarding.ipmr.second import TABLE, SecondTable
from pimd.forwarding.links import Links
from pimd.forwarding.netlink import Netlink
from pimd.forwarding.plane import BATCH, PlaneError
from pimd.wire.address import ANY, Address

MOST_AHEAD = 16 * BATCH  # messages read ahead of a new entry


class IpmrPlane:
    name = "ipmr"

    def __init__(self) -> None:
        self._socket = _open()
        self._kernel = Netlink()
        self._links = Links()
        self._low_ttls = LowTtls()
        self._held = Held()
        self._register = socket.if_nametoindex("pimreg")
        self._vifs: dict[int, int] = {}  # by interface
        self._table: dict[Key, Entry] = {}
        self._fresh: set[Key] = set()  # new entries without a punt, whose misses may still wait
        self._carried: dict[Key, FlowCount] = {}  # counted here, or by second routes that are gone
        self._second: SecondTable | None = None
        self.pending: list[Upcall] = []
        self.schemes: tuple[Scheme, ...] = ("standard",)
        with suppress(OSError):
            self._second = SecondTable(self._kernel)
            self.schemes = ("timer", "first-on-new", "standard")

    def fileno(self) -> int:
        return self._socket.fileno()

    def upcalls(self) -> list[Upcall]:
        self._read(BATCH)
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
            self._links.learn(interface, name)
            if interface not in self._vifs:
                self._socket.add_vif(min(free), interface)
                self._vifs[interface] = min(free)
                self._catch_misses()
        except OSError as error:
            raise PlaneError(f"{name}: the kernel will not route it ({error.strerror})") from None

    def detach(self, interface: int) -> None:
        if (vif := self._vifs.pop(interface, None)) is not None:
            del self._links.devices[interface]
            self._socket.remove_vif(vif)
            if self._second:
                self._second.detach(interface)

    def set_local_addresses(self, addresses: frozenset[Address]) -> None:
        """The kernel routes what local programs send, and drops its own addresses from links."""

    def set_local_groups(self, interface: int, groups: frozenset[Address]) -> None:
        """The kernel gives local members a copy of what it forwards onto their interface."""

    def apply(self, changes: Sequence[Forward]) -> None:
        # A miss and a punt look alike, so what waits is read while the old table still tells.
        self._read(MOST_AHEAD)
        requests: list[bytes] = []
        keys: list[Key] = []
        failure: Exception | None = None
        for change in changes:
            key, entry = (change.source, change.group), change.entry
            keys.append(key)
            if entry and entry.iif in self._vifs:
                vifs = self._outgoing(entry.oifs, entry.punt)
                requests.append(routes.add(DEFAULT_TABLE, *key, entry.iif, vifs))
                if entry.punt:
                    self._fresh.discard(key)
                elif key not in self._table:
                    self._fresh.add(key)
                self._table[key] = entry
                try:
                    self._begin_overlap(key, entry)
                except (PlaneError, OSError) as error:
                    failure = error
            elif self._table.pop(key, None):
                requests.append(routes.remove(DEFAULT_TABLE, *key))
                self._carried.pop(key, None)
        try:
            self._kernel.do(requests)
            for key in keys:
                self._settle(key)
        except OSError as error:
            failure = error
        self._read(MOST_AHEAD)
        if isinstance(failure, OSError):
            raise PlaneError(f"a multicast route was refused ({failure.strerror})")
        if failure:
            raise failure

    def inject(self, packet: Inject) -> None:
        self._links.send(packet.packet, packet.interfaces)

    def count(self, source: Address, group: Address) -> FlowCount | None:
        key = source, group
        count = self._socket.count(*key) if key in self._table else None
        second = self._second.count(key) if self._second else None
        return _sum(count, second, self._carried.get(key)) if count else None

    def entries(self) -> dict[Key, Entry]:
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

    def tick(self) -> None:
        """The kernel knows by our socket that the daemon lives."""
        self._held.expire()
        self.pending += self._low_ttls.read({d.name: i for i, d in self._links.devices.items()})
        if self._second:
            self._second.tidy()

    def close(self) -> None:
        if self._second:
            self._second.close()
        for part in self._socket, self._kernel, self._links, self._low_ttls:
            part.close()

    def _catch_misses(self) -> None:
        """A (*,*) route sends what arrives by any of its outgoing VIFs to its incoming one."""
        everywhere = frozenset([REGISTER_VIF, *self._vifs.values()])
        self._kernel.do([routes.add(DEFAULT_TABLE, ANY, ANY, self._register, everywhere)])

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
            elif key not in self._table:
                if self._held.hold(key, interface, packet):
                    self.pending.append(Upcall(Reason.MISS, *key, interface))
            elif key in self._fresh:
                self._replay(key, interface, packet)
            else:
                self.pending.append(Upcall(Reason.PUNT, *key, interface, packet))

    def _replay(self, key: Key, interface: int, packet: bytes) -> None:
        accepted, upcall = self._links.forward(self._table[key], interface, packet)
        count = FlowCount(1, len(packet), 0) if accepted else FlowCount(0, 0, 1)
        self._carried[key] = _sum(count, self._carried.get(key))
        if upcall:
            self.pending.append(upcall)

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
        entry = self._table.get(key)
        if not (entry and entry.old):
            self._end_overlap(key)
        for interface, packet in self._held.release(key) if entry else ():
            self._replay(key, interface, packet)

    def _end_overlap(self, key: Key) -> None:
        if self._second and self._second.overlap(key):
            count = self._second.end(key)
            if count and key in self._table:
                self._carried[key] = _sum(count, self._carried.get(key))

    def _outgoing(self, oifs: frozenset[int], punt: bool) -> frozenset[int]:
        vifs = [self._vifs[index] for index in oifs if index in self._vifs]
        return frozenset([*vifs, REGISTER_VIF] if punt else vifs)


def _sum(*counts: FlowCount | None) -> FlowCount:
    return FlowCount(*map(sum, zip(*filter(None, counts), strict=True)))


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
