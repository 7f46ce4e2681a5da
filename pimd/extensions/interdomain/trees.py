"""BGMP's Joins and Prunes (RFC 3913 4.3), between domains and from an RP to its next-hop peer.

A peer's Join becomes the core's downstream state on the peer's link. That state never expires,
because the session replaces PIM's periodic Joins. Our own Joins and Prunes are derived from the
core's state, and only changes are sent.

When the route toward a root domain changes, we stay joined to (*,G) at the old next-hop peer for
`OLD_PATH_TIME`. We also keep forwarding our sources' packets to it for that time. For a single
source, an (S,G) Prune stops the packets sooner, in either direction.
"""

from collections import defaultdict
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from math import inf
from typing import Any

from pimd.core.interfaces import Interface
from pimd.core.sm import downstream, downstream_rpt
from pimd.core.sm.flow import Flow
from pimd.core.sm.tib import Tib
from pimd.core.sm.tree import Tree
from pimd.extensions.interdomain.bgmp import AttributeType, Entry
from pimd.extensions.interdomain.old_paths import OLD_PATH_TIME, Deadlines, OldLinks
from pimd.extensions.interdomain.peering import Peering
from pimd.extensions.interdomain.rib import Rib
from pimd.extensions.interdomain.update_queue import UpdateQueue
from pimd.wire.address import ANY, Address, format_address

RECHECK_TIME = 0.25  # seconds between two checks of whether an old (*,G) Join is still needed


@dataclass(slots=True)
class JoinState:
    """The Joins and Prunes that one side of a session has sent for a group."""

    shared: bool = False  # (*,G) is joined
    old: bool = False  # the peer is not the next hop any more, and our (*,G) Join is about to end
    # True: (S,G) is joined. False: it is pruned from the shared tree.
    sources: dict[Address, bool] = field(default_factory=dict)

    def __bool__(self) -> bool:
        return self.shared or bool(self.sources)


