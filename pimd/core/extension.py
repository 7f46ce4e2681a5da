"""The hooks by which an extension changes the router. The core never imports an extension.

An extension subclasses `Extension` and overrides the hooks that it needs. docs/extending.md builds
one step by step. If several extensions override one hook, they are called in the order of their
`priority`. Each of them receives the result of the previous one.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

from pimd.core.io import CONTROL_TOS
from pimd.wire.address import IPV4, Family

if TYPE_CHECKING:
    from pimd.core.interfaces import Interface, Peer
    from pimd.core.io import Entry, Upcall
    from pimd.core.membership import Membership
    from pimd.core.neighbors import Neighbor
    from pimd.core.router import Router
    from pimd.core.rpf import Path
    from pimd.core.sm.flow import Flow
    from pimd.core.sm.group import Group
    from pimd.core.sm.tree import Tree
    from pimd.wire import ip, pim
    from pimd.wire.address import Address


class Platform(NamedTuple):
    """Which optional features of a forwarding entry (`io.Entry`) the forwarding plane supports."""

    plane: str  # the plane's name, for error messages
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
    interface: Interface | None = None  # None if the message follows the unicast routes
    tos: int = CONTROL_TOS


class Extension:
    """The base class of extensions. Each hook's default is what a plain RFC 7761 router does."""

    priority: ClassVar[int] = 50  # hooks are called in rising order of this number
    # The address families in which the extension runs. The function `make` of its module is called
    # once for each family that is on. `router.family` says which family an object serves.
    families: ClassVar[tuple[Family, ...]] = (IPV4,)
    topics: ClassVar[tuple[str, ...]] = ()  # the topics that the extension adds to `pimd show`
    # The extension's bit in Capabilities, a Hello option of pimd that lists the running extensions.
    capability: ClassVar[int] = 0
    # The message classes that the core decodes and passes to `receive_message`.
    message_types: ClassVar[Sequence[type[pim.ExtensionMessage]]] = ()
    # The names of other messages to list in `pimd show counters`. The extension counts them itself.
    counters: ClassVar[tuple[str, ...]] = ()
    # If true, `receive_message` also gets unicast messages from routers that are not neighbours.
    accepts_remote_senders: ClassVar[bool] = False
    # If true, the extension checks group boundaries itself. Otherwise the core drops a message that
    # arrives on a boundary interface of the message's `group`.
    checks_boundaries: ClassVar[bool] = False
    # The drivers to load before the extension starts. A driver is a module that does I/O for an
    # extension; see pimd/extensions/driver.py.
    drivers: ClassVar[tuple[str, ...]] = ()

    router: Router  # set before `start` is called

    # Starting and stopping

    def substitute(self) -> Extension | None:
        """Return an extension to run instead of this one in a family that is not in `families`."""
        return None

    def start(self, router: Router) -> None:
        """Called when the router starts, or when a reload has turned the extension on."""

    def reconfigure(self) -> None:
        """Called after a reload has replaced `router.context.config`."""

    def stop(self) -> None:
        """Called when the router stops, or when a reload turns the extension off.

        The extension can still send messages during this call.
        """

    # The operator's commands

    def show(self, topic: str) -> Iterator[dict[str, Any]]:
        """Return the rows of one of `topics`. Their values must be JSON values."""
        return iter(())

    def explain(self, group: Address, source: Address | None) -> Iterable[str]:
        """Return the sentences to add to `pimd explain`."""
        return ()

    def command(self, command: object) -> bool:
        """Handle a command of the operator, or a driver's input.

        Return False if the command is not meant for this extension.

        Raise ValueError to refuse a command; the operator sees the error's text.
        """
        return False

    # Notifications

    def interface_changed(self, interface: Interface) -> None:
        """Called when an interface has started or stopped, or has new addresses or settings."""

    def neighbor_changed(self, neighbor: Neighbor, fresh: bool) -> None:
        """Called when a neighbour has come, has gone or has changed its Hello.

        `fresh` is true if the neighbour is new or has restarted.
        """

    def flow_settled(self, flow: Flow) -> None:
        """Called when (S,G) state may have changed, after all its macros have been re-evaluated.

        If `flow.unused` is true, the flow is deleted after this call.
        """

    def group_settled(self, star_g: Group) -> None:
        """Called for (*,G) state in the same way as `flow_settled` is for (S,G) state."""

    def data_received(self, upcall: Upcall, interface: Interface) -> None:
        """Called when the forwarding plane reports a data packet, before the core handles it."""

    # Messages

    def receive_message(self, message: Any, sender: Sender) -> None:
        """Handle a message of one of `message_types`. The core has decoded and counted it."""

    def filter_incoming(
        self, interface: Interface | None, packet: ip.Packet, message: pim.Message
    ) -> pim.Message | None:
        """Return the message that the core must handle in place of this one, or None to drop it.

        The message has passed the core's checks of its sender.
        """
        return message

    def filter_outgoing(self, outgoing: Outgoing) -> Iterable[Outgoing]:
        """Return the messages to send in place of this one."""
        return (outgoing,)

    def register_received(
        self, flow: Flow, packet: ip.Packet, message: pim.Register, stop: bool
    ) -> bool:
        """Called at the RP for each accepted Register. Return whether to send a Register-Stop.

        `stop` is the core's decision, and `packet` is the IP packet that carries the Register.
        """
        return stop

    def hello_options(self, interface: Interface) -> Iterable[tuple[int, bytes]]:
        """Return options for our Hellos, each as a type and a value.

        The options that a neighbour has sent are in `neighbor.hello.options`.
        """
        return ()

    # The macros of RFC 7761. The last argument of each hook is the core's result. The hook returns
    # the result to use.

    def rp_for(self, group: Address, rp: Address | None) -> Address | None:
        """Return RP(G). `Tib.remap` makes the core call this hook again."""
        return rp

    def equal_cost_path_for(self, tree: Tree, paths: Sequence[Path], path: Path) -> Path:
        """Choose which of the equal-cost `paths` a `Flow` or a `Group` uses.

        Each path leads to a PIM neighbour. `Tree.path_changed` makes the core call this hook again.
        """
        return path

    def path_for(self, flow: Flow, path: Path) -> Path:
        """Return RPF_interface(S) and the RPF neighbour.

        `Flow.path_changed` makes the core call this hook again.
        """
        return path

    def local_members(
        self, interface: Interface, group: Address, members: Membership
    ) -> Membership:
        """Return the members to use for local_receiver_include and local_receiver_exclude."""
        return members

    def switch_to_spt_desired(self, flow: Flow, desired: bool) -> bool:
        """Return SwitchToSptDesired(S,G) at a last-hop router.

        `Flow.mark_changed` makes the core call this hook again.
        """
        return desired

    def join_desired(self, flow: Flow, desired: bool) -> bool:
        """Return JoinDesired(S,G). `Flow.mark_changed` makes the core call this hook again."""
        return desired

    def could_register(self, flow: Flow, could: bool) -> bool:
        """Return CouldRegister(S,G).

        The core calls this hook only while the source is active and another router is the RP.
        `Flow.mark_changed` makes the core call it again.
        """
        return could

    def entry_for(self, flow: Flow, entry: Entry | None) -> Entry | None:
        """Return the flow's forwarding entry. `flow.entry` is the entry installed until now."""
        return entry


