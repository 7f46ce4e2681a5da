"""Which group ranges belong to an admin-scope zone (RFC 5059 3.2).

In IPv4, a zone is a range of groups. In IPv6, it is a scope: the zone that is written ff05::/16
also has ff15::/16, ff25::/16 and so on, which differ only in their flags (the third hex digit).
`Prefix.scope` is that IPv6 scope, and is None in IPv4.
"""

from pimd.wire.address import Prefix, scope_prefix

_FLAG_VALUES = range(16)


def contains(zone: Prefix, groups: Prefix) -> bool:
    """Whether all groups of the range are in the zone."""
    return zone.includes(groups) if zone.scope is None else groups.scope == zone.scope


def ranges_within(zone: Prefix, groups: Prefix) -> list[Prefix]:
    """Return the zone's ranges that are part of the larger range `groups`."""
    scope = zone.scope
    ranges = [zone] if scope is None else [scope_prefix(scope, flags) for flags in _FLAG_VALUES]
    return [each for each in ranges if groups.includes(each)]