class Trees:
    """The Joins and Prunes that we have received and sent, by group and peer."""

    def __init__(
        self, tib: Tib, rib: Rib, queue: UpdateQueue, peerings: Collection[Peering]
    ) -> None:
        self._tib = tib
        self._rib = rib
        self._queue = queue
        self._peerings = peerings
        self._received: dict[Address, dict[Peering, JoinState]] = {}
        self._sent: dict[Address, dict[Peering, JoinState]] = {}
        # By group and source: the link on which we forward toward the root domain without a Join.
        self._toward_root: defaultdict[Address, dict[Address, Interface]] = defaultdict(dict)
        context = tib.context
        self.old_links = OldLinks(context, self._prune_old_link)
        # A parent is the peer at which we have joined (*,G). After a route change, the old parent
        # is in `_old_parents` while flows may still choose it as their upstream peer. It is then in
        # `_leaving` until all flows have changed to another path.
        self._old_parents: Deadlines[tuple[Address, Peering]] = Deadlines(
            context, self._start_leaving
        )
        self._leaving: Deadlines[tuple[Address, Peering]] = Deadlines(context, self._finish_leaving)
        # Forwarding toward the root domain that continues on the old link after a route change.
        # Each key is that link, the group and the source.
        self._old_toward_root: Deadlines[tuple[Interface, Address, Address]] = Deadlines(
            context, lambda key: self._update_downstream(*key)
        )

    def close(self) -> None:
        self.old_links.close()
        for deadlines in self._old_parents, self._leaving, self._old_toward_root:
            deadlines.clear()

    def groups(self) -> list[Address]:
        return list(self._received | self._sent)

    def parent(self, group: Address) -> Peering | None:
        """The external peer by which this router has joined the shared tree."""
        for peering, state in self._sent.get(group, {}).items():
            if peering.external and state.shared and not state.old:
                return peering
        return None

    def old_parent(self, group: Address) -> Peering | None:
        """The external parent from before a route change, if it still has a route to the group."""
        old = [p for p in self._sent.get(group, ()) if (group, p) in self._old_parents]
        routes = self._rib.routes(group) if old else ()
        return next((p for p, _ in routes if p and p.external and p in old), None)

    def has_branch(self, flow: Flow) -> bool:
        """Whether another domain has sent us an (S,G) Join for this flow."""
        return any(
            state.sources.get(flow.source) for state in self._received.get(flow.group, {}).values()
        )

    # Downstream

    def receive(self, peering: Peering, entries: list[Entry]) -> None:
        """Handle a peer's Joins and Prunes."""
        affected: dict[tuple[Address, Address], None] = {}
        for attribute, group, source, *_ in entries:
            join = attribute is AttributeType.JOIN
            if not self._admits(peering, group, source, join):
                continue
            state = self._received.setdefault(group, {}).setdefault(peering, JoinState())
            affected[group, source] = None
            if peering.interface and not join:
                self._old_toward_root.discard((peering.interface, group, source))
            # A (*,G) Join or Prune also clears the state of the group's sources (RFC 3913 5.4).
            if source == ANY:
                affected |= dict.fromkeys((group, each) for each in state.sources)
                state.shared, state.sources = join, {}
            elif join or state.shared:
                state.sources[source] = join
            else:
                state.sources.pop(source, None)
            _remove_empty(self._received, group, peering)
        for group, source in affected:
            if peering.interface:
                self._update_downstream(peering.interface, group, source)
            if source == ANY:
                self.update_group(group)

    def send_toward_root(self, group: Address, source: Address, link: Interface | None) -> None:
        """Forward a source (or with ANY, the group) on a link as if its peer had joined.

        With None for the link, that forwarding stops.
        """
        before = self._toward_root[group].pop(source, None)
        if link:
            self._toward_root[group][source] = link
        elif not self._toward_root[group]:
            del self._toward_root[group]
        if link is not before:
            for each in filter(None, (before, link)):
                self._update_downstream(each, group, source)

    def keep_sending(self, group: Address, source: Address, link: Interface) -> None:
        """Go on forwarding a source on the old link toward the root, until its peer prunes."""
        self._old_toward_root.add((link, group, source), OLD_PATH_TIME)
        self._update_downstream(link, group, source)

    def remove_peer(self, peering: Peering) -> None:
        """Delete the state of a peer whose session has ended."""
        for group in self.groups():
            if peering in self._sent.get(group, ()):
                self._sent[group][peering] = JoinState()
                self._forget_old_join(group, peering)
                _remove_empty(self._sent, group, peering)
            if peering in self._received.get(group, ()):
                self.receive(peering, [Entry(AttributeType.PRUNE, group)])

    def restore(self) -> None:
        """Create the peers' downstream state again after a reload, which has cleared it.

        The core clears it because links to other domains are passive interfaces.
        """
        for group, states in self._received.items():
            for peering, state in states.items():
                if peering.interface:
                    for source in ANY, *state.sources:
                        self._update_downstream(peering.interface, group, source)
        for group, links in self._toward_root.items():
            for source, link in links.items():
                self._update_downstream(link, group, source)

    def _admits(self, peering: Peering, group: Address, source: Address, join: bool) -> bool:
        """Whether to accept a Join or Prune. This also creates the core's state that it needs."""
        context, link = self._tib.context, peering.interface
        if source == ANY and not join:
            return True
        if source == ANY and context.config.is_ssm(group):
            context.drop(
                "shared-tree-in-ssm-range", sender=peering.address, why=format_address(group)
            )
        elif link and not link.admits(group):
            context.drop("boundary", link.name, peering.address, format_address(group))
        elif source == ANY:  # the core counts a drop if its table is full
            return self._tib.group(group) is not None
        else:
            return link is not None and self._tib.flow(source, group) is not None
        return False

    def _update_downstream(self, link: Interface, group: Address, source: Address) -> None:
        """Make the core's downstream state on a link match the BGMP state."""
        received = self._received.get(group, {})
        state = next(
            (state for peering, state in received.items() if peering.interface is link), JoinState()
        )
        toward_root = self._toward_root.get(group, {}).get(source) is link
        toward_root = toward_root or (link, group, source) in self._old_toward_root
        # True: the peer has joined. False: it has not joined (*,G), or has pruned the source.
        # None: it has neither joined nor pruned the source.
        requested = state.shared if source == ANY else state.sources.get(source)
        usable = link.running and link.admits(group)
        joined = usable and bool(requested or toward_root)
        pruned = usable and requested is False and source != ANY
        tib = self._tib
        if source == ANY:
            _set_joined(tib.group(group) if joined else tib.groups.get(group), link, joined)
        elif tree := tib.flow(source, group) if joined or pruned else tib.find(source, group):
            _set_joined(tree, link, joined)
            machine = tree.rpt_prunes.get(link.index)
            if pruned and not machine:
                downstream_rpt.DownstreamRpt(tree, link).on(downstream_rpt.Event.PRUNE, inf)
            elif machine and not pruned:
                machine.clear()
            tree.path_changed()

    # Upstream

    def update_group(self, group: Address) -> None:
        """Join (*,G) at the next-hop peer toward the root if needed. Prune it at other peers."""
        star_g, next_hop = self._tib.groups.get(group), self._rib.next_hop_peer(group)
        # The RP joins for its domain's members. A border router passes on an internal peer's Join.
        rp_has_members = star_g is not None and star_g.i_am_rp and bool(star_g.immediate_olist())
        received = self._received.get(group, {}).items()
        internal_join = any(state.shared and not peering.external for peering, state in received)
        passes_on_join = internal_join and next_hop is not None and next_hop.external
        wanted = next_hop if rp_has_members or passes_on_join else None
        if wanted and wanted.interface and not wanted.interface.admits(group):
            wanted = None
        parent_changed = False
        for peering in dict.fromkeys([*self._sent.get(group, ()), *filter(None, [wanted])]):
            state = self._sent.setdefault(group, {}).setdefault(peering, JoinState())
            allowed = not peering.interface or peering.interface.admits(group)
            if state.shared and peering is not next_hop and allowed and not state.old:
                state.old = parent_changed = True  # the route has changed; stay joined for a while
                self._old_parents.add((group, peering), OLD_PATH_TIME)
            elif state.old and (peering is next_hop or not allowed):
                # The route has come back to this peer, or a boundary ends the old Join at once.
                state.old, parent_changed = False, True
                self._forget_old_join(group, peering)
            if not state.old and state.shared != (peering is wanted):
                state.shared, parent_changed = peering is wanted, True
                state.sources = {source: True for source, joined in state.sources.items() if joined}
                self._send_all(peering, group, state)
            _remove_empty(self._sent, group, peering)
        if star_g and parent_changed:
            for flow in star_g.flows.values():
                flow.path_changed()

    def update_flow(self, flow: Flow) -> None:
        """Send each external peer the (S,G) Join or Prune that the flow's state calls for."""
        group, source = flow.group, flow.source
        for peering in self._peerings:
            if not (peering.interface and peering.bgmp.current):
                continue
            state = self._sent.get(group, {}).get(peering, JoinState())
            before = state.sources.get(source)
            moving = self.old_links.is_needed(flow, peering.interface)
            desired = _desired_state(flow, peering.interface, state.shared, before, moving)
            if desired == before:
                continue
            self._sent.setdefault(group, {})[peering] = state
            state.sources[source] = bool(desired)
            if desired is None:
                del state.sources[source]
            if desired is None and state.shared:
                # Only a (*,G) Join can put the source back on the shared tree.
                self._send_all(peering, group, state)
            else:
                self._queue.send(
                    peering,
                    Entry(AttributeType.JOIN if desired else AttributeType.PRUNE, group, source),
                )
            _remove_empty(self._sent, group, peering)

    # The end of an old path

    def _prune_old_link(self, flow: Flow) -> None:
        """Stop the packets on a flow's old link, even if its peer sends them without our Join."""
        overlap = flow.entry.old if flow.entry else None
        for peering in self._peerings:
            state = self._sent.get(flow.group, {}).get(peering, JoinState())
            is_old = overlap and peering.interface and peering.interface.index == overlap.iif
            if is_old and not state.shared and flow.source not in state.sources:
                self._queue.send(peering, Entry(AttributeType.PRUNE, flow.group, flow.source))
        flow.mark_changed()

    def _start_leaving(self, key: tuple[Address, Peering]) -> None:
        """Make the flows that still use an old parent choose another path."""
        self._leaving.add(key, RECHECK_TIME)
        for flow in self._flows(key[0]):
            flow.path_changed()

    def _finish_leaving(self, key: tuple[Address, Peering]) -> None:
        """Prune (*,G) at an old parent, unless a flow is still moving away from it."""
        group, peering = key
        link = peering.interface
        if link and any(self.old_links.is_needed(flow, link) for flow in self._flows(group)):
            self._leaving.add(key, RECHECK_TIME)
            return
        state = self._sent[group][peering]
        state.shared = state.old = False
        state.sources = {source: True for source, joined in state.sources.items() if joined}
        self._send_all(peering, group, state)
        _remove_empty(self._sent, group, peering)

    def _forget_old_join(self, group: Address, peering: Peering) -> None:
        self._old_parents.discard((group, peering))
        self._leaving.discard((group, peering))

    def _flows(self, group: Address) -> list[Flow]:
        star_g = self._tib.groups.get(group)
        return list(star_g.flows.values()) if star_g else []

    def _send_all(self, peering: Peering, group: Address, state: JoinState) -> None:
        """Send the (*,G) Join or Prune, which clears the (S,G) state, and then that state again."""
        for source, joined in ({ANY: state.shared} | state.sources).items():
            self._queue.send(
                peering, Entry(AttributeType.JOIN if joined else AttributeType.PRUNE, group, source)
            )

    def rows(self) -> Iterator[dict[str, Any]]:
        """Yield a row for each Join and Prune that we have received ("heard") or sent ("told")."""
        for direction, table in ("heard", self._received), ("told", self._sent):
            for group, states in sorted(table.items()):
                for peering, state in states.items():
                    if state.shared:
                        yield row(ANY, group, peering, direction, "join")
                    for source, joined in sorted(state.sources.items()):
                        yield row(source, group, peering, direction, "join" if joined else "prune")


