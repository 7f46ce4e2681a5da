"""The base class of all field types, and the reader from which they decode."""

from typing import Any, ClassVar

from msgspec import Struct

from pimd.wire.address import IPV4, Family
from pimd.wire.errors import DecodeError


class Reader:
    """A position in the bytes that are being decoded."""

    def __init__(self, data: bytes, family: Family = IPV4) -> None:
        self.data = data
        self.family = family  # of the addresses in the data
        self.at = 0
        # The values of the `Count` and `Length` fields that have been read. The key is the name of
        # the later field whose size they give.
        self.counts: dict[str, int] = {}

    def take(self, size: int) -> bytes:
        """Return the next `size` bytes, and move past them. Raises DecodeError."""
        self.at += size
        if self.at > len(self.data):
            raise DecodeError("truncated", f"an extension's message of {len(self.data)} bytes")
        return self.data[self.at - size : self.at]


class _DisplayNames(Struct, frozen=True, kw_only=True):
    """The names of a field in Wireshark and scapy. An empty string means the field's `name`."""

    label: str = ""  # the text that Wireshark prints before the value
    layer: str = ""  # the field's name in the scapy layer
    filter: str | None = ""  # its name in Wireshark's display filters; None hides the field


class Field(_DisplayNames, frozen=True):
    """A part of a message. `name` is the attribute that holds its value, and its key in JSON.

    This class is abstract. Each kind of field defines `read`, and `write` or `write_in`.
    """

    name: str

    has_value: ClassVar[bool] = True  # false if the message has no attribute for this field

    def read(self, reader: Reader) -> Any:
        """Decode the field at the reader's position. Raises DecodeError."""
        raise NotImplementedError

    def write(self, value: Any) -> bytes:
        """Encode a field that is the same in both address families."""
        raise NotImplementedError

    def write_in(self, family: Family, value: Any) -> bytes:
        """Encode the field for a message of this address family."""
        return self.write(value)

    def to_json(self, value: Any) -> Any:
        return value