class Hooks:
    """For each hook, the extensions that override it. An unused hook costs one empty loop."""

    def __init__(self) -> None:
        self.use(())

    def use(self, extensions: Sequence[Extension]) -> None:
        """Replace the list of running extensions, and rebuild the list for each hook."""

        def overriding(hook: str) -> list[Extension]:
            return [e for e in extensions if getattr(type(e), hook) is not getattr(Extension, hook)]

        self.all = list(extensions)
        self.flow_settled = overriding("flow_settled")
        self.group_settled = overriding("group_settled")
        self.data_received = overriding("data_received")
        self.filter_incoming = overriding("filter_incoming")
        self.filter_outgoing = overriding("filter_outgoing")
        self.register_received = overriding("register_received")
        self.hello_options = overriding("hello_options")
        self.rp_for = overriding("rp_for")
        self.equal_cost_path_for = overriding("equal_cost_path_for")
        self.path_for = overriding("path_for")
        self.local_members = overriding("local_members")
        self.switch_to_spt_desired = overriding("switch_to_spt_desired")
        self.join_desired = overriding("join_desired")
        self.could_register = overriding("could_register")
        self.entry_for = overriding("entry_for")
        # For each PIM type and code, the extension that receives the message, and its class.
        self.by_message_code = {
            (kind.type, kind.code): (extension, kind)
            for extension in extensions
            for kind in extension.message_types
        }
