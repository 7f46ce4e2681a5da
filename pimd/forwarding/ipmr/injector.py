"""Packets that the daemon forwards, sent through the kernel's own forwarding path.

A packet is made to arrive on its incoming interface, so netfilter treats it like any other. The
flow's route decides where it goes. If that route says something else than the daemon wants, the
flow is diverted: a filter takes the packets that really arrive to the daemon, and the route is the
daemon's to change. When the diversion ends, those packets meet the real route after all.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field

from pimd.core.io import Entry, FlowCount, Reason, Upcall
from pimd.forwarding.held import Key
from pimd.forwarding.ipmr import filters
from pimd.forwarding.ipmr.ingress import Ingress
from pimd.forwarding.ipmr.members import LocalMembers
from pimd.forwarding.ipmr.table import Table
from pimd.forwarding.ipmr.vxlan import VxlanFloods
from pimd.forwarding.netlink import Netlink
from pimd.forwarding.plane import BATCH
from pimd.wire import ip

MOST_DIVERTED = 16 * BATCH  # packets read before a diversion ends


@dataclass
class Diversion:
    place: filters.Place
    count: FlowCount | None  # the kernel's, at the start
    route: tuple[int, frozenset[int]] | None = None  # as it is set: interface and VIFs
    lasting: bool = False  # its packets are punts, and it ends with the entry or the next tick
    waiting: list[bytes] = field(default_factory=list)


class Injector:
    def __init__(
        self,
        kernel: Netlink,
        table: Table,
        members: LocalMembers,
        catch_up: Callable[[], None],
        report: Callable[[Upcall], None],
    ) -> None:
        """`catch_up` reads the kernel's waiting upcalls, and `report` adds one after them."""
        self._kernel, self._table, self._members = kernel, table, members
        self._catch_up, self._report = catch_up, report
        self.ingress = Ingress(kernel, members)
        self.vxlan = VxlanFloods(kernel, self.ingress)
        self._diversions: dict[Key, Diversion] = {}

    def forward(self, packets: Sequence[bytes], iif: int, oifs: frozenset[int]) -> None:
        """Forward packets of one flow, as they arrived. The entry's counters leave them out."""
        key = ip.addresses(packets[0])
        entry = self._table.entries.get(key)
        u_turn = iif in oifs
        if entry == Entry(iif, oifs) and key not in self._diversions and not u_turn:
            before = self._table.kernel_count(key) or FlowCount()
            self.ingress.send(packets, iif, hidden=[iif])
            after = self._table.kernel_count(key) or before
            # The prerouting chain may have dropped some, and other packets may have arrived.
            counted = min(len(packets), max(0, after.packets - before.packets))
            self._table.add_count(key, FlowCount(-counted, -sum(map(len, packets[:counted])), 0))
            return
        # Where the daemon gets every packet and the kernel forwards none, more will follow.
        lasting = entry == Entry(iif, frozenset(), True) and not self._members.has(iif, key[1])
        with self._routed(key, iif, self._table.outgoing(oifs), lasting):
            # Members on `iif` are meant to get the packet only if it is to go out there.
            self.ingress.send(packets, iif, hidden=[] if u_turn else [iif], u_turn=u_turn)

    def try_out(self, packet: bytes, iif: int, oif: int, vif: int) -> bytes | None:
        """Forward a packet up to the egress of `oif`, and give what netfilter has left of it."""
        with (
            self._routed(ip.addresses(packet), iif, frozenset([vif])),
            self.ingress.catching(packet, oif),
        ):
            caught = self.ingress.send([packet], iif, hidden=[iif, oif], u_turn=iif == oif)
            return next(iter(caught), None)

    def read(self, most: int = BATCH) -> None:
        """Deal with the packets that filters have taken to the daemon."""
        for packet in self.ingress.taken(most):
            key = ip.addresses(packet)
            diversion = self._diversions.get(key)
            flooded = key[0] in self.ingress.addresses and self.vxlan.interface(key[1])
            if flooded:
                self.ingress.send([packet], flooded, hidden=[flooded])
            elif diversion and diversion.lasting:
                self._punt(key, diversion.place.interface, packet)
            elif diversion:
                diversion.waiting.append(packet)

    def count(self, key: Key) -> FlowCount | None:
        """What the kernel had counted when the flow's diversion began, if it has one."""
        return self._diversions[key].count if key in self._diversions else None

    def diverts(self, key: Key) -> bool:
        return key in self._diversions

    def end(self, key: Key) -> None:
        """End a flow's diversion, with its route as the table has it by now."""
        diversion = self._diversions[key]
        try:
            self._table.discount(key, diversion.count)
            self._table.write([key])
            self._release(key, diversion)  # ahead of the packets that are yet to come
        finally:
            try:
                self._kernel.do([diversion.place.remove()])
                self._release(key, diversion)
            finally:
                del self._diversions[key]

    def end_all(self) -> None:
        for key in list(self._diversions):
            self.end(key)

    @contextmanager
    def _routed(
        self, key: Key, iif: int, vifs: frozenset[int], lasting: bool = False
    ) -> Iterator[None]:
        diversion = self._diversions.get(key) or self._divert(key, iif)
        try:
            if diversion.route != (iif, vifs):
                self._table.write_route(key, iif, vifs)
                diversion.route = iif, vifs
            diversion.lasting |= lasting
            yield
        finally:
            if not (lasting and diversion.lasting):
                self.end(key)

    def _divert(self, key: Key, iif: int) -> Diversion:
        if len(self._diversions) == len(filters.DIVERSIONS):
            self.end(next(iter(self._diversions)))
        used = {each.place.priority for each in self._diversions.values()}
        entry = self._table.entries.get(key)
        priority = next(each for each in filters.DIVERSIONS if each not in used)
        place = filters.Place(entry.iif if entry else iif, filters.INGRESS, priority)
        tests = [*filters.ROUTABLE, filters.source(key[0]), filters.group(key[1])]
        action = filters.to_egress(self.ingress.out)
        self.ingress.settle()  # or earlier packets would leave after the injected ones
        self._kernel.do([place.add([*tests, filters.IGMP.negated()], action)])
        self._diversions[key] = Diversion(place, None)
        self.ingress.settle()
        self._diversions[key].count = self._table.kernel_count(key)
        self._catch_up()
        return self._diversions[key]

    def _release(self, key: Key, diversion: Diversion) -> None:
        self.read(MOST_DIVERTED)
        packets, diversion.waiting = diversion.waiting, []
        if packets:
            self.ingress.send(packets, diversion.place.interface)

    def _punt(self, key: Key, interface: int, packet: bytes) -> None:
        self._table.add_count(key, FlowCount(1, len(packet), 0))
        self._report(Upcall(Reason.PUNT, *key, interface, packet))
