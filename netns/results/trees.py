"""Traces distribution trees through the routers' actual state.

A source's tree starts on the source's link and follows the forwarding tables. A router is on the
tree if the incoming interface of its entry is on a link that the tree has reached. Registers are
not in those tables. While a DR reports that it sends them, they are traced along the unicast routes
to the RP.
"""

from collections import Counter, deque
from collections.abc import Iterable
from dataclasses import dataclass, field

from netns.run.backend import LINKCAST, Backend, Forwarding, Row
from netns.topology.plan import Link, Node, Port
from pimd.config.families import families
from pimd.wire.address import ANY, Address, family_of, format_address, parse_address

_ENCAPSULATES, _DECAPSULATES = False, True  # a Linkcast entry's role: first hop or last hop


@dataclass(frozen=True, slots=True)
class Branch:
    """How a router gets a tree's packets: from which router, and over which link."""

    parent: Node | None  # None at the source's first hop, and at the root of a shared tree
    link: Link | None  # None if the packets come in Registers, and at the root
    tunnel: tuple[Node, ...] = ()  # the routers that carry those Registers from the parent


@dataclass(slots=True)
class Tree:
    """The routers and links of one shared tree or source tree."""

    group: Address
    source: Address | None  # None: the shared tree
    routers: dict[Node, Branch] = field(default_factory=dict)  # parents come first
    # Maps each link to the router that forwards onto it, or to None for the source's own link.
    links: dict[Link, Node | None] = field(default_factory=dict)

    def path(self, host: Node) -> list[str]:
        """Return the routers from the root to a host, or [] if the tree does not reach its link."""
        path: list[Node] = []
        router = self.links.get(host.ports[0].link)
        while router:
            branch = self.routers[router]
            path += [router, *reversed(branch.tunnel)]
            router = branch.parent
        return [router.name for router in reversed(path)]


