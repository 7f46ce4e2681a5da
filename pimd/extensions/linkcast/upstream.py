"""Chooses the neighbours that get a router's Joins toward one source.

That is normally the RPF neighbour alone. But a new route may lead over a link whose routers have
not yet exchanged Hellos. No Join then reaches the source's router, which still sends on the old
path and would soon stop. So the Joins also go to the previous neighbour, until an Accept or a
Refuse comes from the new neighbour.
"""

from pimd.core.context import Context
from pimd.core.interfaces import Peer
from pimd.core.rpf import Lookup
from pimd.extensions.linkcast.links import Links

OLD_PATH_TIME = 15.0  # the seconds for which the old path is kept, as for PIM's trees
# If the new path has not answered after this fraction of the holdtime, the old path gets Joins too.
# A holdtime is 3.5 refresh periods, so this is an eighth of a period, or 0.25 s by default.
ANSWER_FRACTION = 1 / 28


class Upstream:
    """The RPF neighbour toward one source, and the last RPF neighbour that has answered a Join."""

    def __init__(self, context: Context, links: Links, lookup: Lookup) -> None:
        self._context = context
        self._links = links
        self._lookup = lookup
        self._last_to_answer: Peer | None = None
        self._moved_at: float | None = None  # when the route changed away from `_last_to_answer`
        self._used_old_path = False

    def path_changed(self) -> None:
        if self._lookup.path.peer == self._last_to_answer:
            self._moved_at = None
        elif self._moved_at is None:
            self._moved_at = self._context.now()

    def peers(self, holdtime: float) -> list[Peer]:
        """The neighbours that get a Join with this holdtime in seconds, or a Leave."""
        path = self._lookup.path
        peers = [path.peer]
        if path.interface and self._moved_at is not None:
            waited = self._context.now() - self._moved_at
            if ANSWER_FRACTION * holdtime < waited < OLD_PATH_TIME:
                peers.append(self._last_to_answer)
                self._used_old_path = True
        return [peer for peer in peers if peer and peer in self._links.ids]

    def on_answer(self, peer: Peer) -> bool:
        """Note an Accept or a Refuse, and return whether the Joins must be sent again.

        That is necessary if Joins were also sent on the old path. Such a Join could reach the
        source's router after those on the new path, and restore the old path.
        """
        if peer != self._lookup.path.peer:
            return False
        join_again, self._used_old_path = self._used_old_path, False
        self._last_to_answer, self._moved_at = peer, None
        return join_again
