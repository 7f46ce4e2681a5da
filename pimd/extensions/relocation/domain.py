"""What the parts of this extension all ask of the router."""

from collections.abc import Callable

from pimd.core import boundaries
from pimd.core.interfaces import Peer
from pimd.core.router import Router
from pimd.core.sm.group import Group
from pimd.extensions.relocation.messages import CAPABILITY
from pimd.wire.address import ANY, Address, format_address
from pimd.wire.pim import ExtensionMessage

RETRY = 0.5  # seconds until a message without an answer is repeated
PATIENCE = 10.0  # for which that goes on
OVERLAP = 3.0  # for which the old RP serves beside the new


def speaks(peer: Peer) -> bool:
    return peer.offers(CAPABILITY)


def below(star_g: Group | None) -> list[Peer]:
    """The routers on the links where the shared tree has been joined."""
    links = (machine.interface for machine in star_g.joins.values()) if star_g else ()
    return [Peer(link, neighbor.address) for link in links for neighbor in link.neighbors]


def stranger(star_g: Group | None) -> Address | None:
    """One of those that lacks the extension, and so would never follow a move."""
    return next((peer.address for peer in below(star_g) if not speaks(peer)), None)


class Domain:
    def __init__(
        self, router: Router, deliver: Callable[[Address, ExtensionMessage], None]
    ) -> None:
        self.router = router
        self.context = router.context
        self.tib = router.tib
        self.owns = router.interfaces.owns
        self.hashed = router.tib.rp_set.lookup
        self.candidates = router.tib.rp_set.candidates
        self._deliver = deliver
        self._to_self: list[tuple[Address, ExtensionMessage]] = []
        self.timer = self.context.timers.timer(self._loop_back)

    def unicast(self, message: ExtensionMessage, to: Address, source: Address = ANY) -> None:
        """One router often has several of the roles."""
        if self.owns(to):
            self._to_self.append((source or to, message))
            self.timer.at_most(0)
        elif self.reaches(to, getattr(message, "group", ANY), message.name):
            self.context.unicast(message, to, source)

    def reaches(self, to: Address, group: Address, what: str) -> bool:
        """False, and counted as a drop, if the route to a router crosses the group's boundary."""
        if edge := boundaries.toward(self.tib, to, group):
            self.context.drop("boundary", edge.name, why=f"a {what} to {format_address(to)}")
        return edge is None

    def _loop_back(self) -> None:
        messages, self._to_self = self._to_self, []
        for sender, message in messages:
            self._deliver(sender, message)
