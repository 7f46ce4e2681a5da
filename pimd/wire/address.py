"""IPv4 addresses and prefixes. An address is stored as an integer.

Only the packages `wire`, `host` and `forwarding` may rely on it being an integer. Other code only
compares, sorts and hashes addresses, and uses this module for anything that is specific to IPv4.
"""

from functools import lru_cache
from ipaddress import IPv4Address, IPv4Network
from typing import NamedTuple, TypeAlias

Address: TypeAlias = int

BITS = 32  # the length of an address
ANY: Address = 0  # 0.0.0.0, which stands for "any source" or "any group"


def parse_address(text: str) -> Address:
    """Parse an address such as `10.0.0.1`. Raises ValueError."""
    return int(IPv4Address(text))


@lru_cache(maxsize=1024)
def format_address(address: Address) -> str:
    return f"{address >> 24}.{address >> 16 & 255}.{address >> 8 & 255}.{address & 255}"


class Prefix(NamedTuple):
    """A range of addresses. The bits of `address` past `length` are zero."""

    address: Address
    length: int

    @classmethod
    def parse(cls, text: str) -> "Prefix":
        """Parse a prefix such as `10.0.0.0/8`. An address alone is a /32. Raises ValueError."""
        network = IPv4Network(text)
        return cls(int(network.network_address), network.prefixlen)

    @classmethod
    def of(cls, address: Address, length: int = BITS) -> "Prefix":
        """Return the prefix of this length that contains the address."""
        shift = BITS - length
        return cls(address >> shift << shift, length)

    @property
    def last(self) -> Address:
        """The highest address in this prefix."""
        host_bits = BITS - self.length
        return self.address | ((1 << host_bits) - 1)

    def covers(self, address: Address) -> bool:
        """Whether the address is in this prefix."""
        return (address ^ self.address) >> (BITS - self.length) == 0

    def includes(self, other: "Prefix") -> bool:
        """Whether every address of the other prefix is in this prefix."""
        return self.length <= other.length and self.covers(other.address)

    def __str__(self) -> str:
        return f"{format_address(self.address)}/{self.length}"


EVERYTHING = Prefix(ANY, 0)
MULTICAST = Prefix.parse("224.0.0.0/4")
SSM_GROUPS = Prefix.parse("232.0.0.0/8")

ALL_SYSTEMS = parse_address("224.0.0.1")
ALL_ROUTERS = parse_address("224.0.0.2")
ALL_PIM_ROUTERS = parse_address("224.0.0.13")
ALL_IGMPV3_ROUTERS = parse_address("224.0.0.22")


def is_multicast(address: Address) -> bool:
    """Whether the address is in 224.0.0.0/4."""
    return address >> 28 == 0xE


def is_routable_group(address: Address) -> bool:
    """Whether routers forward this group: it is in 224.0.0.0/4, but not in 224.0.0.0/24."""
    return address >> 28 == 0xE and address >> 8 != 0xE00000


def is_unicast(address: Address) -> bool:
    """Whether a host or a router can have this address on a link.

    This excludes 0.0.0.0/8, 127.0.0.0/8, and everything from 224.0.0.0 upward.
    """
    return 0 < address >> 24 < 224 and address >> 24 != 127


def passes(address: Address, allowed: tuple[Prefix, ...] | None) -> bool:
    """Whether the address is in one of the `allowed` prefixes. None allows every address."""
    return allowed is None or any(prefix.covers(address) for prefix in allowed)


def last_byte(address: Address) -> int:
    return address & 255


def rp_hash(group: Address, mask_length: int, rp: Address) -> int:
    """The hash function Value(G,M,C(i)) that chooses an RP. RFC 7761 4.7.2 has the constants."""
    masked = Prefix.of(group, mask_length).address
    return (1103515245 * ((1103515245 * masked + 12345) ^ rp) + 12345) % 2**31
