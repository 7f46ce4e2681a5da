"""The hooks by which an extension changes the router. The core never imports an extension.

An extension subclasses `Extension` and overrides the hooks that it needs. docs/extending.md builds
one step by step. Where several extensions override one hook, they are asked in the order of their
`priority`, and each gets the answer of the one before.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

if TYPE_CHECKING:
    from pimd.core.interfaces import Interface, Peer
    from pimd.core.io import Entry, Upcall
    from pimd.core.membership import Membership
    from pimd.core.neighbors import Neighbor
    from pimd.core.router import Router
    from pimd.core.rpf import Path
    from pimd.core.sm.flow import Flow
    from pimd.core.sm.group import Group
    from pimd.wire import ip, pim
    from pimd.wire.address import Address


class Platform(NamedTuple):
    """What the forwarding plane under the router can do. The fields are those of `io.Entry`."""

    plane: str  # its name, for messages
    overlap: bool = True  # `Entry.old`: accept a flow on a second incoming interface
    deduplicate: bool = True  # `Entry.once`: recognise the second copy of a packet


class Sender(NamedTuple):
    """Where an extension's message has come from."""

    address: Address  # its IP source address
    neighbor: Peer | None  # None unless it is a PIM neighbour that runs the extension


class Outgoing(NamedTuple):
    """A PIM message that is about to be sent."""

    message: pim.Message
    destination: Address
    source: Address
    interface: Interface | None = None  # None: unicast routing carries it
    tos: int = 0xC0


class Extension:
    """The base class of extensions. Each hook's default is what a plain RFC 7761 router does."""

    priority: ClassVar[int] = 50  # hooks are called in rising order of this number
    topics: ClassVar[tuple[str, ...]] = ()  # what it adds to `pimd show`
    capability: ClassVar[int] = 0  # its bit in the Capabilities option of our Hellos
    message_types: ClassVar[Sequence[type[pim.ExtensionMessage]]] = ()  # for `receive_message`
    counters: ClassVar[tuple[str, ...]] = ()  # names of further messages that it counts itself
    # True: `receive_message` also gets unicast messages from routers that are not neighbours.
    accepts_remote_senders: ClassVar[bool] = False
    # True: `receive_message` also gets messages whose `group` may not cross their interface.
    checks_boundaries: ClassVar[bool] = False
    # Modules of drivers that must be loaded before it starts; see pimd/extensions/driver.py.
    drivers: ClassVar[tuple[str, ...]] = ()

    router: Router  # set before `start` is called

    # Starting and stopping

    def start(self, router: Router) -> None:
        """The router starts, or a reload has turned the extension on."""

    def reconfigure(self) -> None:
        """A reload has replaced `router.context.config`."""

    def stop(self) -> None:
        """The router stops, or a reload has turned the extension off. It can still send."""

    # The operator

    def show(self, topic: str) -> Iterator[dict[str, Any]]:
        """The rows of one of its `topics`. Their values must be ready for JSON."""
        return iter(())

    def explain(self, group: Address, source: Address | None) -> Iterable[str]:
        """Sentences to add to `pimd explain`."""
        return ()

    def command(self, command: object) -> bool:
        """Handle a command of the operator, or a driver's input. Return False if it is not ours.

        Raise ValueError to refuse a command; the operator sees the error's text.
        """
        return False

    # Notifications

    def interface_changed(self, interface: Interface) -> None:
        """An interface has started or stopped, or has new addresses or settings."""

    def neighbor_changed(self, neighbor: Neighbor, fresh: bool) -> None:
        """A neighbour has come, gone or changed its Hello. `fresh`: it is new, or has restarted."""

    def flow_settled(self, flow: Flow) -> None:
        """(S,G) state may have changed, and is consistent again. If `flow.unused`, it goes next."""

    def group_settled(self, star_g: Group) -> None:
        """The same for (*,G) state."""

    def data_received(self, upcall: Upcall, interface: Interface) -> None:
        """The forwarding plane has reported a data packet. The core handles it next."""

    # Messages

    def receive_message(self, message: Any, sender: Sender) -> None:
        """A message of one of its `message_types` has arrived, and is decoded and counted."""

    def filter_incoming(
        self, interface: Interface | None, packet: ip.Packet, message: pim.Message
    ) -> pim.Message | None:
        """Return the message that the core is to handle in place of this one, or None for none.

        The message has passed the core's checks of its sender.
        """
        return message

    def filter_outgoing(self, outgoing: Outgoing) -> Iterable[Outgoing]:
        """Return the messages to send in place of this one."""
        return (outgoing,)

    def hello_options(self, interface: Interface) -> Iterable[tuple[int, bytes]]:
        """Options for our Hellos, as type and value. A neighbour's are in `hello.options`."""
        return ()

    # The macros of RFC 7761. Each hook gets the core's answer, and returns the one to use.

    def rp_for(self, group: Address, rp: Address | None) -> Address | None:
        """RP(G). Call `Tib.remap` to be asked again."""
        return rp

    def path_for(self, flow: Flow, path: Path) -> Path:
        """RPF_interface(S) and the neighbour on it. Call `Flow.path_changed` to be asked again."""
        return path

    def local_members(
        self, interface: Interface, group: Address, members: Membership
    ) -> Membership:
        """local_receiver_include and local_receiver_exclude: the members that PIM-SM serves."""
        return members

    def switch_to_spt_desired(self, flow: Flow, desired: bool) -> bool:
        """SwitchToSptDesired(S,G) at a last-hop router. `Flow.mark_changed` asks again."""
        return desired

    def join_desired(self, flow: Flow, desired: bool) -> bool:
        """JoinDesired(S,G). Call `Flow.mark_changed` to be asked again."""
        return desired

    def could_register(self, flow: Flow, could: bool) -> bool:
        """CouldRegister(S,G), if S is active and the RP remote. `Flow.mark_changed` asks again."""
        return could

    def entry_for(self, flow: Flow, entry: Entry | None) -> Entry | None:
        """The forwarding entry of a flow. `flow.entry` is still the one that the plane has."""
        return entry


class Hooks:
    """For each hook, the extensions that override it. An unused hook costs one empty loop."""

    def __init__(self) -> None:
        self.use(())

    def use(self, extensions: Sequence[Extension]) -> None:
        def users(hook: str) -> list[Extension]:
            return [e for e in extensions if getattr(type(e), hook) is not getattr(Extension, hook)]

        self.all = list(extensions)
        self.flow_settled = users("flow_settled")
        self.group_settled = users("group_settled")
        self.data_received = users("data_received")
        self.filter_incoming = users("filter_incoming")
        self.filter_outgoing = users("filter_outgoing")
        self.hello_options = users("hello_options")
        self.rp_for = users("rp_for")
        self.path_for = users("path_for")
        self.local_members = users("local_members")
        self.switch_to_spt_desired = users("switch_to_spt_desired")
        self.join_desired = users("join_desired")
        self.could_register = users("could_register")
        self.entry_for = users("entry_for")
        self.by_message_code = {
            (kind.type, kind.code): (extension, kind)
            for extension in extensions
            for kind in extension.message_types
        }
