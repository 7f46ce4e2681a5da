"""Converts a graph file's nodes and edges to a lab's routers and links.

Whatever had to be renamed, left out or assumed is described for the user in the result's notes.
"""

import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from pathlib import Path
from statistics import median

import networkx as nx

from netns.errors import LabError
from netns.topology.importing import measures, source
from netns.topology.importing.graph import Element, Graph
from netns.topology.network import MAX_LINKS, MAX_NODES
from netns.topology.router_graph import Edge, RouterGraph
from pimd.config.errors import InputError, quoted

# A link's delay in seconds, if no link of the file has coordinates at both ends.
FALLBACK_DELAY = 0.001
# In characters. With a suffix such as -2, a name still fits a lab file's limit of 100 (reader.py).
LONGEST_NAME = 80
MAX_NAMES_IN_NOTE = 6  # the most names that one note lists


def import_file(path: Path, *, delay: float | None = None, all_parts: bool = False) -> RouterGraph:
    """Import a graph file. Raises LabError.

    `delay` is the delay, in seconds, of the links whose length is unknown. With `all_parts`, the
    nodes outside the largest connected component are kept too.
    """
    try:
        return _Import(source.read(path)).topology(path.stem, delay, all_parts)
    except InputError as error:
        raise LabError(str(error)) from None


