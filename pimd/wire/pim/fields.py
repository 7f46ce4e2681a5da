"""The field types with which an extension describes the layout of its messages.

A layout lists fields in their order on the wire. Each field can read itself, write itself and give
its value as JSON. The scapy layers (`pimd.layers.derived`) and the Wireshark dissector
(`pimd.cli.dissector`) are generated from the same layout.

If no type here has the conversion that you need, subclass `Integer` and override `to_wire`,
`from_wire` or `to_json`.
"""

from collections.abc import Callable, Mapping
from enum import IntEnum, IntFlag
from math import inf
from typing import Any, ClassVar

from msgspec import Struct

from pimd.wire.address import BITS, format_address
from pimd.wire.errors import DecodeError
from pimd.wire.pim import encoded


class NamedCode(IntEnum):
    """An enumeration whose members are shown by name, such as `no-path` for NO_PATH."""

    @classmethod
    def name_of(cls, code: int) -> str:
        known = code in cls._value2member_map_
        return cls(code).name.lower().replace("_", "-") if known else f"code-{code}"


class Reader:
    """A position in the bytes that are being decoded."""

    def __init__(self, data: bytes) -> None:
        self.data = data
        self.at = 0
        # The value of each Count and Length that was read, by the name of the field it measures.
        self.counts: dict[str, int] = {}

    def take(self, size: int) -> bytes:
        """Return the next `size` bytes, and move past them. Raises DecodeError."""
        self.at += size
        if self.at > len(self.data):
            raise DecodeError("truncated", f"an extension's message of {len(self.data)} bytes")
        return self.data[self.at - size : self.at]


class _Names(Struct, frozen=True, kw_only=True):
    """The names of a field in Wireshark and scapy. An empty string means the field's `name`."""

    label: str = ""  # the text that Wireshark prints before the value
    layer: str = ""  # the field's name in the scapy layer
    filter: str | None = ""  # its name in Wireshark's display filters; None hides the field


class Field(_Names, frozen=True):
    """A part of a message. `name` is the attribute that holds its value, and its key in JSON.

    This class is abstract. Each kind of field defines `read` and `write`.
    """

    name: str

    has_value: ClassVar[bool] = True  # false if the message has no attribute for this field

    def read(self, reader: Reader) -> Any:
        """Decode the field at the reader's position. Raises DecodeError."""
        raise NotImplementedError

    def write(self, value: Any) -> bytes:
        raise NotImplementedError

    def to_json(self, value: Any) -> Any:
        return value


# Numbers


class _Number(Field, frozen=True, kw_only=True):
    """The keyword options of an `Integer`."""

    signed: bool = False
    hex: bool = False  # show it in hexadecimal
    default: int = 0  # its value in the scapy layer unless a script sets it


class Integer(_Number, frozen=True):
    """An integer of 1, 2, 3, 4 or 8 bytes, in network byte order."""

    size: int = 4

    def read(self, reader: Reader) -> Any:
        return self.from_wire(int.from_bytes(reader.take(self.size), signed=self.signed))

    def write(self, value: Any) -> bytes:
        number = self.to_wire(value)
        try:
            return number.to_bytes(self.size, signed=self.signed)
        except OverflowError:
            cause = f"{number} does not fit in {8 * self.size} bits"
            raise ValueError(f"{type(self).__name__}({self.name!r}): {cause}") from None

    def to_wire(self, value: Any) -> int:
        """Convert the attribute's value to the number that is sent."""
        return int(value)

    def from_wire(self, number: int) -> Any:
        """Convert a received number to the attribute's value."""
        return number


