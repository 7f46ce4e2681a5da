"""Selects and checks the settings of each address family.

One file configures both families, but one `Router` serves only one. `for_family` gives it a
configuration in which the settings of its family have the usual names.
"""

from collections.abc import Iterator
from typing import TYPE_CHECKING, TypeVar

from msgspec.structs import replace

from pimd.config.errors import KeyPath
from pimd.config.model import CandidateBsr, CandidateRp, Config, InterfaceConfig, StaticRp
from pimd.config.schema import addresses_in
from pimd.wire.address import (
    IPV4,
    IPV6,
    MULTICAST,
    Address,
    Family,
    Prefix,
    family_of,
    format_address,
    is_routable_group,
    scope_prefix,
)

if TYPE_CHECKING:
    from pimd.config.checks import Fail

Candidate = TypeVar("Candidate", CandidateBsr, CandidateRp)


def families(config: Config) -> tuple[Family, ...]:
    """Return the families that a configuration routes."""
    return (IPV4, IPV6) if config.ipv6 else (IPV4,)


def for_family(config: Config, family: Family) -> Config:
    """Return the configuration for the router of one family.

    It has only that family's RPs, candidate addresses and static joins. For IPv6, the settings
    `igmp`, `igmp_version`, `igmp_min_version` and `hash_mask_length` hold the values of their IPv6
    counterparts. An MLD version is stored as the number of the corresponding IGMP version. Lists of
    allowed addresses stay as they are, so a list without a prefix of this family allows nobody.
    """
    if not config.ipv6:
        return config
    bsr, rp = _candidate(config.candidate_bsr, family), _candidate(config.candidate_rp, family)
    if bsr:
        length = bsr.hash_mask_length if family is IPV4 else bsr.ipv6_hash_mask_length
        bsr = replace(bsr, hash_mask_length=length, scopes=_of(bsr.scopes, family))
    return replace(
        config,
        interfaces={name: _interface(each, family) for name, each in config.interfaces.items()},
        rp=tuple(
            replace(each, groups=_groups(each, family))
            for each in config.rp
            if family_of(each.address) is family
        ),
        candidate_bsr=bsr,
        candidate_rp=rp and replace(rp, groups=_groups(rp, family)),
    )


def _of(prefixes: tuple[Prefix, ...], family: Family) -> tuple[Prefix, ...]:
    return tuple(prefix for prefix in prefixes if prefix.family is family)


def _groups(rp: StaticRp | CandidateRp, family: Family) -> tuple[Prefix, ...]:
    """Return an RP's group ranges in one family. The default stands for all groups."""
    return (family.multicast,) if rp.groups == (MULTICAST,) else _of(rp.groups, family)


def _addresses(role: CandidateBsr | CandidateRp) -> list[Address]:
    return [role.address, role.ipv6_address] if role.ipv6_address else [role.address]


def _candidate(role: Candidate | None, family: Family) -> Candidate | None:
    """Return a candidate's settings with its address in this family, or None if it has none."""
    for address in _addresses(role) if role else ():
        if role and family_of(address) is family:
            return replace(role, address=address, ipv6_address=None)
    return None


def _interface(own: InterfaceConfig, family: Family) -> InterfaceConfig:
    own = replace(
        own,
        joins=tuple(join for join in own.joins if family_of(join.group) is family),
        subnets=_of(own.subnets, family),
    )
    if family is IPV4:
        return replace(own, boundary_scope=None)
    # MLDv1 works like IGMPv2, and MLDv2 like IGMPv3.
    return replace(
        own,
        igmp=own.igmp if own.mld is None else own.mld,
        igmp_version=own.mld_version + 1,
        igmp_min_version=own.mld_min_version + 1,
    )


def check(config: Config, fail: "Fail") -> None:
    """Check that IPv6 is on if it is used, and that related addresses are of one family."""
    if not config.ipv6:
        for keys, address in addresses_in(config):
            if family_of(address) is IPV6:
                cause = f"{format_address(address)} is IPv6, which needs ipv6 = true"
                fail(f"{cause} at the top of the file", *keys)
    for keys, cause in _mismatches(config):
        fail(cause, *keys)


def _mismatches(config: Config) -> Iterator[tuple[KeyPath, str]]:
    """Yield the place and the cause of each setting that is of the wrong family."""
    for position, rp in enumerate(config.rp):
        if rp.groups != (MULTICAST,):
            yield from _without_address(rp.groups, [rp.address], ("rp", position, "groups"))
    bsr, candidate_rp = config.candidate_bsr, config.candidate_rp
    for key, role in ("candidate_bsr", bsr), ("candidate_rp", candidate_rp):
        if role and role.ipv6_address and list(map(family_of, _addresses(role))) != [IPV4, IPV6]:
            yield (key, "ipv6_address"), "it must be IPv6, and address must then be IPv4"
    if candidate_rp and candidate_rp.groups != (MULTICAST,):
        where = "candidate_rp", "groups"
        yield from _without_address(candidate_rp.groups, _addresses(candidate_rp), where)
        if not all(_of(candidate_rp.groups, family_of(a)) for a in _addresses(candidate_rp)):
            yield where, "it needs a range of each family in which this router is a candidate"
    if bsr:
        yield from _bsr_mismatches(bsr)
    for name, interface in config.interfaces.items():
        for position, join in enumerate(interface.joins):
            if join.source and family_of(join.source) is not family_of(join.group):
                cause = "the source and the group must be of one address family"
                yield ("interfaces", name, "joins", position), cause


def _bsr_mismatches(bsr: CandidateBsr) -> Iterator[tuple[KeyPath, str]]:
    yield from _without_address(bsr.scopes, _addresses(bsr), ("candidate_bsr", "scopes"))
    for position, zone in enumerate(bsr.scopes):
        if zone.family is IPV6 and zone != scope_prefix(zone.scope or 0):
            cause = "an IPv6 zone is a whole scope; write it without flags, such as ff05::/16"
            yield ("candidate_bsr", "scopes", position), cause
        elif zone.family is IPV6 and not is_routable_group(zone.address):
            cause = f"routers never forward {IPV6.unrouted_groups}, so they form no zone"
            yield ("candidate_bsr", "scopes", position), cause
    default = CandidateBsr(address=bsr.address).hash_mask_length
    if family_of(bsr.address) is IPV6 and bsr.hash_mask_length != default:
        cause = "it applies only to IPv4; set ipv6_hash_mask_length"
        yield ("candidate_bsr", "hash_mask_length"), cause


def _without_address(
    ranges: tuple[Prefix, ...], addresses: list[Address], where: KeyPath
) -> Iterator[tuple[KeyPath, str]]:
    """Yield an error for each group range whose family is not that of any of the addresses."""
    for position, groups in enumerate(ranges):
        if groups.family not in map(family_of, addresses):
            cause = f"{groups} is {groups.family.title}, but {format_address(addresses[0])} is not"
            yield (*where, position), cause
