"""IPv4 and IPv6 addresses and prefixes. An address is stored as an integer.

An IPv6 address has bit 128 set, above its own 128 bits. So an address always shows its family, and
`::1` differs from `0.0.0.1`.

Only the packages `wire`, `host` and `forwarding` may rely on it being an integer. Other code only
compares, sorts and hashes addresses, and uses this module for anything else.
"""

from enum import Enum
from functools import lru_cache
from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network
from typing import NamedTuple, TypeAlias

Address: TypeAlias = int

ANY: Address = 0  # "any source" or "any group" in both families; it is sent as 0.0.0.0 or ::
_IPV6_BIT = 1 << 128


def parse_address(text: str) -> Address:
    """Parse an address such as `10.0.0.1` or `2001:db8::1`. Raises ValueError."""
    if ":" not in str(text):
        return int(IPv4Address(text))
    _refuse_zone(text)
    return _IPV6_BIT | int(IPv6Address(text))


def _refuse_zone(text: str) -> None:
    if "%" in text:
        raise ValueError(f"{text!r} names an interface after the address")


@lru_cache(maxsize=1024)
def format_address(address: Address) -> str:
    if address >= _IPV6_BIT:
        return str(IPv6Address(address - _IPV6_BIT))
    return f"{address >> 24}.{address >> 16 & 255}.{address >> 8 & 255}.{address & 255}"


class Prefix(NamedTuple):
    """A range of addresses of one family. The bits of `address` past `length` are zero."""

    address: Address
    length: int

    @classmethod
    def parse(cls, text: str) -> "Prefix":
        """Parse a prefix such as `10.0.0.0/8`, or one address. Raises ValueError."""
        if ":" not in str(text):
            network = IPv4Network(text)
            return cls(int(network.network_address), network.prefixlen)
        _refuse_zone(text)
        network6 = IPv6Network(text)
        return cls(_IPV6_BIT | int(network6.network_address), network6.prefixlen)

    @classmethod
    def of(cls, address: Address, length: int | None = None) -> "Prefix":
        """Return the prefix of this length that contains the address.

        Without `length`, the prefix contains only that address.
        """
        bits = 128 if address >= _IPV6_BIT else 32
        if length is None:
            return cls(address, bits)
        host_bits = bits - length
        return cls(address >> host_bits << host_bits, length)

    @property
    def family(self) -> "Family":
        return family_of(self.address)

    @property
    def last(self) -> Address:
        """The highest address in this prefix."""
        host_bits = self.family.bits - self.length
        return self.address | ((1 << host_bits) - 1)

    @property
    def scope(self) -> int | None:
        """For a range of IPv6 groups that all have one scope, that scope. Otherwise None."""
        one_scope = self.length >= SCOPE_PREFIX_LENGTH and IPV6.multicast.covers(self.address)
        return scope_of(self.address) if one_scope else None

    def covers(self, address: Address) -> bool:
        """Whether the address is in this prefix. An address of the other family never is."""
        bits = 128 if self.address >= _IPV6_BIT else 32
        return (address ^ self.address) >> (bits - self.length) == 0

    def includes(self, other: "Prefix") -> bool:
        """Whether every address of the other prefix is in this prefix."""
        return self.length <= other.length and self.covers(other.address)

    def __str__(self) -> str:
        return f"{format_address(self.address)}/{self.length}"


class Family(Enum):
    """An address family, with its sizes and its well-known addresses."""

    IPV4 = "ipv4"
    IPV6 = "ipv6"

    def __init__(self, value: str) -> None:
        def choose(for_ipv4: str, for_ipv6: str) -> str:
            return for_ipv4 if value == "ipv4" else for_ipv6

        self.title = choose("IPv4", "IPv6")
        self.bits = 32 if value == "ipv4" else 128  # the length of an address
        self.size = self.bits // 8  # the same in bytes
        self.header_size = 20 if value == "ipv4" else 40  # without options or extension headers
        self.min_mtu = 68 if value == "ipv4" else 1280  # RFC 791, RFC 8200 5
        self.everything = Prefix.parse(choose("0.0.0.0/0", "::/0"))
        self.multicast = Prefix.parse(choose("224.0.0.0/4", "ff00::/8"))
        self.all_systems = parse_address(choose("224.0.0.1", "ff02::1"))
        self.all_routers = parse_address(choose("224.0.0.2", "ff02::2"))
        self.all_pim_routers = parse_address(choose("224.0.0.13", "ff02::d"))
        # The destination of IGMPv3 and MLDv2 Reports.
        self.report_routers = parse_address(choose("224.0.0.22", "ff02::16"))
        self.membership_protocol = choose("IGMP", "MLD")
        self.unrouted_groups = choose("224.0.0.0/24", "groups of scope 2 or less")  # in error text
        self._zero = self.everything.address

    def pack(self, address: Address) -> bytes:
        """Return an address of this family, or ANY, in network byte order."""
        return (address & ~self._zero).to_bytes(self.size)

    def unpack(self, data: bytes) -> Address:
        """Read an address of this family in network byte order. All zeros give ANY."""
        number = int.from_bytes(data)
        return number and self._zero | number

    def prefix(self, address: Address, length: int) -> Prefix:
        """Like `Prefix.of`, but ANY counts as an address of this family."""
        return Prefix.of(self._zero | address, length)

    def format(self, address: Address) -> str:
        """Like `format_address`, but ANY counts as an address of this family."""
        return format_address(self._zero | address)


