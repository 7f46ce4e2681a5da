"""Parses GML, in which each key is followed by a number, a string or a list in brackets.

networkx's reader is not used. It refuses many Topology Zoo files, which have parallel edges but do
not declare `multigraph 1`. It also cannot give the line number of a node or an edge.
"""

import html
import re
from collections.abc import Iterator

from netns.topology.importing.graph import MAX_DEPTH, Element, Graph
from pimd.config.errors import quoted

# A token is a comment, a string, an unclosed quotation mark, a bracket, or a key or number.
_TOKEN = re.compile(r'#[^\n]*|"[^"]*"|"|[\[\]]|[^\s\[\]"]+')
_KEY = re.compile(r"[A-Za-z_]\w*")
_ENTITY = re.compile(r"&#?\w{1,32};")


def parse(text: str, file: str) -> Graph:
    graph = Graph(file)
    open_lists: list[tuple[str, Element]] = []  # each with its key, the outermost first
    graph_found = False
    tokens = _tokens(text, graph)
    for line, key in tokens:
        if key == "]" and open_lists:
            open_lists.pop()
            continue
        if not _KEY.fullmatch(key):
            graph.fail(line, f"not valid GML: {quoted(key)} is where a key is expected")
        _, value = next(tokens, (line, "]"))
        key = key.lower()
        if value == "]":
            graph.fail(line, f"not valid GML: {quoted(key)} has no value")
        elif value != "[":
            if open_lists:
                open_lists[-1][1].attributes.setdefault(key, _text(value))
        elif len(open_lists) >= MAX_DEPTH:
            graph.fail(line, f"nested more than {MAX_DEPTH} levels deep")
        elif key == "graph" and not open_lists:
            if graph_found:
                graph.fail(line, "a second graph starts here; keep one graph in a file")
            graph_found, graph.metadata.line = True, line
            open_lists.append((key, graph.metadata))
        elif key in ("node", "edge") and len(open_lists) == 1 and open_lists[0][0] == "graph":
            open_lists.append((key, graph.add(graph.nodes if key == "node" else graph.edges, line)))
        else:
            open_lists.append((key, Element(line)))
    if open_lists:
        key, element = open_lists[-1]
        graph.fail(
            element.line, f"the [ after {quoted(key)} is never closed; the file may be truncated"
        )
    if not graph_found:
        graph.fail(1, "no graph here; GML has `graph [`, and GraphML starts with `<`")
    for node in graph.nodes:
        node.id = node.get("id")
    for edge in graph.edges:
        edge.ends = edge.get("source"), edge.get("target")
        edge.directed = graph.metadata.get("directed") == "1"
    return graph


def _tokens(text: str, graph: Graph) -> Iterator[tuple[int, str]]:
    line, position = 1, 0
    for match in _TOKEN.finditer(text):
        line += text.count("\n", position, match.start())
        position, token = match.start(), match.group()
        if token == '"':
            graph.fail(line, "not valid GML: a quotation mark is never closed")
        if not token.startswith("#"):
            yield line, token


def _text(value: str) -> str:
    """Remove a value's quotes, and decode its HTML entities, such as `&amp;`."""
    return _ENTITY.sub(lambda match: html.unescape(match.group()), value.strip('"'))
