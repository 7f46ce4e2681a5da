"""The encoded addresses of RFC 7761 4.9.1.

A reader takes the message and an offset. Past the message's end it raises `struct.error`, which
the codec reports as truncation.
"""

import struct

from pimd.wire.address import BITS, Address, Prefix, format_address
from pimd.wire.errors import DecodeError
from pimd.wire.pim.messages import GroupRange

# The family and the encoding type, read as one number.
IPV4, IPV6 = 0x0100, 0x0200
IPV6_EXTRA = 12  # how much longer than an IPv4 address

UNICAST = struct.Struct("!HI")
MASKED = struct.Struct("!HBBI")  # a group or a source: family, flags, mask length, address

BIDIR, SCOPE = 0x80, 0x01
SPARSE, WILDCARD, RPT = 4, 2, 1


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
    """One group, where a range would make no sense."""
    prefix = read_range(data, at).prefix
    if prefix.length != BITS:
        raise DecodeError("bad-mask", f"the range {prefix} in place of one group")
    return prefix.address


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
