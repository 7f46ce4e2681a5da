"""The RP-Set, and the choice of a group's RP from it (RFC 7761 4.7.1).

A group-to-RP mapping has an origin: the configuration, or the BSR of a scope zone. The longest
group range that contains the group is used. If several origins have that same range, the BSR of the
smallest zone is preferred, and the configuration comes last. So a static RP is the fallback for an
RP that is learnt from a BSR.

An IPv6 group can contain the address of its RP (RFC 3956). That RP is preferred to every mapping.
"""

from collections import Counter
from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

from pimd.core.context import Context
from pimd.core.timers import Timer
from pimd.wire.address import IPV4, Address, Prefix, embedded_rp, format_address, rp_hash

# RFC 7761 4.7.2 recommends a hash mask of 30 bits for IPv4, and 126 for IPv6.
DEFAULT_HASH_MASK_LENGTH, DEFAULT_IPV6_HASH_MASK_LENGTH = 30, 126
CACHE_SIZE = 256  # how many groups' results are cached


class Mapping(NamedTuple):
    """One RP of a group range. `bidir` marks an RP for Bidirectional PIM (RFC 5015)."""

    address: Address
    priority: int | None = None  # lower is better; a static RP has none
    hash_mask_length: int = DEFAULT_HASH_MASK_LENGTH
    bidir: bool = False
    expiry: Timer | None = None


class _Match(NamedTuple):
    """The mapping that a group uses, and where it is stored."""

    groups: Prefix
    zone: Prefix | None  # None for the configuration
    mapping: Mapping


