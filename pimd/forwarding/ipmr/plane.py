"""Entries as Linux multicast routes. A punt is the register VIF among the outgoing ones.

The kernel also decapsulates every Register onto that VIF. No route accepts from it, because the
core decapsulates for itself; what the kernel reports of those packets is dropped here.
"""

import errno
import socket
from collections.abc import Sequence
from contextlib import suppress

from pimd.config.model import Scheme
from pimd.core.io import Entry, FlowCount, Forward, Inject, Overlap, Reason, Upcall
from pimd.forwarding.ipmr import mroute, routes
from pimd.forwarding.ipmr.mroute import DEFAULT_TABLE, MAX_VIFS, REGISTER_VIF, MrouteSocket
from pimd.forwarding.ipmr.second import TABLE, SecondTable
from pimd.forwarding.links import Links
from pimd.forwarding.netlink import Netlink
from pimd.forwarding.plane import BATCH, PlaneError
from pimd.wire.address import Address

Key = tuple[Address, Address]


class IpmrPlane:
    name = "ipmr"

    def __init__(self) -> None:
        self._socket = _open()
        self._kernel = Netlink()
        self._links = Links()
        self._register = socket.if_nametoindex("pimreg")
        self._vifs: dict[int, int] = {}  # by interface
        self._interfaces: dict[int, int] = {}  # by VIF
        self._table: dict[Key, Entry] = {}
        self._carried: dict[Key, FlowCount] = {}  # counted by second routes that are gone
        self._punted_by: dict[Key, int] = {}  # the former interface, while its punts may wait
        self._second: SecondTable | None = None
        self.schemes: tuple[Scheme, ...] = ("standard",)
        with suppress(OSError):
            self._second = SecondTable(self._kernel)
            self.schemes = ("timer", "first-on-new", "standard")

    def fileno(self) -> int:
        return self._socket.fileno()

    def upcalls(self) -> list[Upcall]:
        upcalls = []
        for _ in range(BATCH):
            message = self._socket.read()
            if message is None:
                self._punted_by.clear()
                break
            if upcall := self._translate(message):
                upcalls.append(upcall)
        return upcalls

    def attach(self, interface: int, name: str) -> None:
        free = set(range(1, MAX_VIFS)).difference(self._interfaces)
        if interface not in self._vifs and not free:
            raise PlaneError(
                f"{name}: ipmr forwards on at most {MAX_VIFS - 1} interfaces; "
                'restart with forwarding = "ebpf"'
            )
        try:
            self._links.learn(interface, name)
            if interface not in self._vifs:
                self._socket.add_vif(min(free), interface)
                self._vifs[interface], self._interfaces[min(free)] = min(free), interface
        except OSError as error:
            raise PlaneError(f"{name}: the kernel will not route it ({error.strerror})") from None

    def detach(self, interface: int) -> None:
        if (vif := self._vifs.pop(interface, None)) is not None:
            del self._interfaces[vif], self._links.devices[interface]
            self._socket.remove_vif(vif)
            if self._second:
                self._second.detach(interface)

    def apply(self, changes: Sequence[Forward]) -> None:
        requests: list[bytes] = []
        ended: list[Key] = []
        failure: Exception | None = None
        for change in changes:
            key, entry = (change.source, change.group), change.entry
            before = self._table.get(key)
            if entry and entry.iif in self._vifs:
                vifs = self._outgoing(entry.oifs, entry.punt)
                requests.append(routes.add(DEFAULT_TABLE, *key, entry.iif, vifs))
                try:
                    self._begin_overlap(key, entry)
                except (PlaneError, OSError) as error:
                    failure = error
                self._table[key] = entry
                if before and before.punt and before.iif != entry.iif and self._socket.waiting():
                    self._punted_by.setdefault(key, before.iif)
            elif self._table.pop(key, None):
                requests.append(routes.remove(DEFAULT_TABLE, *key))
                self._carried.pop(key, None)
            if before and before.old:
                ended.append(key)
        try:
            self._kernel.do(requests)
            for key in ended:
                if not (key in self._table and self._table[key].old):
                    self._end_overlap(key)
        except OSError as error:
            failure = error
        if isinstance(failure, OSError):
            raise PlaneError(f"a multicast route was refused ({failure.strerror})")
        if failure:
            raise failure

    def inject(self, packet: Inject) -> None:
        self._links.send(packet.packet, packet.interfaces)

    def count(self, source: Address, group: Address) -> FlowCount | None:
        key = source, group
        count = self._socket.count(*key)
        if count is None or self._second is None:
            return count
        return _sum(count, self._second.count(key), self._carried.get(key))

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
            if route.table == DEFAULT_TABLE
        }

    def tick(self) -> None:
        """The kernel knows by our socket that the daemon lives."""
        if self._second:
            self._second.tidy()

    def close(self) -> None:
        if self._second:
            self._second.close()
        self._socket.close()
        self._kernel.close()
        self._links.close()

    def _begin_overlap(self, key: Key, entry: Entry) -> None:
        """Ahead of the main route's change, so that the old interface is never unserved."""
        if not (self._second and entry.old and entry.old.iif in self._vifs):
            return
        current = self._second.overlap(key)
        if current and current.iif != entry.old.iif:
            self._end_overlap(key)
        if current != entry.old:
            old = Overlap(
                entry.old.iif, entry.old.oifs.intersection(self._vifs), entry.old.until_new
            )
            self._second.divert(key, old, self._vifs)

    def _end_overlap(self, key: Key) -> None:
        if self._second and self._second.overlap(key):
            count = self._second.end(key)
            if key in self._table:
                self._carried[key] = _sum(count, self._carried.get(key))

    def _outgoing(self, oifs: frozenset[int], punt: bool) -> frozenset[int]:
        vifs = [self._vifs[index] for index in oifs if index in self._vifs]
        return frozenset([*vifs, REGISTER_VIF] if punt else vifs)

    def _translate(self, message: mroute.Message) -> Upcall | None:
        key, interface = (message.source, message.group), self._interfaces.get(message.vif)
        match message.kind:
            case mroute.WHOLEPKT if key in self._table:
                arrival = self._punted_by.get(key, self._table[key].iif)  # the kernel does not say
                return Upcall(Reason.PUNT, *key, arrival, message.packet)
            case mroute.WRVIFWHOLE if interface:
                return Upcall(Reason.WRONG_INTERFACE, *key, interface, message.packet)
            case mroute.NOCACHE if interface and key not in self._table:
                return Upcall(Reason.MISS, *key, interface)
            case mroute.NOCACHE if key not in self._table:
                # A decapsulated Register. Left unresolved, it would hide a real miss for 10 s.
                discard = routes.add(DEFAULT_TABLE, *key, self._register, frozenset())
                self._kernel.do([discard, routes.remove(DEFAULT_TABLE, *key)])
        return None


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
