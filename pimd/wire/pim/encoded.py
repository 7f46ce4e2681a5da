"""Encodes and decodes the address formats inside PIM messages (RFC 7761 4.9.1).

Each `read_*` method takes a message and an offset. If the message is too short, it raises
`struct.error`, which `codec` reports as a truncated message.
"""

import struct
from typing import Any

from pimd.wire import address as addresses
from pimd.wire.address import Address, Family
from pimd.wire.errors import DecodeError
from pimd.wire.pim.messages import GroupRange

# The first two bytes of an encoded address, read as one number: the address family (1 for IPv4,
# 2 for IPv6) and the encoding type (always 0). This number is called `code` here.
IPV4, IPV6 = 0x0100, 0x0200
ADDRESS_SIZES = {IPV4: 4, IPV6: 16}
# The bytes before the address: in an Encoded-Unicast address, and in a group or a source.
UNICAST_HEADER_SIZE, MASKED_HEADER_SIZE = 2, 4

BIDIR, SCOPE = 0x80, 0x01  # the B and Z flags of an Encoded-Group address
SPARSE, WILDCARD, RPT = 4, 2, 1  # the S, W and R flags of an Encoded-Source address


def unsupported_family(code: int) -> DecodeError:
    return DecodeError("bad-family", f"address family {code >> 8}, encoding {code & 255}")


class _Ipv6Struct:
    """Works like a `struct.Struct` whose first field is the code and whose last is an address."""

    def __init__(self, header: str) -> None:
        self._header = struct.Struct(header)
        self._whole = struct.Struct(f"{header}16s")
        self.size = self._whole.size

    def pack(self, *fields: int) -> bytes:
        return self._whole.pack(*fields[:-1], addresses.IPV6.pack(fields[-1]))

    def unpack_from(self, data: bytes, at: int) -> tuple[Any, ...]:
        header = self._header.unpack_from(data, at)
        if header[0] != IPV6:  # another family's address may be shorter, and no caller uses it
            return *header, addresses.ANY
        return *header, addresses.IPV6.unpack(self._whole.unpack_from(data, at)[-1])


class Encoding:
    """The address formats of one family.

    `unicast_format` has the fields code and address. `masked_format` is for a group or a source,
    and has the fields code, flags, mask length and address.
    """

    def __init__(self, family: Family) -> None:
        ipv4 = family is addresses.IPV4
        self.family = family
        self.bits = family.bits
        self.code = IPV4 if ipv4 else IPV6
        self.unicast_format = struct.Struct("!HI") if ipv4 else _Ipv6Struct("!H")
        self.masked_format = struct.Struct("!HBBI") if ipv4 else _Ipv6Struct("!HBB")
        self.unicast_size = self.unicast_format.size
        self.masked_size = self.masked_format.size

    def unicast(self, address: Address) -> bytes:
        return self.unicast_format.pack(self.code, address)

    def read_unicast(self, data: bytes, at: int) -> Address:
        code, address = self.unicast_format.unpack_from(data, at)
        if code != self.code:
            raise unsupported_family(code)
        return Address(address)

    def group(self, address: Address) -> bytes:
        return self.masked_format.pack(self.code, 0, self.bits, address)

    def read_group(self, data: bytes, at: int) -> Address:
        """Decode an Encoded-Group address that must be a single group, and not a range."""
        code, _, length, address = self.masked_format.unpack_from(data, at)
        if code != self.code or length != self.bits:
            prefix = self.read_range(data, at).prefix
            raise DecodeError("bad-mask", f"the range {prefix} in place of one group")
        return Address(address)

    def group_range(self, groups: GroupRange) -> bytes:
        flags = BIDIR * groups.bidir | SCOPE * groups.scope
        return self.masked_format.pack(
            self.code, flags, groups.prefix.length, groups.prefix.address
        )

    def read_range(self, data: bytes, at: int) -> GroupRange:
        code, flags, length, address = self.masked_format.unpack_from(data, at)
        if code != self.code:
            raise unsupported_family(code)
        if length > self.bits:
            raise DecodeError("bad-mask", f"the range {self.family.format(address)}/{length}")
        prefix = self.family.prefix(address, length)
        return GroupRange(prefix, bool(flags & BIDIR), bool(flags & SCOPE))


_IPV4_ENCODING, _IPV6_ENCODING = Encoding(addresses.IPV4), Encoding(addresses.IPV6)


def of(family: Family) -> Encoding:
    return _IPV4_ENCODING if family is addresses.IPV4 else _IPV6_ENCODING
