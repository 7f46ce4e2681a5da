"""Sends the packets that the daemon forwards through the kernel's own forwarding path.

A packet is injected: veth.py makes it arrive again on its incoming interface. So netfilter treats
it like any other, and the flow's route in the kernel decides where it goes. Sometimes the packet
must go to other interfaces than the route has. The flow is then diverted: a filter redirects the
packets that come from the link to the daemon, so that the route can be changed for the injected
packets alone. When the diversion ends, the real route is restored and the redirected packets are
injected too.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field

from pimd.core.io import FlowCount, Reason, Upcall
from pimd.forwarding.held import Key
from pimd.forwarding.ipmr import conditions, filters
from pimd.forwarding.ipmr.local_members import LocalMembers
from pimd.forwarding.ipmr.table import Table
from pimd.forwarding.ipmr.veth import VethPair
from pimd.forwarding.ipmr.vxlan import VxlanFloods
from pimd.forwarding.netlink import Netlink
from pimd.forwarding.plane import BATCH, Vrf
from pimd.wire import ip

MAX_DIVERTED = 16 * BATCH  # the most redirected packets that are read at once when a diversion ends


@dataclass
class Diversion:
    """The state of a flow whose arriving packets are redirected to the daemon."""

    position: filters.Position  # of the filter that redirects them
    count: FlowCount | None  # the kernel's counters when the diversion began
    route: tuple[int, frozenset[int]] | None = None  # the temporary route: iif and VIFs
    # A lasting diversion stays after an injection, until the entry changes or until the plane's
    # next `tick` (once a second). Meanwhile it reports the arriving packets to the core as punts.
    lasting: bool = False
    waiting: list[bytes] = field(default_factory=list)  # redirected, and injected at the end


class Injector:
    """Forwards packets by injection, and keeps the diversions that this needs."""

    def __init__(
        self,
        kernel: Netlink,
        table: Table,
        vrf: Vrf | None,
        members: LocalMembers,
        read_upcalls: Callable[[], None],
        report: Callable[[Upcall], None],
    ) -> None:
        """`read_upcalls` reads the kernel's waiting upcalls, and `report` adds one after them."""
        self._kernel, self._table, self._members = kernel, table, members
        self._read_upcalls, self._report = read_upcalls, report
        self.veth = VethPair(kernel, members, table.family, vrf)
        self.vxlan = VxlanFloods(kernel, self.veth)
        self._diversions: dict[Key, Diversion] = {}

    def forward(
        self, packets: Sequence[bytes], iif: int, oifs: frozenset[int], local_only: bool = False
    ) -> None:
        """Forward packets of one flow, given with the TTL that they had on arrival.

        The entry's counters do not include them. With `local_only`, they are not sent back out of
        `iif`, but local sockets that have joined there still get them.
        """
        key = ip.addresses(packets[0])
        route = self._table.route(key)  # the iif, the oifs, and whether the entry punts
        # Local sockets get no copy on the interfaces in `hidden`. On `iif`, they are meant to get
        # the packet only if `iif` is an outgoing interface too.
        hidden = [] if iif in oifs else [iif]
        oifs -= {iif} if local_only else set()
        if route == (iif, oifs, False) and key not in self._diversions and hidden:
            before = self._table.kernel_count(key) or FlowCount()
            self.veth.send(packets, iif, hidden)
            after = self._table.kernel_count(key) or before
            # The prerouting chain may have dropped some, and other packets may have arrived.
            counted = min(len(packets), max(0, after.packets - before.packets))
            self._table.add_count(key, FlowCount(-counted, -sum(map(len, packets[:counted])), 0))
            return
        # If the entry only punts, more injections will follow, so the diversion stays in place.
        lasting = route == (iif, frozenset(), True) and not self._members.has(iif, key[1])
        with self._routed(key, iif, self._table.outgoing(oifs), lasting):
            self.veth.send(packets, iif, hidden, u_turn=iif in oifs, wait=not lasting)

    def probe(self, packet: bytes, iif: int, oif: int, vif: int) -> bytes | None:
        """Forward a packet as far as the egress of `oif`, and intercept it there.

        `vif` is the VIF number of `oif`. Returns the packet as netfilter has changed it, or None if
        netfilter has dropped it.
        """
        if ip.is_ipv6(packet):
            # IPv6 has no Identification field, so the probe is recognised by a changed flow label.
            packet = packet[:2] + bytes(byte ^ 0xFF for byte in packet[2:4]) + packet[4:]
        with (
            self._routed(ip.addresses(packet), iif, frozenset([vif])),
            self.veth.intercepting(packet, oif),
        ):
            caught = self.veth.send([packet], iif, hidden=[iif, oif], u_turn=iif == oif)
            return next(iter(caught), None)

    def read(self, most: int = BATCH) -> None:
        """Handle the packets that filters have redirected to the daemon."""
        for packet in self.veth.read_redirected(most):
            key = ip.addresses(packet)
            diversion = self._diversions.get(key)
            flooded = key[0] in self.veth.addresses and self.vxlan.interface(key[1])
            if flooded:
                self.veth.send([packet], flooded, hidden=[flooded])
            elif diversion and diversion.lasting:
                self._punt(key, diversion.position.interface, packet)
            elif diversion:
                diversion.waiting.append(packet)

    def count(self, key: Key) -> FlowCount | None:
        """Return the kernel's counters from the start of the flow's diversion, if it has one."""
        return self._diversions[key].count if key in self._diversions else None

    def diverts(self, key: Key) -> bool:
        return key in self._diversions

    def end(self, key: Key) -> None:
        """End a flow's diversion, and restore its route from the current entry."""
        diversion = self._diversions[key]
        try:
            self.veth.flush()
            self._table.discount(key, diversion.count)
            self._table.write([key])
            self._release(key, diversion)  # before newer packets can overtake them
        finally:
            try:
                self._kernel.do([diversion.position.remove()])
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
        """Divert a flow, and give it this route for the duration of a block."""
        diversion = self._diversions.get(key) or self._divert(key, iif)
        try:
            if diversion.route != (iif, vifs):
                self.veth.flush()
                self._table.write_route(key, iif, vifs)
                diversion.route = iif, vifs
            diversion.lasting |= lasting
            yield
        finally:
            if not (lasting and diversion.lasting):
                self.end(key)

    def _divert(self, key: Key, iif: int) -> Diversion:
        """Start a diversion. If too many exist, the oldest one ends first."""
        if len(self._diversions) == len(filters.DIVERSIONS):
            self.end(next(iter(self._diversions)))
        used = {each.position.priority for each in self._diversions.values()}
        route = self._table.route(key)
        priority = next(each for each in filters.DIVERSIONS if each not in used)
        family = self._table.family
        position = filters.Position(route[0] if route else iif, filters.INGRESS, priority, family)
        flow = [*conditions.routable(family), conditions.source(key[0]), conditions.group(key[1])]
        action = filters.to_egress(self.veth.out)
        self.veth.wait_for_backlog()  # so that earlier packets leave before the injected ones
        self._kernel.do([position.add([*flow, *conditions.not_igmp(family)], action)])
        self._diversions[key] = Diversion(position, None)
        self.veth.wait_for_backlog()
        self._diversions[key].count = self._table.kernel_count(key)
        self._read_upcalls()
        return self._diversions[key]

    def _release(self, key: Key, diversion: Diversion) -> None:
        """Inject the packets that were redirected during a diversion."""
        self.read(MAX_DIVERTED)
        packets, diversion.waiting = diversion.waiting, []
        if packets:
            self.veth.send(packets, diversion.position.interface)

    def _punt(self, key: Key, interface: int, packet: bytes) -> None:
        self._table.add_count(key, FlowCount(1, len(packet), 0))
        self._report(Upcall(Reason.PUNT, *key, interface, packet))
