"""Parses GML, in which each key is followed by a number, a string or a list in brackets.

networkx's reader is not used. It refuses many Topology Zoo files, whose parallel edges are not
declared, and it cannot give the line of a node or an edge.
"""

import html
import re
from collections.abc import Iterator

from netns.topology.importing.graph import MAX_DEPTH, Element, Graph
from pimd.config.errors import quoted

_TOKEN = re.compile(r'#[^\n]*|"[^"]*"|"|[\[\]]|[^\s\[\]"]+')
_KEY = re.compile(r"[A-Za-z_]\w*")
_ENTITY = re.compile(r"&#?\w{1,32};")


def parse(text: str, file: str) -> Graph:
    graph = Graph(file)
    inside: list[tuple[str, Element]] = []  # the lists that are open
    found = False
    tokens = _tokens(text, graph)
    for line, key in tokens:
        if key == "]" and inside:
            inside.pop()
            continue
        if not _KEY.fullmatch(key):
            graph.fail(line, f"not valid GML: {quoted(key)} stands where a key belongs")
        _, value = next(tokens, (line, "]"))
        key = key.lower()
        if value == "]":
            graph.fail(line, f"not valid GML: {quoted(key)} has no value")
        elif value != "[":
            if inside:
                inside[-1][1].attributes.setdefault(key, _text(value))
        elif len(inside) >= MAX_DEPTH:
            graph.fail(line, f"nested more than {MAX_DEPTH} levels deep")
        elif key == "graph" and not inside:
            if found:
                graph.fail(line, "a second graph starts here; keep one graph in a file")
            found, graph.about.line = True, line
            inside.append((key, graph.about))
        elif key in ("node", "edge") and len(inside) == 1 and inside[0][0] == "graph":
            inside.append((key, graph.add(graph.nodes if key == "node" else graph.edges, line)))
        else:
            inside.append((key, Element(line)))
    if inside:
        key, element = inside[-1]
        graph.fail(element.line, f"the [ after {quoted(key)} is never closed; is the file whole?")
    if not found:
        graph.fail(1, "no graph here; GML has `graph [`, and GraphML starts with `<`")
    for node in graph.nodes:
        node.id = node.get("id")
    for edge in graph.edges:
        edge.ends = edge.get("source"), edge.get("target")
        edge.directed = graph.about.get("directed") == "1"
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
    return _ENTITY.sub(lambda match: html.unescape(match.group()), value.strip('"'))
