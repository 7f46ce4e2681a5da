"""The nodes and edges of a GraphML or GML file, as parsed and before they are interpreted."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NoReturn

from pimd.config.errors import InputError

MAX_DEPTH = 32  # the most levels of nested XML elements or GML lists
MAX_ELEMENTS = 200_000  # nodes and edges together, including those that the import leaves out


@dataclass(slots=True)
class Element:
    """A node, an edge or the graph. Attribute names are in lower case, and values are text."""

    line: int  # its line number in the file, for errors
    attributes: dict[str, str] = field(default_factory=dict)
    defaults: Mapping[str, str] = field(default_factory=dict)  # for attributes that it lacks
    id: str = ""  # for a node
    ends: tuple[str, str] = ("", "")  # for an edge: the IDs of its two nodes
    directed: bool = False

    def get(self, *names: str) -> str:
        """Return the value of the first of these attributes that is not empty, if there is one."""
        values = (self.attributes.get(name, self.defaults.get(name, "")) for name in names)
        return next(filter(None, map(str.strip, values)), "")


@dataclass(slots=True)
class Graph:
    """A parsed file. `metadata` holds the attributes of the graph itself, such as its name."""

    file: str
    metadata: Element = field(default_factory=lambda: Element(1))
    nodes: list[Element] = field(default_factory=list)
    edges: list[Element] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)  # remarks for the user on how the file was read

    def add(self, to: list[Element], line: int) -> Element:
        """Append a new element to `to`, which is `nodes` or `edges`, and return the element."""
        if len(self.nodes) + len(self.edges) >= MAX_ELEMENTS:
            self.fail(line, f"more than {MAX_ELEMENTS:,} nodes and edges")
        to.append(Element(line))
        return to[-1]

    def fail(self, line: int, cause: str) -> NoReturn:
        raise InputError(cause, place=f"{self.file}:{line}") from None