IPV4, IPV6 = Family.IPV4, Family.IPV6


def family_of(address: Address) -> Family:
    """Return an address's family. ANY gives IPv4."""
    return IPV6 if address >= _IPV6_BIT else IPV4


# Short names, for code that handles only IPv4.
BITS = IPV4.bits
EVERYTHING = IPV4.everything
MULTICAST = IPV4.multicast
SSM_GROUPS = Prefix.parse("232.0.0.0/8")
ALL_SYSTEMS = IPV4.all_systems
ALL_ROUTERS = IPV4.all_routers
ALL_PIM_ROUTERS = IPV4.all_pim_routers
ALL_IGMPV3_ROUTERS = IPV4.report_routers

LINK_LOCAL = Prefix.parse("fe80::/10")
LINK_LOCAL_SCOPE = 2  # of an IPv6 group (RFC 4291 2.7); 1 is interface-local, and 0 is reserved
SCOPE_PREFIX_LENGTH = 16  # a prefix of IPv6 groups that is this long has only one scope
_IPV6_RESERVED = Prefix.parse("::/16")  # has ::, ::1, and the IPv4-mapped addresses
_IPV6_SSM = Prefix.parse("ff30::/32")  # with the scope set to 0
_EMBEDDED_RP = Prefix.parse("ff70::/12")
_SCOPE_SHIFT = 112  # the scope is the fourth hexadecimal digit of a group


def is_multicast(address: Address) -> bool:
    """Whether the address is in 224.0.0.0/4 or ff00::/8."""
    return address >> 28 == 0xE or IPV6.multicast.covers(address)


def scope_of(group: Address) -> int:
    """Return the scope of an IPv6 group, from 0 to 15. For example, 5 is site-local."""
    return group >> _SCOPE_SHIFT & 0xF


def scope_prefix(scope: int, flags: int = 0) -> Prefix:
    """Return the IPv6 groups that have this scope and these four flag bits, such as ff05::/16."""
    return Prefix(
        IPV6.multicast.address | (flags << 4 | scope) << _SCOPE_SHIFT, SCOPE_PREFIX_LENGTH
    )


def is_routable_group(address: Address) -> bool:
    """Whether routers forward this group.

    They do not forward 224.0.0.0/24, or IPv6 groups whose scope is link-local or smaller.
    """
    if address >= _IPV6_BIT:
        return IPV6.multicast.covers(address) and scope_of(address) > LINK_LOCAL_SCOPE
    return address >> 28 == 0xE and address >> 8 != 0xE00000


def is_default_ssm(group: Address) -> bool:
    """Whether a group is in 232.0.0.0/8 or ff3x::/32, the SSM ranges of RFC 4607."""
    if group >= _IPV6_BIT:
        return _IPV6_SSM.covers(group & ~(0xF << _SCOPE_SHIFT))
    return group >> 24 == 232


def is_unicast(address: Address) -> bool:
    """Whether this is a unicast address that routers forward to and from, such as a source's.

    In IPv4 that excludes 0.0.0.0/8, 127.0.0.0/8, and everything from 224.0.0.0 upward. In IPv6 it
    excludes ::/16, ff00::/8, and the link-local addresses.
    """
    if address >= _IPV6_BIT:
        return not any(
            each.covers(address) for each in (_IPV6_RESERVED, LINK_LOCAL, IPV6.multicast)
        )
    return 0 < address >> 24 < 224 and address >> 24 != 127


def is_link_local(address: Address) -> bool:
    """Whether this is an IPv6 link-local address. Several links can have the same one."""
    return address >= _IPV6_BIT and LINK_LOCAL.covers(address)


def passes(address: Address, allowed: tuple[Prefix, ...] | None) -> bool:
    """Whether the address is in one of the `allowed` prefixes. None allows every address."""
    return allowed is None or any(prefix.covers(address) for prefix in allowed)


def last_byte(address: Address) -> int:
    return address & 255


def embedded_rp(group: Address) -> Address | None:
    """Return the RP embedded in an IPv6 group (RFC 3956 4), or None if it has no valid one."""
    if not _EMBEDDED_RP.covers(group):
        return None
    packed = IPV6.pack(group)
    interface_id, prefix_length, network = packed[2] & 0xF, packed[3], packed[4:12]
    if not (interface_id and 0 < prefix_length <= 64):  # an ID of 0 is reserved (RFC 3956 6.3)
        return None
    rp = IPV6.prefix(IPV6.unpack(network + bytes(8)), prefix_length).address | interface_id
    return rp if is_unicast(rp) else None


def rp_hash(group: Address, mask_length: int, rp: Address) -> int:
    """The hash function Value(G,M,C(i)) that chooses an RP. RFC 7761 4.7.2 has the constants."""
    masked = _digest(Prefix.of(group, mask_length).address)
    return (1103515245 * ((1103515245 * masked + 12345) ^ _digest(rp)) + 12345) % 2**31


def _digest(address: Address) -> int:
    """Reduce an address to 32 bits, by the exclusive-or of its 32-bit parts (RFC 7761 4.7.2)."""
    return (address ^ address >> 32 ^ address >> 64 ^ address >> 96) & 0xFFFFFFFF