class NetworkState:
    """A cached view of the routers' state. Each router is asked each question at most once."""

    def __init__(self, backend: Backend) -> None:
        self._backend = backend
        self.plan = backend.plan
        self._tables: dict[Node, dict[tuple[Address, Address], Forwarding]] = {}
        # Each router's Linkcast entries, by source, group and role.
        self._linkcast_entries: dict[Node, dict[tuple[Address, Address, bool], Forwarding]] = {}
        # The Linkcast paths that each first hop knows, by source and group. A path is a list of
        # the addresses of the ports at which the packets arrive.
        self._linkcast_paths: dict[Node, dict[tuple[str, str], list[list[str]]]] = {}
        self._routes: dict[Node, dict[str, list[Row]]] = {}
        self._trees: dict[tuple[Address, Address], Tree] = {}

    def table(self, router: Node) -> dict[tuple[Address, Address], Forwarding]:
        """Return a router's forwarding entries by (source, group).

        If a flow has both a PIM entry and a Linkcast entry, the PIM entry is returned.
        """
        if router not in self._tables:
            entries = self._backend.forwarding(router)
            self._linkcast_entries[router] = {
                (entry.source, entry.group, _linkcast_role(entry)): entry
                for entry in entries
                if entry.is_linkcast
            }
            ordered = sorted(entries, key=lambda entry: not entry.is_linkcast)
            self._tables[router] = {(entry.source, entry.group): entry for entry in ordered}
        return self._tables[router]

    def sources(self, group: Address) -> list[Address]:
        """Return the sources for which any router has a forwarding entry in this group."""
        keys = {key for router in self.plan.routers for key in self.table(router)}
        return sorted(source for source, its_group in keys if its_group == group and source != ANY)

    def has_members(self, link: Link, group: Address) -> bool:
        """Return whether a router knows of a member of the group on this link."""
        return any(
            row["interface"] == port.name
            for port in link.ports
            if port.node.kind == "pimd"
            for row in self._rows(port.node, "groups", group)
        )

    def rp(self, group: Address) -> Address | None:
        """Return the RP that most of the group's routers use.

        If no router has state for the group, return the RP that most routers would use.
        """
        routers = self.plan.routers
        rows = [row for router in routers for row in self._group_routes(router, group)[:1]]
        votes = Counter(row["rp"] for row in rows if row["rp"])
        if not rows:
            votes.update(
                row["address"]
                for router in routers
                if not router.config.is_ssm(group)
                for row in self._rows(router, "rp", group)[:1]
            )
        return parse_address(votes.most_common(1)[0][0]) if votes else None

    def source_tree(self, source: Address, group: Address) -> Tree:
        """Trace a source's tree through the forwarding tables, Registers and Linkcast paths."""
        if (source, group) not in self._trees:
            tree = self._trees[source, group] = Tree(group, source)
            link, sender = self.plan.link_at(source), self.plan.port_at(source)
            if link and (sender is None or sender.running):
                tree.links[link] = None
                self._extend(tree, [link])
                for port in link.ports:
                    if port.node in tree.routers:
                        self._follow_registers(tree, port.node)
                        self._follow_linkcast(tree, port.node)
        return self._trees[source, group]

    def rp_routers(self, group: Address) -> list[Node]:
        """Return the routers that are the group's RP. Only an Anycast-RP set has several.

        For such a set, return the running members that have receivers. If none has receivers,
        return all running members.
        """
        address = self.rp(group)
        routers = self.plan.nodes_at(address) if address else []
        if len(routers) < 2:
            return routers
        running = [router for router in routers if self._backend.is_running(router)]
        return [router for router in running if self._has_receivers(router, group)] or running

    def shared_tree(self, group: Address) -> Tree:
        """Trace the shared tree from the daemons' (*,G) state, which forwarding tables lack."""
        return self._shared_tree(group, self.rp_routers(group))

    def shared_trees(self, group: Address) -> list[Tree]:
        """Like `shared_tree`, but with a separate tree for each member of an Anycast-RP set."""
        return [self._shared_tree(group, [rp]) for rp in self.rp_routers(group)]

    def _has_receivers(self, rp: Node, group: Address) -> bool:
        if rp.kind != "pimd":  # FRR and troglobit are only asked for their forwarding entries
            return any(entry.oifs for key, entry in self.table(rp).items() if key[1] == group)
        row = self._route(rp, None, group)
        return bool(row and row["oifs"])

    def _shared_tree(self, group: Address, rps: list[Node]) -> Tree:
        tree = Tree(group, None)
        for rp in rps:
            if not (row := self._route(rp, None, group)):
                continue
            tree.routers[rp] = Branch(None, None)
            self._extend(tree, self._add_outgoing_links(tree, rp, row["oifs"]))
        return tree

    def _extend(self, tree: Tree, links: Iterable[Link]) -> None:
        """Add every router and link that the tree's packets reach from these links."""
        queue = deque(links)
        while queue:
            link = queue.popleft()
            for port in link.ports:
                if port.node.is_router and port.running and port.node not in tree.routers:
                    oifs = self._outgoing_interfaces(tree, port)
                    if oifs is not None:
                        tree.routers[port.node] = Branch(tree.links[link], link)
                        queue += self._add_outgoing_links(tree, port.node, oifs)

    def _outgoing_interfaces(self, tree: Tree, port: Port) -> Iterable[str] | None:
        """Return the interfaces to which a router forwards the tree's packets from this port.

        The result is None if the router does not accept them on this port.
        """
        if tree.source is None:
            row = self._route(port.node, None, tree.group)
            return row["oifs"] if row and row["iif"] == port.name else None
        table = self.table(port.node)
        # Unlike pimd, FRR also installs (*,G) forwarding entries.
        entry = table.get((tree.source, tree.group)) or table.get((ANY, tree.group))
        return entry.oifs if entry and entry.iif == port.name else None

    def _add_outgoing_links(self, tree: Tree, router: Node, oifs: Iterable[str]) -> list[Link]:
        """Add the links of a router's outgoing interfaces to the tree, and return the new ones."""
        ports = [port for port in map(router.port, oifs) if port and port.running]
        links = [port.link for port in ports if port.link not in tree.links]
        tree.links.update(dict.fromkeys(links, router))
        return links

    def _follow_registers(self, tree: Tree, dr: Node) -> None:
        """If the DR sends Registers, add the RP and the shared tree below it to the tree."""
        assert tree.source is not None
        key = (tree.source, tree.group)
        if row := self._route(dr, *key):
            address = parse_address(row["rp"]) if row["register"] == "join" and row["rp"] else None
        else:  # FRR or troglobit: an outgoing interface that is no port is the Register tunnel
            dr_entry = self.table(dr).get(key)
            sends_registers = dr_entry and not all(map(dr.port, dr_entry.oifs))
            address = self.rp(tree.group) if sends_registers else None
        path = self._unicast_path(dr, address) if address else None
        if not path:
            return
        tunnel, rp = path[:-1], path[-1]
        if rp in tree.links.values():  # the RP already forwards the packets that arrive natively
            return
        entry = self.table(rp).get(key)
        if shared := self._route(rp, None, tree.group):
            source_route = self._route(rp, *key)
            oifs = [
                name
                for name in shared["oifs"]
                if not (source_route and name in source_route["rpt_prunes"])
            ]
        else:  # FRR or troglobit: use its entry if the incoming interface is the Register tunnel
            oifs = list(entry.oifs) if entry and not rp.port(entry.iif) else []
        tree.routers.pop(rp, None)  # add it again at the end, so that parents stay first
        tree.routers[rp] = Branch(dr, None, tunnel)
        self._extend(tree, self._add_outgoing_links(tree, rp, oifs))

    def _follow_linkcast(self, tree: Tree, first_hop: Node) -> None:
        """Add Linkcast's paths to the tree. Only the source's router knows them."""
        assert tree.source is not None
        key = tree.source, tree.group
        if (*key, _ENCAPSULATES) not in self._linkcast_entries[first_hop]:
            return
        if first_hop not in self._linkcast_paths:
            rows = self._rows(first_hop, "linkcast")
            self._linkcast_paths[first_hop] = {
                (row["source"], row["group"]): row["paths"] for row in rows if row["paths"]
            }
        flow = format_address(tree.source), format_address(tree.group)
        for addresses in self._linkcast_paths[first_hop].get(flow, ()):
            router = first_hop
            for port in (self.plan.port_at(parse_address(address)) for address in addresses):
                if not (port and port.running and self._backend.is_running(port.node)):
                    break
                tree.links.setdefault(port.link, router)
                tree.routers.setdefault(port.node, Branch(router, port.link))
                router = port.node
            else:  # the path is complete, and `router` is its last hop
                self.table(router)  # this fills `_linkcast_entries`
                if entry := self._linkcast_entries[router].get((*key, _DECAPSULATES)):
                    self._add_outgoing_links(tree, router, entry.oifs)

    def _unicast_path(self, start: Node, address: Address) -> tuple[Node, ...] | None:
        """Return the routers after `start` on the path to an address, or None if it is broken."""
        path, owners = [start], self.plan.nodes_at(address)
        while path[-1] not in owners:
            hop = self._backend.next_hop(path[-1], address)
            port = self.plan.port_at(hop) if hop else None
            if port is None or not port.running or port.node in path:
                return None
            path.append(port.node)
        return tuple(path[1:])

    def _route(self, router: Node, source: Address | None, group: Address) -> Row | None:
        """Return the router's (S,G) row of `pimd show routes`, or (*,G) if `source` is None."""
        source_text = format_address(source) if source else "*"
        return next(
            (row for row in self._group_routes(router, group) if row["source"] == source_text), None
        )

    def _group_routes(self, router: Node, group: Address) -> list[Row]:
        if router not in self._routes:
            groups = self._routes[router] = {}
            for row in self._rows(router, "routes") if router.kind == "pimd" else ():
                groups.setdefault(row["group"], []).append(row)
        return self._routes[router].get(format_address(group), [])

    def _rows(self, router: Node, topic: str, group: Address | None = None) -> list[Row]:
        if group and family_of(group) not in families(router.config):
            return []
        rows = self._backend.show(router, topic, group)
        return rows if isinstance(rows, list) else []


def _linkcast_role(entry: Forwarding) -> bool:
    return _DECAPSULATES if entry.iif == LINKCAST else _ENCAPSULATES