class RpSet:
    """All group-to-RP mappings of a router. It calls `changed` with each range that changes.

    `candidates(group)` returns the group's RPs of the best priority, among which the hash chooses.
    """

    def __init__(self, context: Context, changed: Callable[[Prefix], None]) -> None:
        self._context = context
        self._changed = changed
        # The first key is the group range. The second is the zone whose BSR announced the mappings,
        # or None for the configuration.
        self._ranges: dict[Prefix, dict[Prefix | None, tuple[Mapping, ...]]] = {}
        self._lengths: Counter[int] = Counter()  # the number of ranges of each prefix length
        self._rps: Counter[Address] = Counter()  # the number of mappings that name each RP
        self.learnt = 0  # how many mappings come from BSRs
        # Results are cached, because a lookup computes one hash for each RP of the range.
        self._match = lru_cache(CACHE_SIZE)(self._find)
        self.candidates = lru_cache(CACHE_SIZE)(self._hash_candidates)
        # `reconfigure` compares this with the new setting, to detect a change.
        self._uses_embedded = context.config.embedded_rp
        self._static = self._configured()
        for groups, mappings in self._static.items():
            self._store(None, groups, mappings)

    def lookup(self, group: Address) -> Address | None:
        """Return RP(G), or None. A group in a Bidir range has no sparse-mode RP (RFC 5059 3.6)."""
        if rp := self._embedded(group):
            return rp
        match = self._match(group)
        return match.mapping.address if match and not match.mapping.bidir else None

    def has_rp(self, address: Address) -> bool:
        """Whether any mapping names this address."""
        return self._rps[address] > 0

    def _embedded(self, group: Address) -> Address | None:
        context = self._context
        use_embedded = context.family is not IPV4 and context.config.embedded_rp
        return embedded_rp(group) if use_embedded else None

    def _hash_candidates(self, group: Address) -> tuple[Address, ...]:
        """Return the RPs of equal priority among which the hash chooses, sorted by address."""
        if rp := self._embedded(group):
            return (rp,)
        match = self._match(group)
        if match is None or match.mapping.bidir:
            return ()
        groups, zone, chosen = match
        mappings = self._ranges[groups][zone]
        return tuple(sorted(each.address for each in mappings if each.priority == chosen.priority))

    def update(self, zone: Prefix | None, groups: Prefix, mappings: tuple[Mapping, ...]) -> None:
        """Replace the mappings that one origin has for one group range."""
        if self._ranges.get(groups, {}).get(zone, ()) == mappings:
            return
        self._store(zone, groups, mappings)
        self._context.event(
            "rp-set",
            "info",
            groups=str(groups),
            origin=_origin(zone),
            rps=[format_address(mapping.address) for mapping in mappings],
        )
        self._changed(groups)

    def reconfigure(self) -> None:
        before, self._static = self._static, self._configured()
        if self._uses_embedded != self._context.config.embedded_rp:
            self._uses_embedded = self._context.config.embedded_rp
            self.candidates.cache_clear()
            self._changed(self._context.family.multicast)
        # Add the new ranges before removing the old ones, so that no group is briefly without an
        # RP.
        for groups in self._static | before:
            self.update(None, groups, self._static.get(groups, ()))

    def show(self, group: Address | None = None) -> list[dict[str, Any]]:
        """Return the rows of `pimd show rp`: all mappings, or only the one that `group` uses."""
        if group is not None and self._context.config.is_ssm(group):
            return []
        if group is not None and (rp := self._embedded(group)):
            return [_row(Prefix.of(group), None, Mapping(rp)) | {"origin": "embedded"}]
        if group is not None:
            match = self._match(group)
            return [_row(*match)] if match else []
        return [
            _row(groups, zone, mapping)
            for groups in sorted(self._ranges)
            for zone in sorted(self._ranges[groups], key=_precedence, reverse=True)
            for mapping in self._ranges[groups][zone]
        ]

    def _find(self, group: Address) -> _Match | None:
        """Return the longest range that contains the group, its best origin, and the chosen RP."""
        for length in sorted(self._lengths, reverse=True):
            groups = Prefix.of(group, length)
            if origins := self._ranges.get(groups):
                zone = max(origins, key=_precedence)
                return _Match(groups, zone, _choose(group, origins[zone]))
        return None

    def _store(self, zone: Prefix | None, groups: Prefix, mappings: tuple[Mapping, ...]) -> None:
        """Replace one origin's mappings for a range, and update the counts and the caches."""
        self._match.cache_clear()
        self.candidates.cache_clear()
        if groups not in self._ranges:
            self._ranges[groups] = {}
            self._lengths[groups.length] += 1
        origins = self._ranges[groups]
        if zone is not None:
            self.learnt += len(mappings) - len(origins.get(zone, ()))
        self._rps.update(mapping.address for mapping in mappings)
        for mapping in origins.get(zone, ()):
            self._rps[mapping.address] -= 1
            if not self._rps[mapping.address]:
                del self._rps[mapping.address]
        origins[zone] = mappings
        if not mappings:
            del origins[zone]
        if not origins:
            del self._ranges[groups]
            self._lengths -= Counter([groups.length])

    def _configured(self) -> dict[Prefix, tuple[Mapping, ...]]:
        addresses: dict[Prefix, set[Address]] = {}
        for rp in self._context.config.rp:
            for groups in rp.groups:
                addresses.setdefault(groups, set()).add(rp.address)
        ipv4 = self._context.family is IPV4
        length = DEFAULT_HASH_MASK_LENGTH if ipv4 else DEFAULT_IPV6_HASH_MASK_LENGTH
        return {
            groups: tuple(Mapping(rp, hash_mask_length=length) for rp in sorted(rps))
            for groups, rps in addresses.items()
        }


def _choose(group: Address, mappings: tuple[Mapping, ...]) -> Mapping:
    """Choose by best priority, then highest hash, then highest address (RFC 7761 4.7.1, 4.7.2)."""
    return max(
        mappings,
        key=lambda m: (
            -(m.priority or 0),
            rp_hash(group, m.hash_mask_length, m.address),
            m.address,
        ),
    )


def _precedence(zone: Prefix | None) -> int:
    """Rank an origin. A smaller zone ranks higher, and the configuration (None) ranks lowest."""
    return -1 if zone is None else zone.length


def _origin(zone: Prefix | None) -> str:
    return "static" if zone is None else "bsr"


def _row(groups: Prefix, zone: Prefix | None, mapping: Mapping) -> dict[str, Any]:
    expiry = mapping.expiry
    return {
        "groups": str(groups),
        "address": format_address(mapping.address),
        "origin": _origin(zone),
        "priority": mapping.priority,
        "mode": "bidir" if mapping.bidir else "sparse",
        "expires": round(expiry.remaining, 1) if expiry and expiry.running else None,
    }
