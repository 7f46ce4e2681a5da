"""The base class of the PIM messages that extensions add. docs/protocol.md shows how to use it.

`pim.decode` returns such a message as an `Unknown`, so a router without the extension drops it.
The extension recognises it with `matches` and reads it with `decode`.
"""

import re
from collections.abc import Iterator
from functools import cache
from typing import ClassVar, NamedTuple, Self

from pimd.wire import summary
from pimd.wire.address import IPV4, Family
from pimd.wire.pim.fields import AddressField, Entry, Field, Integer, Mark, Reader
from pimd.wire.pim.messages import Message, Unknown
from pimd.wire.summary import Row

EXTENDED_TYPE = 15  # a PIM type that is divided into subtypes (RFC 9436)
# The type of pimd's own Hello option Capabilities. The option has one bit for each extension that
# sends messages, so a router knows which messages its neighbours understand.
CAPABILITIES = 65100

# The PIM types that the core decodes; `codec` lists their classes.
_STANDARD_TYPES = (0, 1, 2, 3, 4, 5, 8)
# `pimd decode` adds these keys to a message's JSON, so a message's attributes need other names.
_ROW_KEYS = ("frame", "type", "time", "interface", "from", "to")


class HelloOption(NamedTuple):
    """A Hello option of an extension, whose value is one field of fixed size."""

    type: int
    field: Integer | AddressField


class ExtensionMessage(Message, frozen=True):
    """A PIM message of an extension. A subclass sets `name`, `code` and `layout`."""

    # The second byte of the PIM header. Its top four bits are the subtype (RFC 9436). The other
    # four distinguish the messages of one subtype.
    code: ClassVar[int]
    layout: ClassVar[tuple[Field, ...]] = ()  # the fields after the header, in wire order
    type: ClassVar[int] = EXTENDED_TYPE
    # The name that Wireshark shows. By default, the name "link-probe" gives "Link Probe".
    title: ClassVar[str] = ""
    # The name of the scapy layer. By default, "link-probe" gives PIMLinkProbe. Several messages may
    # share one layer.
    layer: ClassVar[str] = ""
    # The fields that `pimd decode` prints as text. None means all fields.
    summary: ClassVar[tuple[str, ...] | None] = None

    @classmethod
    def matches(cls, message: Unknown) -> bool:
        """Whether a received message is of this class. It may still be malformed."""
        same_code = message.flags == cls.code and message.type == cls.type
        return same_code and message.body.startswith(cls.mark())

    @classmethod
    def decode(cls, message: Unknown) -> Self:
        """Decode a message for which `matches` is true. Raises DecodeError if it is malformed."""
        decoded: Self = _body_codec(cls).read(Reader(message.body, message.family))
        return decoded

    @classmethod
    def mark(cls) -> bytes:
        """Return the constant bytes that begin the body (a `fields.Mark`), or b"" if none do.

        They act as a magic number. A message needs them if its PIM type is also assigned to another
        variant of PIM, such as dense mode.
        """
        layout = _body_codec(cls).layout
        return layout[0].value if layout and isinstance(layout[0], Mark) else b""

    def body(self, family: Family = IPV4) -> bytes:
        """Return the bytes after the PIM header.

        Raises ValueError if a number does not fit its field.
        """
        return _body_codec(self.__class__).write_in(family, self)

    def to_json(self) -> Row:
        row: Row = _body_codec(self.__class__).to_json(self)
        return row

    @classmethod
    def summarize(cls, row: Row) -> Iterator[str]:
        """Yield the items that `pimd decode` prints. `row` is the result of `to_json`."""
        names = _body_codec(cls).attributes
        in_heading = []  # the fields that are printed first, as (S, G) or as the group alone
        if "group" in names:
            in_heading = ["group", "source"]
            yield summary.flow(row) if "source" in names else str(row["group"])
        if keys := cls.summary or [name for name in names if name not in in_heading]:
            yield from summary.named(row, *keys)

    @classmethod
    def check(cls) -> None:
        """Raise TypeError if the class is not a complete description of a message."""
        for name in cls.__struct_fields__:
            if name in (*_ROW_KEYS, "name", "code") or hasattr(ExtensionMessage, name):
                raise TypeError(f"{name!r} cannot be the name of an attribute; choose another")
        if not re.fullmatch(r"[a-z][a-z0-9-]*", str(getattr(cls, "name", ""))):
            raise TypeError('it needs a name in lower case, such as name = "link-probe"')
        if getattr(cls, "code", None) not in range(256):
            raise TypeError("it needs a code of one byte, such as code = 0xE0")
        if cls.type not in range(16) or cls.type in _STANDARD_TYPES:
            raise TypeError(f"PIM type {cls.type} is not available to extensions")
        for name in set(cls.summary or ()) - set(_body_codec(cls).attributes):
            raise TypeError(f"its summary names {name!r}, which is no attribute")

    @classmethod
    def full_title(cls) -> str:
        return cls.title or cls.name.replace("-", " ").title()


@cache
def _body_codec(kind: type[ExtensionMessage]) -> Entry:
    """Return the `Entry`, a sequence of fields, that encodes and decodes a message's body.

    It is built on first use, so that importing a message's class is fast.
    """
    if not isinstance(kind.layout, tuple | list):
        raise TypeError("the layout must be a tuple; a single field needs a comma after it")
    return Entry(kind, *kind.layout)
