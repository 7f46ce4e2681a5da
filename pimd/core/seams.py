"""The names that the first release gave to `Extension` and its hooks.

An extension that subclasses this `Extension` keeps working. Write new ones against
`pimd.extensions.api`. Nothing in pimd imports this module.
"""

from typing import ClassVar

from pimd.core import extension
from pimd.core.interfaces import Interface
from pimd.core.io import Reason, Upcall
from pimd.core.membership import Membership
from pimd.core.sm.flow import Flow
from pimd.wire import ip, pim
from pimd.wire.address import Address


class Extension(extension.Extension):
    """The base class with the old hook names. Below each old hook is the hook that calls it."""

    messages: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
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

    def filter_incoming(
        self, interface: Interface | None, packet: ip.Packet, message: pim.Message
    ) -> pim.Message | None:
        if isinstance(message, pim.Unknown) and self.receive(interface, packet, message):
            return None
        if isinstance(message, pim.Register) and self.registered(packet, message):
            return None
        return message
