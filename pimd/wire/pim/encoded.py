"""Encodes and decodes the address formats inside PIM messages (RFC 7761 4.9.1).

Each `read_*` function takes a message and an offset. If the message is too short, it raises
`struct.error`, which `codec` reports as a truncated message.
"""

import struct

from pimd.wire.address import BITS, Address, Prefix, format_address
from pimd.wire.errors import DecodeError
from pimd.wire.pim.messages import GroupRange

# The first two bytes of an encoded address, read as one number: the address family (1 for IPv4,
# 2 for IPv6) and the encoding type (always 0).
IPV4, IPV6 = 0x0100, 0x0200
IPV6_EXTRA = 12  # an IPv6 address has this many more bytes than an IPv4 address

UNICAST = struct.Struct("!HI")  # an Encoded-Unicast address: family, address
MASKED = struct.Struct("!HBBI")  # a group or a source: family, flags, mask length, address

BIDIR, SCOPE = 0x80, 0x01  # the B and Z flags of an Encoded-Group address
SPARSE, WILDCARD, RPT = 4, 2, 1  # the S, W and R flags of an Encoded-Source address


def unsupported_family(family: int) -> DecodeError:
    return DecodeError("bad-family", f"address family {family >> 8}, encoding {family & 255}")


def unicast(address: Address) -> bytes:
    return UNICAST.pack(IPV4, address)


def read_unicast(data: bytes, at: int) -> Address:
    family, address = UNICAST.unpack_from(data, at)
    if family != IPV4:
        raise unsupported_family(family)
    return Address(address)


def group(address: Address) -> bytes:
    return MASKED.pack(IPV4, 0, BITS, address)


def read_group(data: bytes, at: int) -> Address:
    """Decode an Encoded-Group address that must be a single group, and not a range."""
    family, _, length, address = MASKED.unpack_from(data, at)
    if family != IPV4 or length != BITS:
        prefix = read_range(data, at).prefix
        raise DecodeError("bad-mask", f"the range {prefix} in place of one group")
    return Address(address)


def group_range(groups: GroupRange) -> bytes:
    flags = BIDIR * groups.bidir | SCOPE * groups.scope
    return MASKED.pack(IPV4, flags, groups.prefix.length, groups.prefix.address)


def read_range(data: bytes, at: int) -> GroupRange:
    family, flags, length, address = MASKED.unpack_from(data, at)
    if family != IPV4:
        raise unsupported_family(family)
    if length > BITS:
        raise DecodeError("bad-mask", f"the range {format_address(address)}/{length}")
    return GroupRange(Prefix.of(address, length), bool(flags & BIDIR), bool(flags & SCOPE))
