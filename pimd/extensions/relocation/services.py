"""What all parts of RP relocation share: timing constants, and access to the router."""

from collections.abc import Callable

from pimd.core import boundaries
from pimd.core.interfaces import Peer
from pimd.core.router import Router
from pimd.core.sm.group import Group
from pimd.extensions.interface_ids import peer_id
from pimd.extensions.relocation.messages import CAPABILITY
from pimd.extensions.relocation.settings import RelocationSettings
from pimd.wire.address import ANY, Address, format_address
from pimd.wire.pim import ExtensionMessage

RETRY_INTERVAL = 0.5  # seconds until a message without an answer is repeated
RETRY_TIMEOUT = 10.0  # seconds after which the repetitions stop
OVERLAP = 3.0  # seconds for which the old RP and the new RP both forward


def downstream_neighbors(star_g: Group | None) -> list[Peer]:
    """Return the PIM neighbours on all interfaces that have (*,G) Join state."""
    links = (machine.interface for machine in star_g.joins.values()) if star_g else ()
    return [Peer(link, neighbor.address) for link in links for neighbor in link.neighbors]


def neighbor_without_extension(star_g: Group | None) -> Address | None:
    """The ID (see `interface_ids`) of a downstream neighbour without this extension, or None."""
    lacking = (peer for peer in downstream_neighbors(star_g) if not peer.offers(CAPABILITY))
    return next(map(peer_id, lacking), None)


class RelocationServices:
    """What all parts of the extension need: the RP-Set, the settings and a way to send.

    `hashed(group)` returns the group's hashed RP, and `candidates(group)` returns its candidate
    RPs. `owns(address)` says whether the address belongs to this router. `deliver` receives the
    messages that this router sends to itself.
    """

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
        self.timer = self.context.timers.timer(self._deliver_to_self)

    @property
    def settings(self) -> RelocationSettings:
        return RelocationSettings.of(self.context.config)

    def unicast(self, message: ExtensionMessage, to: Address, source: Address = ANY) -> None:
        """Send a message by unicast.

        One router often has several roles, so `to` may be an address of this router.
        """
        if self.owns(to):
            self._to_self.append((source or to, message))
            self.timer.at_most(0)
        elif self.reaches(to, getattr(message, "group", ANY), message.name):
            self.context.unicast(message, to, source)

    def reaches(self, to: Address, group: Address, message_name: str) -> bool:
        """Whether the route to `to` stays inside the group's boundary. If not, count a drop."""
        if boundary_interface := boundaries.crossed_toward(self.tib, to, group):
            self.context.drop(
                "boundary", boundary_interface.name, why=f"a {message_name} to {format_address(to)}"
            )
        return boundary_interface is None

    def _deliver_to_self(self) -> None:
        """Deliver the messages that this router has sent to itself."""
        messages, self._to_self = self._to_self, []
        for sender, message in messages:
            self._deliver(sender, message)
