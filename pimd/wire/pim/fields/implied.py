"""Field types that are on the wire, but are not attributes of the message."""

from typing import Any

from pimd.wire.address import Family
from pimd.wire.pim import encoded
from pimd.wire.pim.fields.base import Reader
from pimd.wire.pim.fields.numbers import Integer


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
    """Constant bytes at the start of a message's body, like a magic number.

    Use a mark if the PIM type number is assigned to another variant of PIM, such as dense mode.
    The mark distinguishes the extension's messages from those of that variant.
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

    def read(self, reader: Reader) -> None:
        if (code := super().read(reader)) != encoded.of(reader.family).code:
            raise encoded.unsupported_family(code)

    def write_in(self, family: Family, value: Any) -> bytes:
        return self.write(encoded.of(family).code)


class Count(_Implied, frozen=True):
    """The number of items in the `Repeated` field of this name, which comes later."""

    size: int = 1

    def read(self, reader: Reader) -> None:
        reader.counts[self.name] = super().read(reader)


class Length(Count, frozen=True):
    """The number of bytes in the `Nested` or `Bytes` field of this name, which comes later."""

    size: int = 2