class _Import:
    """The conversion of one graph, with the notes about what was changed."""

    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        self._notes = list(graph.notes)
        self._nodes: dict[str, Element] = {}
        self._names: dict[str, str] = {}  # the routers' names, by node id

    def topology(self, default_name: str, delay: float | None, all_parts: bool) -> RouterGraph:
        graph = self._graph
        self._index_nodes()
        self._name_routers()
        edges = self._undirected(self._without_loops(graph.edges))
        kept = self._connected(edges, all_parts)
        edges = [edge for edge in edges if edge.ends[0] in kept]
        for what, count, limit in ("nodes", len(kept), MAX_NODES), ("links", len(edges), MAX_LINKS):
            if count > limit:
                graph.fail(graph.metadata.line, f"{count:,} {what}; a lab has at most {limit:,}")
        self._note_parallel(edges)
        links = [
            Edge(self._names[edge.ends[0]], self._names[edge.ends[1]], seconds, rate)
            for edge, seconds, rate in zip(
                edges, self._delays(edges, delay), self._rates(edges), strict=True
            )
        ]
        name = (
            _clean_name(graph.metadata.get("label", "network", "name"))
            or _clean_name(default_name)
            or "lab"
        )
        return RouterGraph(name, [self._names[id] for id in kept], links, self._notes)

    def _index_nodes(self) -> None:
        graph = self._graph
        if not graph.nodes:
            graph.fail(graph.metadata.line, "the graph has no nodes")
        for node in graph.nodes:
            if not node.id:
                graph.fail(node.line, "this node has no id")
            if (first := self._nodes.setdefault(node.id, node)) is not node:
                graph.fail(node.line, f"the node on line {first.line} has id {quoted(node.id)} too")
        for edge in graph.edges:
            for role, end in zip(("source", "target"), edge.ends, strict=True):
                if not end:
                    graph.fail(edge.line, f"this edge has no {role}")
                if end not in self._nodes:
                    graph.fail(edge.line, f"this edge's {role}, {quoted(end)}, is no node's id")

    def _name_routers(self) -> None:
        """Give each node a unique name: its label or its id, with a number added if needed."""
        labels = {id: node.get("label", "name") for id, node in self._nodes.items()}
        clean_names = {id: _clean_name(label) for id, label in labels.items()}
        preferred = {id: name or _clean_name(id) or "router" for id, name in clean_names.items()}
        taken, last_suffix = set(preferred.values()), Counter[str]()
        renamed = []
        for id, name in preferred.items():
            last_suffix[name] += 1
            if last_suffix[name] > 1:
                while f"{name}-{last_suffix[name]}" in taken:
                    last_suffix[name] += 1
                name = f"{name}-{last_suffix[name]}"
                taken.add(name)
                renamed.append(name)
            self._names[id] = name
        changed = [
            id for id, name in clean_names.items() if name and name != _normalized(labels[id])
        ]
        self._note(
            "no label, so named by id",
            self._router_names(i for i, n in clean_names.items() if not n),
        )
        self._note(
            "labels shortened, or unprintable characters removed", self._router_names(changed)
        )
        self._note("equal labels, so a number was added", renamed)

    def _without_loops(self, edges: list[Element]) -> list[Element]:
        loops = (edge.ends[0] for edge in edges if edge.ends[0] == edge.ends[1])
        self._note("self-loops, left out", self._router_names(loops))
        return [edge for edge in edges if edge.ends[0] != edge.ends[1]]

    def _undirected(self, edges: list[Element]) -> list[Element]:
        """Merge each pair of opposite directed edges into one edge."""
        unpaired = Counter[tuple[str, str]]()
        kept = []
        for edge in edges:
            opposite = edge.ends[1], edge.ends[0]
            if edge.directed and unpaired[opposite]:
                unpaired[opposite] -= 1
            else:
                unpaired[edge.ends] += edge.directed
                kept.append(edge)
        if any(edge.directed for edge in edges):
            pairs = len(edges) - len(kept)
            self._notes.append(
                "directed edges became links that work both ways; "
                f"pairs of opposite edges that became one link, with the first edge's rate: {pairs}"
            )
        return kept

    def _connected(self, edges: list[Element], all_parts: bool) -> dict[str, None]:
        """Return the ids of the nodes to keep: the largest connected component, or all."""
        graph: nx.Graph[str] = nx.Graph()
        graph.add_nodes_from(self._nodes)
        graph.add_edges_from(edge.ends for edge in edges)
        largest = max(nx.connected_components(graph), key=len)
        treatment = "kept" if all_parts else "left out (--all-parts keeps them)"
        others = (id for id in self._nodes if id not in largest)
        self._note(
            f"disconnected from the largest part, and {treatment}", self._router_names(others)
        )
        return dict.fromkeys(id for id in self._nodes if all_parts or id in largest)

    def _note_parallel(self, edges: list[Element]) -> None:
        counts = Counter(tuple(sorted(edge.ends)) for edge in edges)
        pairs = [
            " - ".join(self._router_names(ends)) for ends, count in counts.items() if count > 1
        ]
        self._note("parallel edges, kept as separate links", pairs)

    def _delays(self, edges: list[Element], given: float | None) -> list[float]:
        """Return each edge's delay in seconds, computed from the coordinates of its ends.

        An edge that lacks coordinates gets `given`. If `given` is None, it gets the median of the
        computed delays, or FALLBACK_DELAY if there are none.
        """
        ends = {id: None for edge in edges for id in edge.ends}
        positions = {id: measures.coordinates(self._graph, self._nodes[id]) for id in ends}
        delays = [
            measures.delay(one, other) if one and other else None
            for one, other in ((positions[edge.ends[0]], positions[edge.ends[1]]) for edge in edges)
        ]
        known = [delay for delay in delays if delay is not None]
        default = median(known) if known else FALLBACK_DELAY
        assumed = default if given is None else given
        remark = ""
        if given is None:
            remark = " (the median; --delay sets it)" if known else " (--delay sets it)"
        self._note(
            f"no coordinates, so their links have a delay of {assumed * 1000:.4g} ms{remark}",
            self._router_names(id for id, position in positions.items() if position is None),
        )
        return [assumed if delay is None else delay for delay in delays]

    def _rates(self, edges: list[Element]) -> list[float | None]:
        """Return each edge's rate, and add notes that count the two special cases.

        An edge with a range of speeds gets the lowest. One without a speed gets None: no limit.
        """
        speeds = [measures.speed(self._graph, edge) for edge in edges]
        ranges = sum(speed.lower_bound for speed in speeds if speed)
        for count, what in (
            (ranges, "a range of speeds, and its lowest"),
            (speeds.count(None), "no speed, and so no limit"),
        ):
            if count:
                self._notes.append(f"links with {what} as their rate: {count} of {len(edges)}")
        return [speed.rate if speed else None for speed in speeds]

    def _router_names(self, ids: Iterable[str]) -> list[str]:
        return [self._names[id] for id in ids]

    def _note(self, what: str, names: Sequence[str]) -> None:
        """Add a note that says what was done and to which routers, if there are any."""
        if names:
            more = (
                f" and {len(names) - MAX_NAMES_IN_NOTE} more"
                if len(names) > MAX_NAMES_IN_NOTE
                else ""
            )
            self._notes.append(f"{what}: {', '.join(names[:MAX_NAMES_IN_NOTE])}{more}")


def _normalized(label: str) -> str:
    return " ".join(unicodedata.normalize("NFC", label).split())


def _clean_name(label: str) -> str:
    """Turn a label into a valid node name, which is also safe in a comment or a terminal."""
    return _normalized("".join(filter(str.isprintable, _normalized(label))))[:LONGEST_NAME].strip()
