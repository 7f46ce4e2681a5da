"""The source's router, which keeps each group's members and encodes the tree to them.

A member here is a receiver's router, and a tree code is the encoded tree in a packet's header.

A change of path replaces a group's codes in one step. Each packet follows either the old tree or
the new one to its end, so none is lost or doubled.

If the source's link has several routers, a member's new path may end at another of them. That
router starts to send, and then sends the others a Leave on behalf of the member. Until the Leave
arrives, two routers send. Each puts its number on the link (its station number) into the header as
the origin. The receiver's router can then recognise the second copy, and drop it.
"""

from collections.abc import Callable, Iterator
from itertools import product
from typing import Any

from pimd.core.router import Router
from pimd.extensions.linkcast.encapsulation import Coding
from pimd.extensions.linkcast.links import Links
from pimd.extensions.linkcast.messages import Leave, LinkcastMessage
from pimd.extensions.linkcast.requests import Encapsulate
from pimd.extensions.linkcast.settings import LinkcastSettings
from pimd.extensions.linkcast.topology import Codes, SourceTopology
from pimd.wire.address import Address, format_address

MIN_EXPIRY_INTERVAL = 0.25  # the fewest seconds between two searches for expired members
OVERTAKING_TIME = 1.0  # A Join on an old path may arrive this many seconds after a newer one.


class Sender:
    """The state for one directly connected source. It calls `on_idle` when no member is left."""

    def __init__(
        self, router: Router, links: Links, source: Address, on_idle: Callable[[], object]
    ) -> None:
        self._router = router
        self._context = router.context
        self._links = links
        self._source = source
        self._on_idle = on_idle
        self._topology = SourceTopology()
        # The expiry time of each member, by group and then by the member's router.
        self.members: dict[Address, dict[Address, float]] = {}
        self._installed: dict[Address, Encapsulate] = {}
        self._stale: dict[Address, None] = {}  # the groups whose tree must be encoded again
        # Each member's latest sequence number, and when that number first arrived.
        self._sequences: dict[Address, tuple[int, float]] = {}
        # The Leaves to send to the other routers on the source's link, after our codes are
        # installed.
        self._leaves: list[Leave] = []
        self.lookup = router.rpf.follow(source, self)
        self._install_timer = self._context.timers.timer(self._install)
        self._expiry_timer = self._context.timers.timer(self._expire)

    def is_outdated(self, message: LinkcastMessage) -> bool:
        """Whether a later message of the same member has overtaken this one, on a faster path."""
        # Sequence numbers wrap at 255. One that is less than 128 behind the latest is older.
        latest, since = self._sequences.get(message.hops[0].router, (0, 0))
        return (
            bool(latest and message.sequence)
            and 0 < (latest - message.sequence) % 255 < 128
            and self._context.now() < since + OVERTAKING_TIME
        )

    def on_join(self, join: LinkcastMessage, link: int, groups: list[Address]) -> None:
        """Learn a Join's path, and add or refresh its router as a member of these groups."""
        member, seconds = join.hops[0].router, join.holdtime / 1000
        if self._topology.learn(join.hops, link):
            self.path_changed()
        if self._sequences.get(member, (0, 0))[0] != join.sequence:
            self._sequences[member] = join.sequence, self._context.now()
        if new := [group for group in groups if member not in self.members.get(group, ())]:
            self._mark_stale(*new)
            # Tell the link's other routers to stop sending to this member. Without a sequence
            # number, two routers could send such Leaves at the same time, and both would stop.
            if join.sequence:
                self._leaves.append(Leave(self._source, tuple(new), 0, join.hops, join.sequence))
        for group in groups:
            self.members.setdefault(group, {})[member] = self._context.now() + seconds
        self._expiry_timer.at_most(seconds)

    def on_leave(self, leave: LinkcastMessage) -> None:
        # After a Leave, the sequence numbers of that member may start again from 1.
        self._sequences.pop(leave.hops[0].router, None)
        for group in leave.groups:
            if self.members.get(group, {}).pop(leave.hops[0].router, None):
                self._mark_stale(group)

    def path_changed(self) -> None:
        self._mark_stale(*self.members)

    def close(self) -> None:
        self._router.rpf.unfollow(self.lookup, self)
        self._install_timer.stop()
        self._expiry_timer.stop()
        self._context.outputs += (Encapsulate(self._source, group) for group in self._installed)

    def rows(self) -> Iterator[dict[str, Any]]:
        """The rows of `pimd show linkcast` with the role `source`."""
        for group, entry in sorted(self._installed.items()):
            paths = [self._topology.path(member) for member in sorted(self.members[group])]
            yield {
                "source": format_address(self._source),
                "group": format_address(group),
                "role": "source",
                "state": "linkcast",
                "interfaces": [self._router.interfaces.name(entry.iif)],
                "codings": [header.coding.name.lower() for _, header in entry.headers],
                "code_bytes": [len(header.code) for _, header in entry.headers],
                "paths": [
                    [format_address(self._topology.edges[r].address) for r in path]
                    for path in paths
                ],
            }

    def _mark_stale(self, *groups: Address) -> None:
        self._stale |= dict.fromkeys(groups)
        self._install_timer.at_most(0)

    def _install(self) -> None:
        """Encode the tree of each stale group, and send the changes to the forwarding plane."""
        settings, path = LinkcastSettings.of(self._context.config), self.lookup.path
        others = self._links.on(path.interface)  # the other Linkcast routers on the source's link
        origin = self._links.station(others[0].interface) if others else None
        codings = list(Coding) if settings.coding == "auto" else [Coding[settings.coding.upper()]]
        cache: dict[frozenset[Address], Codes] = {}  # many groups have the same members
        stale, self._stale = self._stale, {}
        for group in stale:
            members = frozenset(self.members.get(group, ()))
            entry = no_entry = Encapsulate(self._source, group)  # this request removes the entry
            if members and path.connected and path.interface and settings.covers(group):
                if members not in cache:
                    cache[members] = self._topology.codes(members, codings, origin)
                entry = Encapsulate(self._source, group, path.interface.index, *cache[members])
            else:
                self.members.pop(group, None)
            if entry != self._installed.pop(group, no_entry):
                self._context.outputs.append(entry)
            if entry.iif:
                self._installed[group] = entry
        leaves, self._leaves = self._leaves, []
        for leave, peer in product(leaves, others):
            peer.send(leave)
        if not self.members:
            self._on_idle()

    def _expire(self) -> None:
        """Remove the members whose holdtime has passed, and the paths that nobody uses."""
        now = self._context.now()
        remaining: dict[Address, float] = {}  # each remaining member's earliest expiry
        for group, members in self.members.items():
            for member, until in list(members.items()):
                if until <= now:
                    del members[member]
                    self._mark_stale(group)
                else:
                    remaining[member] = min(until, remaining.get(member, until))
        self._topology.prune_to(remaining)
        self._sequences = {m: each for m, each in self._sequences.items() if m in remaining}
        if remaining:
            self._expiry_timer.start(max(MIN_EXPIRY_INTERVAL, min(remaining.values()) - now))
        self._install_timer.at_most(0)