class Quantity(Integer, frozen=True, kw_only=True):
    """A measured value. It is rounded, and sent as the nearest number that the field can hold."""

    # The value is multiplied by this before it is sent. For example, 1e6 sends seconds as
    # microseconds.
    scale: float = 1
    maximum: float = inf  # a received value is limited to this
    infinite: bool = False  # if true, the largest number means infinity, which is null in JSON

    @property
    def largest(self) -> int:
        return (1 << 8 * self.size - self.signed) - 1

    def to_wire(self, value: Any) -> int:
        smallest = -self.largest - 1 if self.signed else 0
        scaled: float = value * self.scale
        return round(min(max(scaled, smallest), self.largest))

    def from_wire(self, number: int) -> Any:
        if self.infinite and number == self.largest:
            return inf
        return min(self.maximum, number if self.scale == 1 else number / self.scale)

    def to_json(self, value: Any) -> Any:
        return None if value == inf else value


class Boolean(Integer, frozen=True):
    """A byte that is 0 for false. Any other value is read as true."""

    size: int = 1

    def from_wire(self, number: int) -> bool:
        return bool(number)


class Enumerated(Integer, frozen=True, kw_only=True):
    """A code with a name. It is decoded to a plain integer, so that an unknown code is no error."""

    codes: type[NamedCode]
    size: int = 1
    optional: bool = False  # if true, 0 means "no value", which is null in JSON
    labels: Mapping[int, str] = {}  # texts that Wireshark shows instead of the codes' names

    def to_json(self, value: int) -> str | None:
        return None if self.optional and not value else self.codes.name_of(value)


class Flags(Integer, frozen=True, kw_only=True):
    """A set of bits. In JSON it is a list of the names of those that are set."""

    bits: type[IntFlag]
    size: int = 1
    labels: Mapping[int, str] = {}  # texts that Wireshark shows instead of the bits' names

    def to_json(self, value: int) -> list[str]:
        return [str(bit.name).lower().replace("_", "-") for bit in self.bits if value & bit]


# Addresses


class AddressField(Field, frozen=True):
    """An IP address. This is the only kind of field whose size depends on the address family."""

    header_size: ClassVar[int] = 0  # the number of bytes before the address itself
    address_size: ClassVar[int] = BITS // 8

    @property
    def size(self) -> int:
        return self.header_size + self.address_size

    def to_json(self, value: int) -> str:
        return format_address(value)


class PlainAddress(AddressField, frozen=True):
    """An address without the family and encoding bytes that PIM usually puts before it."""

    def read(self, reader: Reader) -> int:
        return int.from_bytes(reader.take(self.address_size))

    def write(self, value: int) -> bytes:
        return value.to_bytes(self.address_size)


class EncodedUnicast(AddressField, frozen=True):
    """An Encoded-Unicast address (RFC 7761 4.9.1)."""

    header_size = 2

    def read(self, reader: Reader) -> int:
        return encoded.read_unicast(reader.take(self.size), 0)

    def write(self, value: int) -> bytes:
        return encoded.unicast(value)


class EncodedGroup(AddressField, frozen=True):
    """An Encoded-Group address (RFC 7761 4.9.1) that names one group, and not a range."""

    header_size = 4

    def read(self, reader: Reader) -> int:
        return encoded.read_group(reader.take(self.size), 0)

    def write(self, value: int) -> bytes:
        return encoded.group(value)


# Fields that are on the wire, but are not attributes of the message


class _Implied(Integer, frozen=True):
    """A field whose value is a constant, or is computed from another field."""

    has_value = False

    def to_wire(self, value: int | None) -> int:
        return self.default if value is None else value


class Padding(_Implied, frozen=True, kw_only=True):
    """Bytes that are sent as zero and ignored on receipt: `Padding(size=3)`."""

    name: str = "reserved"
    size: int = 1
    filter: str | None = None


class Mark(_Implied, frozen=True, kw_only=True):
    """A constant at the start of a message's body.

    Use it if the PIM type number is assigned to another variant of PIM, such as dense mode. It
    distinguishes the extension's messages from those of that variant.
    """

    value: bytes
    name: str = "mark"
    filter: str | None = None

    def read(self, reader: Reader) -> None:
        reader.take(len(self.value))

    def write(self, value: Any) -> bytes:
        return self.value


