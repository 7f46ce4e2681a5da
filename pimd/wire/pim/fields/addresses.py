"""Field types for addresses. An address is of the same family as the packet that carries it."""

from typing import ClassVar

from pimd.wire.address import IPV4, Family, format_address
from pimd.wire.pim import encoded
from pimd.wire.pim.fields.base import Field, Reader


class AddressField(Field, frozen=True):
    """An IP address. This is the only kind of field whose size depends on the address family."""

    header_size: ClassVar[int] = 0  # the number of bytes before the address itself

    @property
    def size(self) -> int:
        """The size in an IPv4 message."""
        return self.size_in(IPV4)

    def size_in(self, family: Family) -> int:
        return self.header_size + family.size

    def write(self, value: int) -> bytes:
        return self.write_in(IPV4, value)

    def write_in(self, family: Family, value: int) -> bytes:
        raise NotImplementedError

    def to_json(self, value: int) -> str:
        return format_address(value)


class PlainAddress(AddressField, frozen=True):
    """An address without the family and encoding bytes that PIM usually puts before it."""

    def read(self, reader: Reader) -> int:
        return reader.family.unpack(reader.take(reader.family.size))

    def write_in(self, family: Family, value: int) -> bytes:
        return family.pack(value)


class EncodedUnicast(AddressField, frozen=True):
    """An Encoded-Unicast address (RFC 7761 4.9.1)."""

    header_size = encoded.UNICAST_HEADER_SIZE

    def read(self, reader: Reader) -> int:
        encoding = encoded.of(reader.family)
        return encoding.read_unicast(reader.take(encoding.unicast_size), 0)

    def write_in(self, family: Family, value: int) -> bytes:
        return encoded.of(family).unicast(value)


class EncodedGroup(AddressField, frozen=True):
    """An Encoded-Group address (RFC 7761 4.9.1) that names one group, and not a range."""

    header_size = encoded.MASKED_HEADER_SIZE

    def read(self, reader: Reader) -> int:
        encoding = encoded.of(reader.family)
        return encoding.read_group(reader.take(encoding.masked_size), 0)

    def write_in(self, family: Family, value: int) -> bytes:
        return encoded.of(family).group(value)
