"""Asks the receivers for new Joins when a route changes between them and the source.

In the Linkcast paper (section 3.2; see __init__.py), the next periodic Join repairs the tree. Here
a router remembers, for each source, which neighbours have sent it Joins. When its own route toward
the source changes, it sends them a Rejoin, which travels down to the receivers' routers and makes
them send new Joins. This list of neighbours names no group, and forwarding does not use it.
"""

from collections.abc import Callable
from typing import Any

from pimd.core.interfaces import Peer
from pimd.core.router import Router
from pimd.extensions.linkcast.links import Links
from pimd.extensions.linkcast.messages import MAX_HOPS, Hop, Rejoin
from pimd.extensions.linkcast.upstream import Upstream
from pimd.wire.address import Address, format_address


class Transit:
    """The neighbours that send us Joins for one source. It calls `on_idle` when none is left."""

    def __init__(
        self, router: Router, links: Links, source: Address, on_idle: Callable[[], object]
    ) -> None:
        self._router = router
        self._context = router.context
        self._links = links
        self._source = source
        self._on_idle = on_idle
        self._downstream: dict[Peer, float] = {}  # when each neighbour's last Join expires
        self.lookup = router.rpf.follow(source, self)
        self.upstream = Upstream(router.context, links, self.lookup)
        self._first_link = self._describe_first_link()
        self._expiry_timer = self._context.timers.timer(self._expire)
        self._rejoin_timer = self._context.timers.timer(self.send_rejoin)

    def on_join(self, peer: Peer, holdtime: float) -> None:
        """Remember for `holdtime` seconds that this neighbour has sent a Join."""
        until = self._context.now() + holdtime
        self._downstream[peer] = max(until, self._downstream.get(peer, until))
        self._expiry_timer.at_most(holdtime)

    def path_changed(self) -> None:
        """Send a Rejoin if the path's first link has changed. A new metric alone causes none."""
        self.upstream.path_changed()
        before, self._first_link = self._first_link, self._describe_first_link()
        if self._first_link != before and self.lookup.path.interface:
            self._rejoin_timer.at_most(0)

    def send_rejoin(self, hops: tuple[Hop, ...] = ()) -> None:
        """Send a Rejoin downstream: our own, or one that has already passed these hops."""
        if len(hops) >= MAX_HOPS or not self._links.can_add_hop():
            return
        for peer in self._downstream:
            if peer in self._links.ids:
                peer.send(Rejoin(self._source, (), 0, (*hops, self._links.hop(None, peer))))

    def close(self) -> None:
        self._router.rpf.unfollow(self.lookup, self)
        self._expiry_timer.stop()
        self._rejoin_timer.stop()

    def row(self) -> dict[str, Any]:
        """The row of `pimd show linkcast-sources`."""
        peer = self.lookup.path.peer
        return {
            "source": format_address(self._source),
            "upstream": peer and format_address(peer.address),
            "downstream": list(map(format_address, sorted(p.address for p in self._downstream))),
        }

    def _describe_first_link(self) -> tuple[object, ...]:
        """Describe the link toward the source. If any of these values changes, we send a Rejoin."""
        path = self.lookup.path
        neighbor = path.peer and path.peer.interface.neighbors.get(path.peer.address)
        return (
            path.interface,
            path.interface and path.interface.mtu,
            path.connected,
            path.peer,
            path.peer in self._links.ids,
            neighbor and neighbor.hello.generation_id,
        )

    def _expire(self) -> None:
        now = self._context.now()
        self._downstream = {peer: until for peer, until in self._downstream.items() if until > now}
        if self._downstream:
            self._expiry_timer.start(min(self._downstream.values()) - now)
        else:
            self._on_idle()
