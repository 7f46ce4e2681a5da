"""Entries as Linux multicast routes. A punt is the register VIF among the outgoing ones.

The kernel also decapsulates every Register onto that VIF. No route accepts from it, because the
core decapsulates for itself; what the kernel reports of those packets is dropped here.
"""

import errno
import socket
from collections.abc import Sequence

from pimd.config.model import Scheme
from pimd.core.io import Entry, FlowCount, Forward, Inject, Reason, Upcall
from pimd.forwarding.ipmr import mroute, routes
from pimd.forwarding.ipmr.mroute import DEFAULT_TABLE, MAX_VIFS, REGISTER_VIF, MrouteSocket
from pimd.forwarding.links import Links
from pimd.forwarding.netlink import Netlink
from pimd.forwarding.plane import BATCH, PlaneError
from pimd.wire.address import Address

Key = tuple[Address, Address]


class IpmrPlane:
    name = "ipmr"
    schemes: tuple[Scheme, ...] = ("standard",)

    def __init__(self) -> None:
        self._socket = _open()
        self._kernel = Netlink()
        self._links = Links()
        self._register = socket.if_nametoindex("pimreg")
        self._vifs: dict[int, int] = {}  # by interface
        self._interfaces: dict[int, int] = {}  # by VIF
        self._table: dict[Key, Entry] = {}

    def fileno(self) -> int:
        return self._socket.fileno()

    def upcalls(self) -> list[Upcall]:
        upcalls = []
        for _ in range(BATCH):
            message = self._socket.read()
            if message is None:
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

    def apply(self, changes: Sequence[Forward]) -> None:
        requests = []
        for change in changes:
            key, entry = (change.source, change.group), change.entry
            if entry and entry.iif in self._vifs:
                self._table[key] = entry
                vifs = self._outgoing(entry.oifs, entry.punt)
                requests.append(routes.add(DEFAULT_TABLE, *key, entry.iif, vifs))
            elif self._table.pop(key, None):
                requests.append(routes.remove(DEFAULT_TABLE, *key))
        try:
            self._kernel.do(requests)
        except OSError as error:
            raise PlaneError(f"a multicast route was refused ({error.strerror})") from None

    def inject(self, packet: Inject) -> None:
        self._links.send(packet.packet, packet.interfaces)

    def count(self, source: Address, group: Address) -> FlowCount | None:
        return self._socket.count(source, group)

    def entries(self) -> dict[Key, Entry]:
        return {
            (route.source, route.group): Entry(
                route.iif, route.oifs - {self._register}, self._register in route.oifs
            )
            for route in routes.read_all(self._kernel)
            if route.table == DEFAULT_TABLE
        }

    def tick(self) -> None:
        """The kernel knows that the daemon lives by its socket."""

    def close(self) -> None:
        self._socket.close()
        self._kernel.close()
        self._links.close()

    def _outgoing(self, oifs: frozenset[int], punt: bool) -> frozenset[int]:
        vifs = [self._vifs[index] for index in oifs if index in self._vifs]
        return frozenset([*vifs, REGISTER_VIF] if punt else vifs)

    def _translate(self, message: mroute.Message) -> Upcall | None:
        key, interface = (message.source, message.group), self._interfaces.get(message.vif)
        match message.kind:
            case mroute.WHOLEPKT if key in self._table:
                return Upcall(Reason.PUNT, *key, self._table[key].iif, message.packet)
            case mroute.WRVIFWHOLE if interface:
                return Upcall(Reason.WRONG_INTERFACE, *key, interface, message.packet)
            case mroute.NOCACHE if interface and key not in self._table:
                return Upcall(Reason.MISS, *key, interface)
            case mroute.NOCACHE if key not in self._table:
                # A decapsulated Register. Left unresolved, it would hide a real miss for 10 s.
                discard = routes.add(DEFAULT_TABLE, *key, self._register, frozenset())
                self._kernel.do([discard, routes.remove(DEFAULT_TABLE, *key)])
        return None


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
