"""RFC 3913 4.3: the Joins and Prunes that go between domains, and from an RP to its way out.

A peer's become downstream state on its link, which never expires: the session stands for the
refreshes. Ours are worked out from the core's state, and what differs from the last is sent.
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
from pimd.extensions.interdomain.peering import Peering
from pimd.extensions.interdomain.post import Post
from pimd.extensions.interdomain.rib import Rib
from pimd.wire.address import ANY, Address, format_address


@dataclass(slots=True)
class Wish:
    """What one side of a session wants of a group."""

    shared: bool = False
    sources: dict[Address, bool] = field(default_factory=dict)  # joined, or pruned off the shared

    def __bool__(self) -> bool:
        return self.shared or bool(self.sources)


class Trees:
    def __init__(self, tib: Tib, rib: Rib, post: Post, peerings: Collection[Peering]) -> None:
        self._tib = tib
        self._rib = rib
        self._post = post
        self._peerings = peerings
        self._heard: dict[Address, dict[Peering, Wish]] = {}
        self._told: dict[Address, dict[Peering, Wish]] = {}
        self._toward_root: defaultdict[Address, dict[Address, Interface]] = defaultdict(dict)

    def groups(self) -> list[Address]:
        return list(self._heard | self._told)

    def parent(self, group: Address) -> Peering | None:
        """The external peer by which this router has joined the shared tree."""
        told = self._told.get(group, {})
        return next((p for p, wish in told.items() if wish.shared and p.external), None)

    def has_branch(self, flow: Flow) -> bool:
        """Whether another domain has joined this very source here."""
        return any(
            wish.sources.get(flow.source) for wish in self._heard.get(flow.group, {}).values()
        )

    # Downstream

    def hear(self, peering: Peering, entries: list[Entry]) -> None:
        touched: dict[tuple[Address, Address], None] = {}
        for verb, group, source, *_ in entries:
            join = verb is AttributeType.JOIN
            if not self._admits(peering, group, source, join):
                continue
            wish = self._heard.setdefault(group, {}).setdefault(peering, Wish())
            touched[group, source] = None
            if source == ANY:  # 5.4: either one also ends what was said of the sources
                touched |= dict.fromkeys((group, each) for each in wish.sources)
                wish.shared, wish.sources = join, {}
            elif join or wish.shared:
                wish.sources[source] = join
            else:
                wish.sources.pop(source, None)
            _tidy(self._heard, group, peering)
        for group, source in touched:
            if peering.interface:
                self._apply(peering.interface, group, source)
            if source == ANY:
                self.review_group(group)

    def send_toward_root(self, group: Address, source: Address, link: Interface | None) -> None:
        """Forward a source there, or for ANY the group, as if the peer had joined. None ends it."""
        before = self._toward_root[group].pop(source, None)
        if link:
            self._toward_root[group][source] = link
        elif not self._toward_root[group]:
            del self._toward_root[group]
        for each in filter(None, (before, link)) if link is not before else ():
            self._apply(each, group, source)

    def forget(self, peering: Peering) -> None:
        """Its session has ended."""
        for group in self.groups():
            if peering in self._told.get(group, ()):
                self._told[group][peering] = Wish()
                _tidy(self._told, group, peering)
            if peering in self._heard.get(group, ()):
                self.hear(peering, [Entry(AttributeType.PRUNE, group)])

    def restore(self) -> None:
        """A reload clears the downstream state of passive interfaces."""
        for group, wishes in self._heard.items():
            for peering, wish in wishes.items():
                if peering.interface:
                    for source in ANY, *wish.sources:
                        self._apply(peering.interface, group, source)
        for group, links in self._toward_root.items():
            for source, link in links.items():
                self._apply(link, group, source)

    def _admits(self, peering: Peering, group: Address, source: Address, join: bool) -> bool:
        context, link = self._tib.context, peering.interface
        if source == ANY and not join:
            return True
        if source == ANY and context.config.is_ssm(group):
            context.drop(
                "shared-tree-in-ssm-range", sender=peering.address, why=format_address(group)
            )
        elif link and not link.admits(group):
            context.drop("boundary", link.name, peering.address, format_address(group))
        elif source == ANY:  # either is counted if there is no room
            return self._tib.group(group) is not None
        else:
            return link is not None and self._tib.flow(source, group) is not None
        return False

    def _apply(self, link: Interface, group: Address, source: Address) -> None:
        heard = self._heard.get(group, {})
        wish = next((wish for peering, wish in heard.items() if peering.interface is link), Wish())
        ours = self._toward_root.get(group, {}).get(source) is link
        said = wish.shared if source == ANY else wish.sources.get(source)
        usable = link.running and link.admits(group)
        joined, pruned = usable and bool(said or ours), usable and said is False and source != ANY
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

    def review_group(self, group: Address) -> None:
        star_g, way = self._tib.groups.get(group), self._rib.way_out(group)
        members = star_g is not None and star_g.i_am_rp and bool(star_g.immediate_olist())
        inside = any(w.shared and not p.external for p, w in self._heard.get(group, {}).items())
        wanted = way if way and (members or (inside and way.external)) else None
        if wanted and wanted.interface and not wanted.interface.admits(group):
            wanted = None
        moved = False
        for peering in dict.fromkeys([*self._told.get(group, ()), *filter(None, [wanted])]):
            wish = self._told.setdefault(group, {}).setdefault(peering, Wish())
            if wish.shared != (peering is wanted):
                wish.shared, moved = peering is wanted, True
                wish.sources = {source: True for source, joined in wish.sources.items() if joined}
                self._say_all(peering, group, wish)
            _tidy(self._told, group, peering)
        for flow in star_g.flows.values() if star_g and moved else ():
            flow.path_changed()

    def review_flow(self, flow: Flow) -> None:
        group, source = flow.group, flow.source
        for peering in self._peerings:
            if not (peering.interface and peering.bgmp.current):
                continue
            wish = self._told.get(group, {}).get(peering, Wish())
            before = wish.sources.get(source)
            now = _stance(flow, peering.interface, wish.shared, before)
            if now == before:
                continue
            self._told.setdefault(group, {})[peering] = wish
            wish.sources[source] = bool(now)
            if now is None:
                del wish.sources[source]
            if now is None and wish.shared:
                self._say_all(peering, group, wish)
            else:
                self._post.send(
                    peering,
                    Entry(AttributeType.JOIN if now else AttributeType.PRUNE, group, source),
                )
            _tidy(self._told, group, peering)

    def _say_all(self, peering: Peering, group: Address, wish: Wish) -> None:
        for source, joined in ({ANY: wish.shared} | wish.sources).items():
            self._post.send(
                peering, Entry(AttributeType.JOIN if joined else AttributeType.PRUNE, group, source)
            )

    def rows(self) -> Iterator[dict[str, Any]]:
        for direction, table in ("heard", self._heard), ("told", self._told):
            for group, wishes in sorted(table.items()):
                for peering, wish in wishes.items():
                    for source, joined in [(ANY, True)] * wish.shared + sorted(
                        wish.sources.items()
                    ):
                        yield row(source, group, peering, direction, "join" if joined else "prune")


def row(
    source: Address, group: Address, peering: Peering, direction: str, what: str
) -> dict[str, Any]:
    return {
        "source": format_address(source) if source else "*",
        "group": format_address(group),
        "direction": direction,
        "what": what,
        "peer": format_address(peering.address),
        "domain": peering.settings.domain,
    }


def _stance(flow: Flow, link: Interface, shared: bool, before: bool | None) -> bool | None:
    """Whether to have the source joined by this link, or pruned off its shared tree, or neither."""
    if flow.unused:
        return None
    if flow.upstream.joined and flow.upstream.peer and flow.upstream.peer.interface is link:
        return True
    if flow.entry and flow.entry.old and flow.entry.old.iif == link.index:
        return before  # make before break
    takers = flow.inherited_olist() - {link.index}
    wanted = flow.path.interface is link and bool(takers or flow.registering)
    return False if shared and flow.entry and not wanted else None


def _set_joined(tree: Tree | None, link: Interface, joined: bool) -> None:
    machine = tree.joins.get(link.index) if tree else None
    if tree and joined and not machine:
        downstream.Downstream(tree, link).on(downstream.Event.JOIN, inf)
    elif machine and not joined:
        machine.clear()


def _tidy(table: dict[Address, dict[Peering, Wish]], group: Address, peering: Peering) -> None:
    if not table[group][peering]:
        del table[group][peering]
    if not table[group]:
        del table[group]
