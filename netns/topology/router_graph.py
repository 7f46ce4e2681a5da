"""An imported or generated graph of routers, and its conversion to a lab file."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from random import Random
from typing import Any, NamedTuple

import networkx as nx
import yaml

from netns.topology.network import MAX_LINKS, MAX_NODES
from pimd.config.units import format_rate

GROUP = "239.1.1.1"  # the group that a generated lab sends to
# Hosts are at most this far from the RP, so that a packet's TTL does not expire on the path from
# the source through the RP to a receiver.
MAX_HOPS_FROM_RP = 30


class Edge(NamedTuple):
    """A link between the two routers that are named `one` and `other`."""

    one: str
    other: str
    delay: float | None = None  # seconds
    rate: float | None = None  # bits a second


@dataclass(slots=True)
class RouterGraph:
    """Routers and the links between them, without hosts, addresses or settings."""

    name: str
    routers: list[str]
    edges: list[Edge]
    notes: list[str] = field(
        default_factory=list
    )  # what the import had to change in the file's graph; one printable line each

    def graph(self) -> "nx.Graph[str]":
        graph: nx.Graph[str] = nx.Graph()
        graph.add_nodes_from(self.routers)
        graph.add_edges_from((edge.one, edge.other) for edge in self.edges)
        return graph

    def network(self) -> dict[str, Any]:
        """Return a lab file's `name`, `routers` and `links`, without hosts, RP or steps."""
        return {
            "name": self.name,
            "routers": list(self.routers),
            "links": [_link(edge) for edge in self.edges],
        }

    def max_receivers(self) -> int:
        """Return how many receivers can be added within a lab's MAX_NODES and MAX_LINKS.

        Each receiver, and the source too, is one more node and one more link.
        """
        return max(0, min(MAX_NODES - len(self.routers), MAX_LINKS - len(self.edges)) - 1)

    def lab(self, receivers: int, seed: int = 0) -> dict[str, Any]:
        """Return a lab with a central RP, a source far from it, and randomly placed receivers."""
        lab, graph = self.network(), self.graph()
        if not receivers:
            return lab
        rp = self._centre(graph)
        near = list(nx.single_source_shortest_path_length(graph, rp, MAX_HOPS_FROM_RP))
        first_hop = near.pop()  # the list is ordered by distance, so this is the farthest router
        Random(seed).shuffle(near)
        last_hops = [*near, first_hop]
        taken = set(self.routers)
        source = _unused_name("src", taken)
        hosts = {
            _unused_name(f"rcv{n + 1}", taken): last_hops[n % len(last_hops)]
            for n in range(receivers)
        }
        steps: list[dict[str, Any]] = [{"at": "0s", "join": host, "group": GROUP} for host in hosts]
        steps.append({"at": "1s", "send": source, "group": GROUP, "pps": 100, "for": "5s"})
        return lab | {"hosts": {source: first_hop} | hosts, "rp": rp, "steps": steps}

    def _centre(self, graph: "nx.Graph[str]") -> str:
        """Estimate the centre of the largest component: the middle of a long shortest path."""
        component = max(nx.connected_components(graph), key=len)
        end = next(router for router in self.routers if router in component)
        start = end
        # Go to the farthest router, and from there to the farthest router again.
        for _ in range(2):
            start, end = end, list(nx.single_source_shortest_path_length(graph, end))[-1]
        path = nx.shortest_path(graph, start, end)
        return path[len(path) // 2]


def to_yaml(lab: dict[str, Any], comments: Sequence[str] = ()) -> str:
    """Format a lab file, with one link or step on each line."""
    dumper = getattr(yaml, "CSafeDumper", yaml.SafeDumper)
    text = yaml.dump(
        {key: _mark_inline(key, value) for key, value in lab.items()},
        Dumper=_inline_dumper(dumper),
        sort_keys=False,
        allow_unicode=True,
        default_flow_style=False,
        width=100,
    )
    return "".join(f"# {comment}\n" for comment in comments) + text


class _Inline(NamedTuple):
    """A value that is written in YAML's flow style, such as [r1, r2]."""

    value: Any


def _mark_inline(key: str, value: Any) -> Any:
    if key in ("links", "steps"):
        return [_Inline(item) for item in value]
    return _Inline(value) if key == "routers" else value


def _inline_dumper(base: Any) -> Any:
    """Return a subclass of a YAML dumper that writes `_Inline` values in flow style."""

    def represent(dumper: Any, inline: _Inline) -> Any:
        node = dumper.represent_data(inline.value)
        node.flow_style = True
        return node

    dumper: Any = type("Dumper", (base,), {})
    dumper.add_representer(_Inline, represent)
    return dumper


def _link(edge: Edge) -> dict[str, Any]:
    link: dict[str, Any] = {"between": [edge.one, edge.other]}
    if edge.delay and (milliseconds := round(edge.delay * 1000, 3)):
        link["delay"] = f"{milliseconds:.10g}ms"
    if edge.rate:
        link["rate"] = format_rate(edge.rate)
    return link


def _unused_name(name: str, taken: set[str]) -> str:
    while name in taken:
        name += "-host"
    return name
