"""Converts between a lab's IPv4 addresses and the IPv6 addresses that mirror them.

The IPv6 addresses are written with the same digits, so they are easy to recognise:

    10.0.12.1       2001:db8:0:12::1, and the link-local fe80::12:1
    10.0.12.0/24    2001:db8:0:12::/64
    10.255.0.3      2001:db8:255::3

The addresses have the same order in both families, so ties and DR elections end in the same way.
"""

from functools import lru_cache

from pimd.wire.address import IPV4, IPV6, Address, Family, Prefix, family_of, parse_address

_GLOBAL = Prefix.parse("2001:db8::/32")  # reserved for documentation (RFC 3849)
_LINK_LOCAL = Prefix.parse("fe80::/80")
_IPV4 = parse_address("10.0.0.0")
# The bit positions of the three IPv6 fields that show the last three bytes of the IPv4 address.
_GLOBAL_FIELDS, _LINK_LOCAL_FIELDS = (80, 64, 0), (32, 16, 0)
_SUBNET_LENGTH = 64


def in_family(address: Address, family: Family) -> Address:
    """Return a lab's IPv4 address, or the global IPv6 address that mirrors it."""
    return address if family is IPV4 else _mirror(address, _GLOBAL, _GLOBAL_FIELDS)


def link_local(address: Address) -> Address:
    """Return the link-local address of the port that has this IPv4 address."""
    return _mirror(address, _LINK_LOCAL, _LINK_LOCAL_FIELDS)


def prefix_in_family(prefix: Prefix, family: Family) -> Prefix:
    """Like `in_family`, for a link's subnet, a loopback address or the default route."""
    if family is IPV4:
        return prefix
    if prefix == IPV4.everything:
        return IPV6.everything
    length = IPV6.bits if prefix.length == IPV4.bits else _SUBNET_LENGTH
    return Prefix(in_family(prefix.address, IPV6), length)


@lru_cache(maxsize=4096)
def to_ipv4(address: Address) -> Address | None:
    """Return the IPv4 address that an IPv6 address mirrors, or None if it mirrors none.

    An IPv4 address is returned unchanged.
    """
    if family_of(address) is IPV4:
        return address
    for base, fields in (_GLOBAL, _GLOBAL_FIELDS), (_LINK_LOCAL, _LINK_LOCAL_FIELDS):
        texts = [f"{address >> shift & 0xFFFF:x}" for shift in fields]
        if all(text.isdigit() and int(text) < 256 for text in texts):
            original = _IPV4 | int.from_bytes(bytes(map(int, texts)))
            if _mirror(original, base, fields) == address:
                return original
    return None


def subnet_to_ipv4(address: Address) -> Address | None:
    """Like `to_ipv4`, but any global IPv6 address gives the first address of its link's subnet."""
    if family_of(address) is IPV4:
        return address
    return to_ipv4(Prefix.of(address, _SUBNET_LENGTH).address) if _GLOBAL.covers(address) else None


@lru_cache(maxsize=4096)
def _mirror(address: Address, base: Prefix, fields: tuple[int, ...]) -> Address:
    """Write the last three bytes of an IPv4 address, in decimal digits, into IPv6 fields."""
    numbers = zip(IPV4.pack(address)[1:], fields, strict=True)
    return base.address + sum(int(str(byte), 16) << shift for byte, shift in numbers)
