"""The hooks of Anycast-RP (RFC 4610 3 and 4)."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

from msgspec.structs import replace

from pimd.core.extension import Extension
from pimd.core.interfaces import Interface
from pimd.core.io import Entry, Reason, Upcall
from pimd.core.router import Router
from pimd.core.sm import rendezvous
from pimd.core.sm.flow import Flow
from pimd.extensions.anycast.settings import AnycastSet, AnycastSettings
from pimd.extensions.anycast.source import COPY, Members, Source
from pimd.wire import ip, pim
from pimd.wire.address import ANY, IPV4, IPV6, Address, family_of, format_address


class AnycastRp(Extension):
    """A member of one or more Anycast-RP sets."""

    # The hooks run late, so that other extensions see a Register before `filter_incoming` consumes
    # it.
    priority = 90
    families = IPV4, IPV6
    topics = ("anycast",)
    counters = (COPY,)

    def start(self, router: Router) -> None:
        self._sets: dict[Address, AnycastSet] = {}  # by the shared address
        self._known_routers: set[Address] = set()  # what we have added to `other_routers`
        self._sources: dict[Flow, Source] = {}
        self._copies_from: Counter[Address] = Counter()
        self._last_heard: dict[Address, float] = {}
        self.reconfigure()

    def reconfigure(self) -> None:
        sets = AnycastSettings.of(self.router.context.config).sets
        self._use({s.address: s for s in sets if family_of(s.address) is self.router.family})

    def stop(self) -> None:
        self._use({})
        for source in self._sources.values():
            source.close()

    def _use(self, sets: dict[Address, AnycastSet]) -> None:
        """Replace the sets. Give the core their shared addresses and their members' addresses."""
        interfaces = self.router.interfaces
        interfaces.shared_addresses -= self._sets.keys()
        interfaces.shared_addresses |= sets.keys()
        for address in self._known_routers:
            interfaces.other_routers.pop(address, None)
        self._sets = sets
        self._known_routers = {member for each in sets.values() for member in each.members}
        interfaces.other_routers.update(dict.fromkeys(self._known_routers))

    def _members(self, rp: Address | None) -> Members | None:
        """Return the Anycast-RP set that shares the address `rp`, if this router is a member.

        The result is None unless this machine has both `rp` and one of the addresses in `members`.
        """
        each, owns = self._sets.get(rp or ANY), self.router.interfaces.owns
        if not (each and owns(each.address)):
            return None
        own = next(filter(owns, each.members), None)
        if own is None:
            self.router.context.warn(
                "anycast-not-a-member",
                "no address in its members is this router's, so the others learn no sources",
                rp=format_address(each.address),
            )
            return None
        return Members(each.address, own, tuple(m for m in each.members if not owns(m)))

    def _source(self, flow: Flow, members: Members) -> Source:
        if flow not in self._sources:
            self._sources[flow] = Source(flow, members)
            flow.emit_event("anycast-source", rp=format_address(members.rp))
        self._sources[flow].members = members
        return self._sources[flow]

    def _forget(self, flow: Flow) -> None:
        if source := self._sources.pop(flow, None):
            source.close()

    # Messages

    def filter_incoming(
        self, interface: Interface | None, packet: ip.Packet, message: pim.Message
    ) -> pim.Message | None:
        """Handle a Register or a Register-Stop that another member has sent to this member.

        The core would refuse these messages, because they do not use the shared RP address.
        """
        if packet.source not in self._known_routers or packet.destination in self._sets:
            return message
        if isinstance(message, pim.Register):
            _, group = ip.addresses(message.packet)
        elif isinstance(message, pim.RegisterStop):
            group = message.group
        else:
            return message
        tib = self.router.tib
        members = self._members(tib.rp(group))
        if not (members and packet.source in members.others):
            return message
        self._last_heard[packet.source] = self.router.context.now()
        if isinstance(message, pim.Register):
            self._copies_from[packet.source] += 1
            self.router.context.received[COPY] += 1
            rendezvous.packet_arrives_on_rp_tunnel(tib, packet, message, members.rp)
        elif (flow := tib.find(message.source, group)) and flow in self._sources:
            self._sources[flow].receive_stop(packet.source)
        return None

    def register_received(
        self, flow: Flow, packet: ip.Packet, message: pim.Register, stop: bool
    ) -> bool:
        """Copy a Register to the other members, unless one of them has sent it."""
        members = self._members(packet.destination)
        if members is None or packet.source in members.others:
            return stop
        return self._source(flow, members).copy(packet, message, stop)

    # Sources whose DR is this router

    def entry_for(self, flow: Flow, entry: Entry | None) -> Entry | None:
        """If this router is the source's DR, punt its packets while other members need them."""
        members = self._members(flow.star_g.rp)
        if not (members and rendezvous.is_own_source(flow)):
            if flow in self._sources and (members is None or self._sources[flow].is_own):
                self._forget(flow)
            return entry
        source = self._source(flow, members)
        if not source.is_own:
            source.become_dr()
        return replace(entry, punt=True) if entry and source.waiting_for else entry

    def data_received(self, upcall: Upcall, interface: Interface) -> None:
        if upcall.reason is not Reason.PUNT:
            return
        flow = self.router.tib.find(upcall.source, upcall.group)
        if flow and (source := self._sources.get(flow)) and source.is_own:
            source.tunnel(upcall.packet)

    def flow_settled(self, flow: Flow) -> None:
        if flow.unused or not flow.keepalive:
            self._forget(flow)

    # The operator's commands

    def show(self, topic: str) -> Iterator[dict[str, Any]]:
        now = self.router.context.now()
        for rp, each in sorted(self._sets.items()):
            for member in each.members:
                heard = self._last_heard.get(member)
                yield {
                    "rp": format_address(rp),
                    "member": format_address(member),
                    "state": self._state(rp, member),
                    "registers": self._copies_from[member],
                    "last_heard": None if heard is None else round(now - heard, 1),
                }

    def _state(self, rp: Address, member: Address) -> str:
        owns = self.router.interfaces.owns
        if owns(member):
            return "self" if owns(rp) else "no-rp-address"
        return "reachable" if self.router.rpf.route(member) else "no-route"

    def explain(self, group: Address, source: Address | None) -> Iterator[str]:
        rp = self.router.rp(group)
        if rp is None or rp not in self._sets:
            return
        name, members = format_address(rp), self._members(rp)
        if members is None:
            has_rp = self.router.interfaces.owns(rp)
            missing = "any address in the set's members" if has_rp else "that address"
            yield f"{name} is an Anycast-RP set, but no device of this router has {missing}."
            return
        others = ", ".join(map(format_address, members.others))
        yield f"This router shares the RP address {name} with {others}, and copies Registers there."
        for member in members.others:
            if not self.router.rpf.route(member):
                yield f"There is no route to the member {format_address(member)}."
        flow = self.router.tib.find(source, group) if source else None
        if flow and flow in self._sources and (waiting := self._sources[flow].waiting_for):
            names = ", ".join(map(format_address, sorted(waiting)))
            yield f"The source's Registers continue until a Register-Stop comes from {names}."
