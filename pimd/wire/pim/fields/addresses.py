"""Field types for addresses."""

from typing import ClassVar

from pimd.wire.address import BITS, format_address
from pimd.wire.pim import encoded
from pimd.wire.pim.fields.base import Field, Reader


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