def row(
    source: Address, group: Address, peering: Peering, direction: str, what: str
) -> dict[str, Any]:
    """One row of `pimd show bgmp`."""
    return {
        "source": format_address(source) if source else "*",
        "group": format_address(group),
        "direction": direction,
        "what": what,
        "peer": format_address(peering.address),
        "domain": peering.settings.domain,
    }


def _desired_state(
    flow: Flow, link: Interface, shared: bool, before: bool | None, moving: bool
) -> bool | None:
    """The (S,G) state to have at a link's peer: True is joined, False pruned, None neither.

    `shared` says that we have joined (*,G) there, and `before` is the (S,G) state that we have
    sent. `moving` says that the flow is changing to another link, but still needs this one.
    """
    if flow.unused:
        return None
    if flow.upstream.joined and flow.upstream.peer and flow.upstream.peer.interface is link:
        return True
    if moving:
        return before
    oifs = flow.inherited_olist() - {link.index}
    wanted = flow.path.interface is link and bool(oifs or flow.registering)
    return False if shared and flow.entry and not wanted else None


def _set_joined(tree: Tree | None, link: Interface, joined: bool) -> None:
    machine = tree.joins.get(link.index) if tree else None
    if tree and joined and not machine:
        downstream.Downstream(tree, link).on(downstream.Event.JOIN, inf)
    elif machine and not joined:
        machine.clear()


def _remove_empty(
    table: dict[Address, dict[Peering, JoinState]], group: Address, peering: Peering
) -> None:
    """Remove the table's entries for a peer and a group if they are empty."""
    if not table[group][peering]:
        del table[group][peering]
    if not table[group]:
        del table[group]
