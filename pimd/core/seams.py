"""Where extensions plug into the core, which never imports one.

An extension subclasses `Extension` and overrides the seams that it needs. `Seams` lists, for each
seam, just the extensions that override it, so a seam that nobody uses costs an empty loop.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

from pimd.core.io import Entry
from pimd.core.membership import Membership
from pimd.wire import ip, pim
from pimd.wire.address import Address

if TYPE_CHECKING:
    from pimd.core.interfaces import Interface, Peer
    from pimd.core.neighbors import Neighbor
    from pimd.core.router import Router
    from pimd.core.rpf import Path
    from pimd.core.sm.flow import Flow
    from pimd.core.sm.group import Group
    from pimd.extensions.advert import Advert


class Exit(NamedTuple):
    """A way out of the domain, toward a source."""

    router: Address  # the ID of the border router, if `peer` is None
    peer: Peer | None  # one of our own
    domains: tuple[int, ...]  # that it leads through
    available: int  # on the links between those


class Extension:
    """Every seam, with the plain router's answer. Several extensions are asked in turn."""

    topics: ClassVar[tuple[str, ...]] = ()  # of `pimd show`
    messages: ClassVar[tuple[str, ...]] = ()  # their names, for the counters
    capability: ClassVar[int] = 0  # its bit in the CAPABILITIES option

    def start(self, router: Router) -> None:
        """Called once: as the router starts, or when a reload turns the extension on."""

    def reconfigure(self) -> None:
        """The router's settings have been replaced."""

    def stop(self) -> None:
        """The router is leaving, or a reload turns the extension off. The interfaces still work."""

    def show(self, topic: str) -> Iterator[dict[str, Any]]:
        return iter(())

    def command(self, command: object) -> bool:
        """Carry out what the router's owner asks, and say whether it was ours to."""
        return False

    def interface_changed(self, interface: Interface) -> None:
        """It has started, stopped, or has new addresses or settings."""

    def neighbor_changed(self, neighbor: Neighbor, fresh: bool) -> None:
        """It has come, gone or said something new. `fresh`: it remembers nothing of us."""

    def settled(self, flow: Flow) -> None:
        """A flow's state may have changed, and is consistent again. An unused one goes next."""

    def group_settled(self, star: Group) -> None:
        """The same for (*,G) state."""

    def admits_join(self, peer: Peer, group: Address, rp: Address) -> bool:
        """Whether to accept a Join(*,G) that names an RP other than ours."""
        return False

    def registered(self, outer: ip.Packet, register: pim.Register) -> bool:
        """A Register has passed the filters. Say whether that was all there is to do about it."""
        return False

    def rp_for(self, group: Address, rp: Address | None) -> Address | None:
        """Which RP serves a group. `Tib.remap` has the question asked again."""
        return rp

    def path_for(self, flow: Flow, path: Path) -> Path:
        """Which neighbour is upstream of an (S,G). `Flow.path_changed` asks again."""
        return path

    def wants_spt(self, flow: Flow, wanted: bool) -> bool:
        """SwitchToSptDesired(S,G) at a last-hop router. `Flow.touch` asks again."""
        return wanted

    def joins_source(self, flow: Flow, desired: bool) -> bool:
        """JoinDesired(S,G), by which a flow can be taken back to the shared tree."""
        return desired

    def stands_for_source(self, flow: Flow) -> bool:
        """Whether to register a source that is not ours as DR. `Flow.touch` asks again."""
        return False

    def missed(self, source: Address, group: Address, interface: Interface) -> None:
        """A packet has come that no entry covers; its flow's state is about to be made."""

    def entry_for(self, flow: Flow, entry: Entry | None) -> Entry | None:
        """What the plane does while the incoming interface changes from `flow.entry`'s."""
        return entry

    def punted(self, flow: Flow, interface: Interface) -> None:
        """A packet has been accepted by an entry that punts."""

    def holds_prune(self, peer: Peer, group: Address, source: pim.Source) -> bool:
        """Whether to keep a Prune back. Putting it in the outbox again is then up to us."""
        return False

    def hello_options(self, interface: Interface) -> Iterable[tuple[int, bytes]]:
        """Options to send. Those received are in `Neighbor.hello.options`."""
        return ()

    def receive(self, interface: Interface | None, packet: ip.Packet, message: pim.Unknown) -> bool:
        """Handle a message type that the core does not know, and say whether it was ours."""
        return False

    def serves(self, interface: Interface, group: Address, members: Membership) -> Membership:
        """Take over local members of a group, and return those that are left to PIM-SM."""
        return members

    # What extensions ask of one another, and tell

    def advert(self, address: Address) -> Advert | None:
        """What is known of the link that leaves some router by this address."""
        return None

    def exits(self, source: Address) -> Sequence[Exit]:
        """No way out is known to a source of our own domain."""
        return ()

    def reserved(self, flow: Flow) -> bool:
        """Whether the flow comes here by a reserved path, which nobody may take it off."""
        return False

    def booked(self, interface: Interface, available: int) -> None:
        """This much can still be reserved of what leaves by the interface."""

    def border_changed(self, peer: Peer) -> None:
        """Its interface's `abroad` has come or gone."""

    def from_abroad(self, peer: Peer, message: pim.Message) -> None:
        """The other end has given this to its `Abroad.carry`."""


class Seams:
    def __init__(self) -> None:
        self.use(())

    def use(self, extensions: Sequence[Extension]) -> None:
        def users(seam: str) -> list[Extension]:
            return [e for e in extensions if getattr(type(e), seam) is not getattr(Extension, seam)]

        self.all = list(extensions)
        self.settled = users("settled")
        self.group_settled = users("group_settled")
        self.admits_join = users("admits_join")
        self.registered = users("registered")
        self.rp_for = users("rp_for")
        self.path_for = users("path_for")
        self.wants_spt = users("wants_spt")
        self.joins_source = users("joins_source")
        self.stands_for_source = users("stands_for_source")
        self.missed = users("missed")
        self.entry_for = users("entry_for")
        self.punted = users("punted")
        self.holds_prune = users("holds_prune")
        self.hello_options = users("hello_options")
        self.receive = users("receive")
        self.serves = users("serves")

    def reserved(self, flow: Flow) -> bool:
        return any(extension.reserved(flow) for extension in self.all)
