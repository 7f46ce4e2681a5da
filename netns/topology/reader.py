"""Validates the user's input, and raises errors that say where the mistake is.

An error in a lab file has a line number. An error in the arguments of a script or a command has
only the argument's name.
"""

import unicodedata
from collections.abc import Collection, Mapping
from typing import Annotated, Any, NoReturn

from msgspec import Meta

from netns.errors import LabError
from netns.topology.plan import Node, Plan, Port
from pimd.config.errors import InputError, KeyPath, path_text, quoted, suggestion
from pimd.config.file import config_from
from pimd.config.model import Config
from pimd.config.schema import Locate, convert, nowhere
from pimd.extensions.registry import check_listed

Time = Annotated[float, Meta(ge=0, le=1e7, extra={"unit": "duration"})]  # seconds

LONGEST_NAME = 100
_MAX_LISTED_CHOICES = 12  # an error lists the valid names only if there are at most this many
# The Unicode categories that a name may not contain: control characters, surrogates, unassigned
# code points, and line and paragraph separators.
_FORBIDDEN_CATEGORIES = ("Cc", "Cs", "Cn", "Zl", "Zp")


class Reader:
    """Converts and checks values.

    Each `path` is the value's position in the input, such as ("links", 3, "delay"). `locate` turns
    a path into a file name and a line number. `written` is a value that has not been checked yet.
    """

    def __init__(self, locate: Locate = nowhere) -> None:
        self._locate = locate

    def place(self, path: KeyPath) -> str:
        """Describe a position in the input, as in "lab.yaml:12: links[3].delay"."""
        return ": ".join(filter(None, (self._locate(path), path_text(path))))

    def fail(self, path: KeyPath, cause: str) -> NoReturn:
        raise LabError(": ".join(filter(None, (self.place(path), cause))))

    def unknown(self, name: str, what: str, known: Collection[str], path: KeyPath) -> NoReturn:
        """Raise LabError for an unknown name, and suggest a similar one or list the choices."""
        choices = (
            f"; choose from {', '.join(known)}" if 0 < len(known) <= _MAX_LISTED_CHOICES else ""
        )
        # `suggestion` misses two swapped letters in a short name, so look for those first.
        same_letters = [other for other in known if sorted(other) == sorted(name)]
        hint = (
            f"; did you mean {quoted(same_letters[0])}?"
            if same_letters
            else suggestion(name, known)
        )
        self.fail(path, f"no {what} is named {quoted(name)}{hint or choices}")

    def convert(self, data: Any, kind: Any, path: KeyPath) -> Any:
        """Validate data against the type `kind`, and return it as a value of that type."""
        try:
            return convert(data, kind, self._locate, path)
        except InputError as error:
            raise LabError(str(error)) from None

    def config(self, data: Any, path: KeyPath) -> Config:
        """Validate a daemon's configuration, including the extensions that it lists."""
        try:
            config = config_from(data, self._locate, path)
        except InputError as error:
            raise LabError(str(error)) from None
        try:
            check_listed(config)
        except InputError as error:
            self.fail((*path, "extensions"), str(error))
        return config

    def plain(self, data: Any) -> Any:
        """Convert Python values to what a lab file would give: dicts, lists, text and None."""
        if isinstance(data, Mapping):
            return {self.plain(str(key)): self.plain(value) for key, value in data.items()}
        if isinstance(data, list | tuple | range):
            return [self.plain(item) for item in data]
        return None if data is None else unicodedata.normalize("NFC", str(data))

    def name(self, written: Any, path: KeyPath) -> str:
        """Validate the name of a new node, link or lab."""
        if not isinstance(written, str) or not written.strip():
            self.fail(path, "expected a name")
        if len(written) > LONGEST_NAME:
            self.fail(path, f"a name has at most {LONGEST_NAME} characters")
        if any(unicodedata.category(letter) in _FORBIDDEN_CATEGORIES for letter in written):
            self.fail(path, f"{quoted(written)} holds a control character; remove it")
        return written

    def names(self, written: Any, path: KeyPath) -> list[str]:
        """Validate a list of distinct names, or a single name."""
        names = written if isinstance(written, list) else [written]
        seen: set[str] = set()
        for position, name in enumerate(names):
            if not isinstance(name, str):
                self.fail((*path, position), "expected a list of names, such as [r1, r2]")
            if name in seen:
                self.fail((*path, position), f"{quoted(name)} is named twice; remove one")
            seen.add(name)
        return names

    def node(self, plan: Plan, name: Any, path: KeyPath) -> Node:
        return self._find(plan, name, path, "router or host", plan.nodes.values())

    def router(self, plan: Plan, name: Any, path: KeyPath) -> Node:
        node = self._find(plan, name, path, "router", plan.routers)
        if not node.is_router:
            self.fail(path, f"{node.name} is a host; name a router")
        return node

    def host(self, plan: Plan, name: Any, path: KeyPath) -> Node:
        node = self._find(plan, name, path, "host", plan.hosts)
        if node.is_router:
            self.fail(path, f"{node.name} is a router; name one of the hosts")
        return node

    def port(self, node: Node, towards: str, path: KeyPath) -> Port:
        """Return the port that leads to the neighbour or link `towards`. Exactly one must."""
        ports = ports_towards(node, towards)
        if not ports:
            known = [port.leads_to for port in node.ports]
            self.unknown(towards, f"neighbour or link of {node.name}", known, path)
        if len(ports) > 1:
            links = ", ".join(port.link.name for port in ports)
            self.fail(path, f"{node.name} has several links to {towards}; name one of {links}")
        return ports[0]

    def _find(
        self, plan: Plan, name: Any, path: KeyPath, what: str, candidates: Collection[Node]
    ) -> Node:
        if not isinstance(name, str):
            self.fail(path, f"expected the name of a {what}")
        node = plan.nodes.get(name) or plan.nodes.get(unicodedata.normalize("NFC", name))
        return node or self.unknown(name, what, [node.name for node in candidates], path)


def ports_towards(node: Node, name: str) -> list[Port]:
    """Return the node's ports that a name refers to.

    The name is first taken as that of a link, or of the node at a link's other end. If no port
    matches, it is taken as another node on a LAN, and finally as a device name such as eth0.
    """
    return (
        [port for port in node.ports if name in (port.link.name, port.leads_to)]
        or [port for port in node.ports if any(peer.node.name == name for peer in port.peers)]
        or [port for port in node.ports if port.name == name]
    )
