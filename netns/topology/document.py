"""Parses YAML into plain data, and remembers the line of every value.

Every scalar stays text, and the schema decides what it means. So `NO`, `on` and `1` are names where
a name is expected, and `010` is not octal. The data is built from the parser's events without
recursion, and an alias counts with its expanded size. So a malicious file is refused before it uses
much time or memory.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NoReturn

import yaml

from netns.errors import LabError

MAX_BYTES = 16 * 2**20
MAX_VALUES = 2_000_000  # with aliases expanded
MAX_DEPTH = 32

_Parser = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
_TOO_DEEP = f"nested more than {MAX_DEPTH} levels deep"
_NULL_SPELLINGS = ("", "~", "null", "Null", "NULL")


@dataclass(slots=True)
class _Value:
    """A parsed YAML value with its line. `size` counts the values in it, and `depth` its levels."""

    data: Any
    line: int
    size: int = 1
    depth: int = 0
    children: dict[str | int, "_Value"] = field(default_factory=dict)  # by key, or by list index
    # The fields below are used only while the value is being parsed. `key` is a mapping's key whose
    # value comes next, and `merged` holds the mappings given with `<<`.
    anchor: str | None = None
    key: "_Value | None" = None
    merged: list["_Value"] = field(default_factory=list)


class Document:
    """A parsed YAML file. `data` is its content, and `locate` finds the line of a value."""

    def __init__(self, text: str, name: str) -> None:
        self._name = name
        self._anchors: dict[str, _Value] = {}
        self._open_collections: list[_Value] = []
        self._root: _Value | None = None
        self._value_count = 0
        try:
            for event in yaml.parse(text, _Parser):
                self._handle_event(event)
        except yaml.MarkedYAMLError as error:
            self._syntax_error(error, text)
        except yaml.reader.ReaderError as error:
            if _Parser is yaml.SafeLoader:  # it counts characters, and the C parser counts bytes
                lines_before = text.count("\n", 0, error.position)
            else:
                lines_before = text.encode().count(b"\n", 0, error.position)
            self._fail(lines_before + 1, "a control character is not allowed here; remove it")
        self.data: Any = self._root.data if self._root else None

    def locate(self, path: Sequence[str | int]) -> str:
        """Return `file:line` of the value at a path, or of its nearest ancestor that exists."""
        value = self._root or _Value(None, 1)
        for key in path:
            if key not in value.children:
                break
            value = value.children[key]
        return f"{self._name}:{value.line}"

    def _handle_event(self, event: Any) -> None:
        line = event.start_mark.line + 1
        match event:
            case yaml.ScalarEvent():
                self._count_values(1, line)
                collection = self._open_collections[-1] if self._open_collections else None
                # A key or a list item is never null, so a node can have the name "null".
                may_be_null = collection is None or collection.key is not None
                is_quoted = bool(event.style)
                is_null = may_be_null and not is_quoted and event.value in _NULL_SPELLINGS
                self._add(_Value(None if is_null else event.value, line, anchor=event.anchor))
            case yaml.AliasEvent():
                anchored = self._anchors.get(event.anchor or "")
                if anchored is None:
                    self._fail(line, f"*{event.anchor} names no anchor whose value ends above it")
                self._count_values(anchored.size, line, anchored.depth)
                self._add(
                    _Value(anchored.data, line, anchored.size, anchored.depth, anchored.children)
                )
            case yaml.MappingStartEvent() | yaml.SequenceStartEvent():
                self._count_values(1, line, depth=1)
                data: Any = {} if isinstance(event, yaml.MappingStartEvent) else []
                self._open_collections.append(_Value(data, line, depth=1, anchor=event.anchor))
            case yaml.CollectionEndEvent():
                value = self._open_collections.pop()
                for other in value.merged:
                    for key, child in other.children.items():
                        value.data.setdefault(key, child.data)
                        value.children.setdefault(key, child)
                self._add(value)

    def _add(self, value: _Value) -> None:
        """Add a complete value to the enclosing list or mapping, or make it the root."""
        if value.anchor:
            self._anchors[value.anchor] = value
        if not self._open_collections:
            if self._root and self._root.data is not None and value.data is not None:
                self._fail(value.line, "a second document starts here; a file holds one lab")
            if value.data is not None:
                self._root = value
            return
        collection = self._open_collections[-1]
        collection.size += value.size
        collection.depth = max(collection.depth, value.depth + 1)
        if isinstance(collection.data, list):
            collection.children[len(collection.data)] = value
            collection.data.append(value.data)
        elif collection.key is None:
            collection.key = value
        else:
            key, collection.key = collection.key, None
            self._add_to_mapping(collection, key, value)

    def _add_to_mapping(self, mapping: _Value, key: _Value, value: _Value) -> None:
        if not isinstance(key.data, str):
            self._fail(key.line, "a key must be a name; put it in quotes")
        if key.data == "<<":
            others = list(value.children.values()) if isinstance(value.data, list) else [value]
            if not all(isinstance(other.data, dict) for other in others):
                self._fail(key.line, "<< takes a mapping, such as <<: *defaults")
            mapping.merged += others
        elif key.data in mapping.data:
            first = mapping.children[key.data].line
            self._fail(
                key.line, f'"{key.data}" was already given on line {first}; keep one of them'
            )
        else:
            mapping.data[key.data] = value.data
            mapping.children[key.data] = _Value(value.data, key.line, children=value.children)

    def _count_values(self, size: int, line: int, depth: int = 0) -> None:
        """Count new values, and fail if the file exceeds MAX_VALUES or MAX_DEPTH."""
        self._value_count += size
        if self._value_count > MAX_VALUES:
            self._fail(line, f"more than {MAX_VALUES:,} values, counting what aliases stand for")
        if len(self._open_collections) + depth > MAX_DEPTH:
            self._fail(line, _TOO_DEEP)

    def _syntax_error(self, error: yaml.MarkedYAMLError, text: str) -> NoReturn:
        lines = text.rstrip().split("\n")
        line = min(error.problem_mark.line + 1 if error.problem_mark else 1, len(lines))
        cause = f"not valid YAML: {error.problem}"
        if "nesting" in cause:  # the parser reads ahead, and has reached its own limit first
            cause = _TOO_DEEP
        elif lines[line - 1].startswith("```"):
            cause = "a Markdown fence was copied with the lab; remove the ``` lines"
        elif "\t" in lines[line - 1]:
            cause += "; indent with spaces, not tabs"
        elif error.context_mark and error.context and "flow" in error.context:
            # YAML calls the notation with [] and {} "flow style".
            start = min(error.context_mark.line + 1, line)
            cause += f"; check the brackets and commas from line {start} on"
        else:
            cause += "; check the indentation, and quote a name that holds punctuation"
        self._fail(line, cause)

    def _fail(self, line: int, cause: str) -> NoReturn:
        raise LabError(f"{self._name}:{line}: {cause}") from None
