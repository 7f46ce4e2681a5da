"""Field types for numbers: integers, measured values, codes and flags."""

from collections.abc import Mapping
from enum import IntEnum, IntFlag
from math import inf
from typing import Any

from pimd.wire.pim.fields.base import Field, Reader


class NamedCode(IntEnum):
    """The codes of an `Enumerated` field. They are shown by name, such as `no-path` for NO_PATH."""

    @classmethod
    def name_of(cls, code: int) -> str:
        known = code in cls._value2member_map_
        return cls(code).name.lower().replace("_", "-") if known else f"code-{code}"


class _IntegerOptions(Field, frozen=True, kw_only=True):
    """The options of an `Integer`. They are a separate class so that they are keyword-only."""

    signed: bool = False
    hex: bool = False  # show it in hexadecimal
    default: int = 0  # its value in the scapy layer unless a script sets it


class Integer(_IntegerOptions, frozen=True):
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
    maximum: float = inf  # a received value is limited to this, after division by `scale`
    infinite: bool = False  # if true, the largest number means infinity, which is null in JSON

    @property
    def largest(self) -> int:
        """The largest number that the field can hold."""
        bits = 8 * self.size - (1 if self.signed else 0)
        return (1 << bits) - 1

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
    """A code with a name. It is decoded to a plain integer, so an unknown code is accepted."""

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
