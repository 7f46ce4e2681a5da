"""The `Extension` class of the first release, which called its hooks "seams".

A subclass may override the hooks under their old names, and this class calls them from the current
hooks. The old hooks in `REMOVED_HOOKS` are no longer supported. Write new extensions against
`pimd.extensions.api`. Nothing in pimd imports this module.
"""

from collections.abc import Iterable
from typing import ClassVar

from msgspec.structs import replace

from pimd.core import extension
from pimd.core.interfaces import Interface, Peer
from pimd.core.io import Reason, Upcall
from pimd.core.membership import Membership
from pimd.core.sm.flow import Flow
from pimd.core.sm.messages import is_for_us
from pimd.core.sm.outbox import without_prunes
from pimd.wire import ip, pim
from pimd.wire.address import Address, is_routable_group

# The old hooks by which extensions called one another. pimd.extensions.protocols replaces them.
REMOVED_HOOKS = "advert", "exits", "reserved", "booked", "border_changed", "from_abroad"


class Extension(extension.Extension):
    """The base class with the old hook names. Below each old hook is the one that calls it."""

    messages: ClassVar[tuple[str, ...]] = ()  # the old name of `counters`

    def __init_subclass__(cls) -> None:
        for hook in REMOVED_HOOKS:
            if callable(getattr(cls, hook, None)):
                raise TypeError(
                    f"{cls.__name__} overrides {hook}, which is not a hook any more; subclass "
                    "pimd.extensions.api.Extension and one of the classes in "
                    "pimd.extensions.protocols"
                )
        cls.counters = cls.messages

    def wants_spt(self, flow: Flow, wanted: bool) -> bool:
        return wanted

    def switch_to_spt_desired(self, flow: Flow, desired: bool) -> bool:
        return self.wants_spt(flow, desired)

    def joins_source(self, flow: Flow, desired: bool) -> bool:
        return desired

    def join_desired(self, flow: Flow, desired: bool) -> bool:
        return self.joins_source(flow, desired)

    def stands_for_source(self, flow: Flow) -> bool:
        return False

    def could_register(self, flow: Flow, could: bool) -> bool:
        return could or (not flow.path.connected and self.stands_for_source(flow))

    def serves(self, interface: Interface, group: Address, members: Membership) -> Membership:
        return members

    def local_members(
        self, interface: Interface, group: Address, members: Membership
    ) -> Membership:
        return self.serves(interface, group, members)

    def settled(self, flow: Flow) -> None:
        pass

    def flow_settled(self, flow: Flow) -> None:
        self.settled(flow)

    def missed(self, source: Address, group: Address, interface: Interface) -> None:
        pass

    def punted(self, flow: Flow, interface: Interface) -> None:
        pass

    def data_received(self, upcall: Upcall, interface: Interface) -> None:
        flow = self.router.tib.find(upcall.source, upcall.group)
        if flow is None and upcall.reason is Reason.MISS:
            self.missed(upcall.source, upcall.group, interface)
        elif flow and upcall.reason is Reason.PUNT:
            self.punted(flow, interface)

    def receive(self, interface: Interface | None, packet: ip.Packet, message: pim.Unknown) -> bool:
        return False

    def registered(self, outer: ip.Packet, register: pim.Register) -> bool:
        return False

    def admits_join(self, peer: Peer, group: Address, rp: Address) -> bool:
        return False

    def filter_incoming(
        self, interface: Interface | None, packet: ip.Packet, message: pim.Message
    ) -> pim.Message | None:
        if isinstance(message, pim.Unknown) and self.receive(interface, packet, message):
            return None
        if isinstance(message, pim.Register) and self.registered(packet, message):
            return None
        if isinstance(message, pim.JoinPrune) and interface and is_for_us(interface, message):
            peer = Peer(interface, packet.source)
            groups = tuple(self._with_our_rp(peer, each) for each in message.groups)
            return replace(message, groups=groups)
        return message

    def _with_our_rp(self, peer: Peer, group_set: pim.GroupSet) -> pim.GroupSet:
        """Put our RP into each Join(*,G) that `admits_join` allows, so that the core accepts it."""
        group = group_set.group
        ours = self.router.rp(group) if is_routable_group(group) else None
        if ours is None or not peer.interface.admits(group):
            return group_set
        joins = tuple(
            replace(join, address=ours)
            if join.wildcard
            and join.address != ours
            and self.admits_join(peer, group, join.address)
            else join
            for join in group_set.joins
        )
        return replace(group_set, joins=joins)

    def holds_prune(self, peer: Peer, group: Address, source: pim.Source) -> bool:
        return False

    def filter_outgoing(self, outgoing: extension.Outgoing) -> Iterable[extension.Outgoing]:
        return without_prunes(outgoing, self.holds_prune)