class AddressFamily(_Implied, frozen=True, kw_only=True):
    """The address family and encoding type (RFC 7761 4.9.1) of the plain addresses after it."""

    name: str = "family"
    size: int = 2
    default: int = encoded.IPV4
    filter: str | None = None

    def from_wire(self, number: int) -> None:
        if number != encoded.IPV4:
            raise encoded.unsupported_family(number)


class Count(_Implied, frozen=True):
    """The number of items in the `Repeated` field of this name, which comes later."""

    size: int = 1

    def read(self, reader: Reader) -> None:
        reader.counts[self.name] = super().read(reader)


class Length(Count, frozen=True):
    """The number of bytes in the `Nested` or `Bytes` field of this name, which comes later."""

    size: int = 2


# Fields of variable size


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

    `make` is the value's class, or a function that takes the fields as keyword arguments. With
    `tuple`, the value is a plain tuple in the order of the layout. `layer` is the name of the
    entry's scapy layer, and `title` is what scapy and Wireshark call it. In Wireshark, `{name}` in
    the title of a `Nested` entry stands for the value of that field.
    """

    def __init__(
        self, make: Callable[..., Any], *layout: Field, layer: str = "", title: str = ""
    ) -> None:
        self.make, self.layout, self.layer, self.title = make, layout, layer, title
        if not all(isinstance(field, Field) for field in layout):
            raise TypeError("a layout holds only fields from pimd.wire.pim.fields")
        self.fields = {field.name: field for field in layout if field.has_value}
        self.counts = {field.name: field for field in layout if isinstance(field, Count)}
        declared = getattr(make, "__struct_fields__", getattr(make, "_fields", self.fields))
        self.attributes: tuple[str, ...] = tuple(declared)
        self._check()

    def read(self, reader: Reader) -> Any:
        outer, reader.counts = reader.counts, {}
        values = {}
        for field in self.layout:
            value = field.read(reader)
            if field.has_value:
                values[field.name] = value
        reader.counts = outer
        return tuple(values.values()) if self.make is tuple else self.make(**values)

    def write(self, value: Any) -> bytes:
        values = self._values(value)
        written = {name: field.write(values[name]) for name, field in self.fields.items()}
        parts = []
        for field in self.layout:
            if field.has_value:
                parts.append(written[field.name])
            elif isinstance(field, Count):
                counted = written if isinstance(field, Length) else values
                parts.append(field.write(len(counted[field.name])))
            else:
                parts.append(field.write(None))
        return b"".join(parts)

    def to_json(self, value: Any) -> Any:
        values = self._values(value)
        return {name: self.fields[name].to_json(values[name]) for name in self.attributes}

    @property
    def fixed_size(self) -> int:
        """The size of all fields but the `Repeated`, `Nested` and `Bytes` ones."""
        return sum(f.size for f in self.layout if isinstance(f, Integer | AddressField))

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
        for place, field in enumerate(self.layout):
            later = self.layout[place + 1 :]
            if isinstance(field, Integer) and field.size not in (sizes := _sizes(field)):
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


def _sizes(field: Integer) -> tuple[int, ...]:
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

    def write(self, value: Any) -> bytes:
        return b"".join(map(self.item.write, value))

    def to_json(self, value: Any) -> list[Any]:
        return [self.item.to_json(item) for item in value]


class Nested(Field, frozen=True):
    """A field whose value is one `Entry`.

    If it has a `Length` field, any bytes between the entry's last field and that length are
    ignored.

    scapy and Wireshark put `prefix` before the names of the entry's fields, and list those names
    with the other fields of the message. The default prefix is this field's name and an underscore.
    """

    entry: Entry
    prefix: str | None = None

    def read(self, reader: Reader) -> Any:
        if self.name not in reader.counts:
            return self.entry.read(reader)
        start, reader.at = reader.at, reader.at + reader.counts[self.name]
        return self.entry.read(Reader(reader.data[start : reader.at]))

    def write(self, value: Any) -> bytes:
        return self.entry.write(value)

    def to_json(self, value: Any) -> Any:
        return self.entry.to_json(value)

    @property
    def name_prefix(self) -> str:
        return f"{self.name}_" if self.prefix is None else self.prefix
