"""Field types of variable size, and `Entry`, which encodes and decodes a whole layout."""

from collections.abc import Callable
from typing import Any

from pimd.wire.address import IPV4, Family
from pimd.wire.pim.fields.addresses import AddressField
from pimd.wire.pim.fields.base import Field, Reader
from pimd.wire.pim.fields.implied import Count, Length
from pimd.wire.pim.fields.numbers import Boolean, Enumerated, Flags, Integer


class Bytes(Field, frozen=True):
    """A byte string, which is shown in hexadecimal in JSON.

    An earlier `Length` field of the same name gives its size. Without one, it extends to the end of
    the message.
    """

    def read(self, reader: Reader) -> bytes:
        return reader.take(reader.counts.pop(self.name, len(reader.data) - reader.at))

    def write(self, value: bytes) -> bytes:
        return value

    def to_json(self, value: bytes) -> str:
        return value.hex()


class Entry:
    """Several fields that make one value: an item of a `Repeated` field, or a `Nested` one.

    - `make` is the value's class, or a function that takes the fields as keyword arguments. If it
      is `tuple`, the value is a plain tuple in the order of the layout.
    - `layer` is the class name of the entry's scapy layer.
    - `title` is the name that scapy and Wireshark show. The title of a `Nested` entry may contain
      a field's name in braces, which Wireshark replaces with that field's value.
    """

    def __init__(
        self, make: Callable[..., Any], *layout: Field, layer: str = "", title: str = ""
    ) -> None:
        self.make, self.layout, self.layer, self.title = make, layout, layer, title
        if not all(isinstance(field, Field) for field in layout):
            raise TypeError("a layout holds only fields from pimd.wire.pim.fields")
        self.fields = {field.name: field for field in layout if field.has_value}
        self.counts = {field.name: field for field in layout if isinstance(field, Count)}
        # The value's attributes: those of a msgspec Struct or a NamedTuple, or else the layout's.
        declared = getattr(make, "__struct_fields__", getattr(make, "_fields", self.fields))
        self.attributes: tuple[str, ...] = tuple(declared)
        self._check()

    def read(self, reader: Reader) -> Any:
        outer_counts, reader.counts = reader.counts, {}  # each entry has its own counts
        values = {}
        for field in self.layout:
            value = field.read(reader)
            if field.has_value:
                values[field.name] = value
        reader.counts = outer_counts
        return tuple(values.values()) if self.make is tuple else self.make(**values)

    def write(self, value: Any) -> bytes:
        """Encode a value for an IPv4 message."""
        return self.write_in(IPV4, value)

    def write_in(self, family: Family, value: Any) -> bytes:
        values = self._values(value)
        written = {
            name: field.write_in(family, values[name]) for name, field in self.fields.items()
        }
        parts = []
        for field in self.layout:
            if field.has_value:
                parts.append(written[field.name])
            elif isinstance(field, Count):
                # A `Length` counts the encoded bytes, and a `Count` counts the items.
                counted = written if isinstance(field, Length) else values
                parts.append(field.write(len(counted[field.name])))
            else:
                parts.append(field.write_in(family, None))
        return b"".join(parts)

    def to_json(self, value: Any) -> Any:
        values = self._values(value)
        return {name: self.fields[name].to_json(values[name]) for name in self.attributes}

    @property
    def fixed_size(self) -> int:
        """The result of `fixed_size_in` for IPv4."""
        return self.fixed_size_in(IPV4)

    def fixed_size_in(self, family: Family) -> int:
        """Return the size of all fields but the `Repeated`, `Nested` and `Bytes` ones."""
        numbers = sum(f.size for f in self.layout if isinstance(f, Integer))
        return numbers + sum(f.size_in(family) for f in self.layout if isinstance(f, AddressField))

    def _values(self, value: Any) -> dict[str, Any]:
        if self.make is tuple:
            return dict(zip(self.fields, value, strict=True))
        return {name: getattr(value, name) for name in self.fields}

    def _check(self) -> None:
        """Raise TypeError for a layout that could not be written and read back."""
        names = [field.name for field in self.layout if field.has_value]
        for name in (*self.attributes, *names):
            if name not in self.attributes:
                raise TypeError(f"the layout has the field {name!r}, which is no attribute")
            if names.count(name) != 1:
                raise TypeError(f"the attribute {name!r} needs exactly one field in the layout")
        for position, field in enumerate(self.layout):
            later = self.layout[position + 1 :]
            if isinstance(field, Integer) and field.size not in (sizes := _allowed_sizes(field)):
                raise TypeError(f"the size of {field.name!r} must be one of {sizes} bytes")
            if isinstance(field, Count):
                kinds = (Nested, Bytes) if isinstance(field, Length) else (Repeated,)
                if not any(isinstance(f, kinds) and f.name == field.name for f in later):
                    wanted = " or ".join(f"{kind.__name__}({field.name!r})" for kind in kinds)
                    raise TypeError(
                        f"{type(field).__name__}({field.name!r}) needs a later {wanted}"
                    )
            if later and isinstance(field, Repeated | Bytes) and field.name not in self.counts:
                needed = "Count" if isinstance(field, Repeated) else "Length"
                raise TypeError(f"{field.name!r} is not the last field, so it needs a {needed}")


def _allowed_sizes(field: Integer) -> tuple[int, ...]:
    """Return the sizes in bytes that both scapy and Wireshark support for this type of field."""
    if isinstance(field, Count):
        return 1, 2, 4
    if isinstance(field, Boolean | Enumerated | Flags):
        return 1, 2, 3, 4
    return (1, 2, 4, 8) if field.signed else (1, 2, 3, 4, 8)


class Repeated(Field, frozen=True):
    """A sequence of items, which is decoded to a tuple.

    An earlier `Count` field of the same name gives the number of items. Without one, the items
    extend to the end of the message.
    """

    item: Integer | AddressField | Entry

    def read(self, reader: Reader) -> tuple[Any, ...]:
        if self.name in reader.counts:
            return tuple(self.item.read(reader) for _ in range(reader.counts[self.name]))
        items = []
        while reader.at < len(reader.data):
            items.append(self.item.read(reader))
        return tuple(items)

    def write_in(self, family: Family, value: Any) -> bytes:
        return b"".join([self.item.write_in(family, item) for item in value])

    def to_json(self, value: Any) -> list[Any]:
        return [self.item.to_json(item) for item in value]


class Nested(Field, frozen=True):
    """A field whose value is one `Entry`.

    If it has a `Length` field, any bytes between the entry's last field and that length are
    ignored.

    In scapy and in Wireshark's filters, the entry's fields are named like fields of the message
    itself, with `prefix` before each name. The default is this field's name and an underscore.
    """

    entry: Entry
    prefix: str | None = None

    def read(self, reader: Reader) -> Any:
        if self.name not in reader.counts:
            return self.entry.read(reader)
        start = reader.at
        reader.at += reader.counts[self.name]
        return self.entry.read(Reader(reader.data[start : reader.at], reader.family))

    def write_in(self, family: Family, value: Any) -> bytes:
        return self.entry.write_in(family, value)

    def to_json(self, value: Any) -> Any:
        return self.entry.to_json(value)

    @property
    def name_prefix(self) -> str:
        return f"{self.name}_" if self.prefix is None else self.prefix
