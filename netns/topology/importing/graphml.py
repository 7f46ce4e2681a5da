"""Parses GraphML with expat, which gives the line of every element.

networkx's reader is not used. It would invent a node for a misspelt edge, and merge two nodes with
the same id. A file that declares entities is refused, so nothing is expanded or fetched.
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
    element: Element | None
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
        self._skipped = 0  # blank lines ahead of the XML
        self._inside: list[_OpenElement] = []
        self._names: dict[str, str] = {}  # the attribute name of each <key> element, by its id
        self._defaults: list[tuple[str, str, str]] = []  # element kind, key id, value
        self._data: list[tuple[Element, str, str]] = []
        self._found = False

    def read(self, text: str) -> Graph:
        graph, xml = self._graph, text.lstrip()
        self._skipped = text.count("\n", 0, len(text) - len(xml))
        try:
            self._parser.Parse(xml, True)
        except expat.ExpatError as error:
            cause = expat.ErrorString(error.code)
            # An error in the last line, inside an open element, suggests a truncated file.
            if self._inside and error.lineno >= xml.rstrip().count("\n") + 1:
                cause += "; is the file whole?"
            graph.fail(error.lineno + self._skipped, f"not valid XML: {cause}")
        if not self._found:
            graph.fail(1, "no <graph> here")
        for element, key, value in self._data:
            element.attributes.setdefault(self._names.get(key, key).lower(), value)
        self._apply_defaults()
        return graph

    def _apply_defaults(self) -> None:
        for kind, elements in (("node", self._graph.nodes), ("edge", self._graph.edges)):
            defaults = {
                self._names[key].lower(): value
                for domain, key, value in self._defaults
                if domain in (kind, "all")
            }
            for element in elements:
                element.defaults = defaults

    @property
    def _line(self) -> int:
        return self._parser.CurrentLineNumber + self._skipped

    def _start(self, name: str, attributes: dict[str, str]) -> None:
        graph, tag = self._graph, name.rpartition(" ")[2]
        parent, inherited = self._inside[-1][:2] if self._inside else ("", {})
        element = None
        if len(self._inside) >= MAX_DEPTH:
            graph.fail(self._line, f"nested more than {MAX_DEPTH} levels deep")
        match parent, tag:
            case "", root if root != "graphml":
                graph.fail(self._line, f"this XML is {quoted(root)}, not GraphML")
            case "graphml", "key":
                key = attributes.setdefault("id", "")
                self._names[key] = attributes.get("attr.name", key)
            case "graphml", "graph":
                if self._found:
                    graph.fail(self._line, "a second graph starts here; keep one graph in a file")
                # `graph.about` holds the attributes of the graph itself, such as its name.
                self._found, element = True, graph.about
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
                default_directed = "true" if inherited.get("edgedefault") == "directed" else "false"
                element.directed = attributes.get("directed", default_directed) in ("true", "1")
        self._inside.append(_OpenElement(tag, attributes, element, []))

    def _end(self, _: str) -> None:
        tag, attributes, _element, pieces = self._inside.pop()
        if not self._inside:
            return
        parent, text = self._inside[-1], "".join(pieces)
        if tag == "data" and parent.element:
            self._data.append((parent.element, attributes.get("key", ""), text))
        elif (parent.tag, tag) == ("key", "default") and len(self._inside) == 2:
            key = parent.attributes
            self._defaults.append((key.get("for", "all"), key["id"], text))
        elif tag == "NodeLabel":  # yEd nests its label deep inside a node's data
            nodes = (outer.element for outer in self._inside if outer.tag == "node")
            self._data += ((node, "label", text) for node in nodes if node)

    def _characters(self, text: str) -> None:
        self._inside[-1].text.append(text)

    def _entity(self, name: str, *_: object) -> None:
        """Refuse an XML entity. The user must replace each use of the entity with its text."""
        self._graph.fail(self._line, f"declares the entity {quoted(name)}; write its text out")
