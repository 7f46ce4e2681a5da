"""Stores the link advertisements of a domain, whether flooding or OSPF has brought them."""

from collections.abc import Callable, Iterator

from pimd.core.context import Context
from pimd.extensions.advert import Advert
from pimd.extensions.linkstate.settings import LinkStateLimits
from pimd.wire.address import Address

Key = tuple[Address, Address]  # the router's ID and its interface's ID (see `interface_ids`)


class Database:
    """The current advertisement of each interface. It calls `changed` after every change."""

    def __init__(self, context: Context, changed: Callable[[], None]) -> None:
        self._context = context
        self._changed = changed
        self._adverts: dict[Key, Advert] = {}
        # Counts the changes that may have made a path cheaper, or have given it more bandwidth.
        self.improvements = 0

    def __iter__(self) -> Iterator[Advert]:
        return iter(self._adverts.values())

    def at(self, address: Address) -> Advert | None:
        """The advertisement of the interface that has this ID."""
        return next((advert for advert in self if advert.address == address), None)

    def has_room(self, stored: int) -> bool:
        """Whether the limit allows one more advertisement. If it does not, count a drop.

        `stored` is the number of advertisements that the caller already holds.
        """
        if stored < LinkStateLimits.of(self._context.config).link_states:
            return True
        self._context.drop("link-state-limit", why="raise limits.link_states")
        return False

    def put(self, advert: Advert) -> None:
        """Store an advertisement. If it has no subnets, it withdraws the link."""
        known = self._adverts.get(advert.key)
        if not advert.subnets:
            self.remove(advert.key)
        elif advert != known and (known or self.has_room(len(self._adverts))):
            self._adverts[advert.key] = advert
            if not known or _may_improve(known, advert):
                self.improvements += 1
            self._changed()

    def remove(self, key: Key) -> None:
        if self._adverts.pop(key, None):
            self._changed()


def _may_improve(old: Advert, new: Advert) -> bool:
    """Whether a change may allow a better path.

    Paths are chosen by cost, among links with enough available bandwidth. So a changed delay
    cannot give a better path, and neither can a further reservation.
    """
    return (
        new.available > old.available
        or (new.cost, new.subnets) != (old.cost, old.subnets)
        or dict(new.neighbors).keys() != dict(old.neighbors).keys()
    )
