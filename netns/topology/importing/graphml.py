"""Parses GraphML with expat, which gives the line of every element.

networkx's reader is not used. It would add a node if an edge names an unknown one, and it would
merge two nodes with the same id. A file that declares entities is refused, so nothing is expanded
or fetched.
"""

from typing import NamedTuple
from xml.parsers import expat

from netns.topology.importing.graph import MAX_DEPTH, Element, Graph
from pimd.config.errors import quoted


def parse(text: str, file: str) -> Graph:
    return _Reader(file).read(text)


class _OpenElement(NamedTuple):
    """An XML element whose end tag has not been read yet."""

    tag: str
    attributes: dict[str, str]
    element: Element | None  # the node, edge or graph that it describes, if any
    text: list[str]


class _Reader:
    """Builds a `Graph` from expat's callbacks."""

    def __init__(self, file: str) -> None:
        self._graph = Graph(file)
        self._parser = expat.ParserCreate(namespace_separator=" ")
        self._parser.StartElementHandler = self._start
        self._parser.EndElementHandler = self._end
        self._parser.CharacterDataHandler = self._characters
        self._parser.EntityDeclHandler = self._entity
        self._leading_blank_lines = 0  # these are not passed to expat
        self._open_elements: list[_OpenElement] = []
        self._attribute_names: dict[str, str] = {}  # by the id of their <key> element
        self._defaults: list[tuple[str, str, str]] = []  # element kind, key id, value
        self._data: list[tuple[Element, str, str]] = []  # each <data>: its owner, key id, value
        self._graph_found = False

    def read(self, text: str) -> Graph:
        graph, xml = self._graph, text.lstrip()
        self._leading_blank_lines = text.count("\n", 0, len(text) - len(xml))
        try:
            self._parser.Parse(xml, True)
        except expat.ExpatError as error:
            cause = expat.ErrorString(error.code)
            # An error in the last line, inside an open element, suggests a truncated file.
            if self._open_elements and error.lineno >= xml.rstrip().count("\n") + 1:
                cause += "; the file may be truncated"
            graph.fail(error.lineno + self._leading_blank_lines, f"not valid XML: {cause}")
        if not self._graph_found:
            graph.fail(1, "no <graph> here")
        for element, key, value in self._data:
            element.attributes.setdefault(self._attribute_names.get(key, key).lower(), value)
        self._apply_defaults()
        return graph

    def _apply_defaults(self) -> None:
        for kind, elements in (("node", self._graph.nodes), ("edge", self._graph.edges)):
            defaults = {
                self._attribute_names[key].lower(): value
                for applies_to, key, value in self._defaults
                if applies_to in (kind, "all")
            }
            for element in elements:
                element.defaults = defaults

    @property
    def _line(self) -> int:
        return self._parser.CurrentLineNumber + self._leading_blank_lines

    def _start(self, name: str, attributes: dict[str, str]) -> None:
        graph, tag = self._graph, name.rpartition(" ")[2]
        parent, parent_attributes = self._open_elements[-1][:2] if self._open_elements else ("", {})
        element = None
        if len(self._open_elements) >= MAX_DEPTH:
            graph.fail(self._line, f"nested more than {MAX_DEPTH} levels deep")
        match parent, tag:
            case "", root if root != "graphml":
                graph.fail(self._line, f"this XML is {quoted(root)}, not GraphML")
            case "graphml", "key":
                key = attributes.setdefault("id", "")
                self._attribute_names[key] = attributes.get("attr.name", key)
            case "graphml", "graph":
                if self._graph_found:
                    graph.fail(self._line, "a second graph starts here; keep one graph in a file")
                self._graph_found, element = True, graph.metadata
            case "node" | "edge", "graph":
                graph.fail(self._line, "a graph inside a node or an edge; ungroup it first")
            case "graph", "hyperedge":
                graph.fail(self._line, "a hyperedge; remove it, and add a LAN to the lab file")
            case "graph", "node":
                element = graph.add(graph.nodes, self._line)
                element.id = attributes.get("id", "").strip()
            case "graph", "edge":
                element = graph.add(graph.edges, self._line)
                element.ends = (
                    attributes.get("source", "").strip(),
                    attributes.get("target", "").strip(),
                )
                default_directed = (
                    "true" if parent_attributes.get("edgedefault") == "directed" else "false"
                )
                element.directed = attributes.get("directed", default_directed) in ("true", "1")
        self._open_elements.append(_OpenElement(tag, attributes, element, []))

    def _end(self, _: str) -> None:
        tag, attributes, _element, pieces = self._open_elements.pop()
        if not self._open_elements:
            return
        parent, text = self._open_elements[-1], "".join(pieces)
        if tag == "data" and parent.element:
            self._data.append((parent.element, attributes.get("key", ""), text))
        elif (parent.tag, tag) == ("key", "default") and len(self._open_elements) == 2:
            key = parent.attributes
            self._defaults.append((key.get("for", "all"), key["id"], text))
        elif tag == "NodeLabel":  # the graph editor yEd nests a label deep inside a node's data
            nodes = (outer.element for outer in self._open_elements if outer.tag == "node")
            self._data += ((node, "label", text) for node in nodes if node)

    def _characters(self, text: str) -> None:
        self._open_elements[-1].text.append(text)

    def _entity(self, name: str, *_: object) -> None:
        """Refuse the declaration of an XML entity."""
        cause = f"declares the entity {quoted(name)}; replace each use of it with its text"
        self._graph.fail(self._line, cause)
