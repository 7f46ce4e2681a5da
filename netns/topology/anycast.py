"""Derives the settings of a lab with `rp: {anycast: [r2, r4]}`.

The members share one loopback address, which is every router's static RP. They tell one another of
their sources with Registers (RFC 4610), or as an MSDP mesh group (RFC 3446).
"""

from typing import Any, Literal

from msgspec import Struct

from netns.topology import addresses, domains
from netns.topology.plan import ANYCAST_RP, Node, Plan
from netns.topology.reader import Reader
from pimd.wire.address import IPV4, IPV6, Family, format_address

Data = dict[str, Any]

MESH_GROUP = "anycast"


class _Written(Struct, frozen=True, kw_only=True):
    """The schema of `rp` as a mapping."""

    anycast: Any
    protocol: Literal["pim", "msdp"] | None = None  # None: msdp if a member is FRR, and else pim


def assign(
    reader: Reader, plan: Plan, rp: Data, roots: Data
) -> tuple[list[Data], dict[Node, Data]]:
    """Give the members the shared address. Return the static RPs, and each member's settings."""
    written: _Written = reader.convert(rp, _Written, ("rp",))
    path = "rp", "anycast"
    names = reader.names(written.anycast, path)
    members = [reader.router(plan, name, (*path, i)) for i, name in enumerate(names)]
    if len(members) < 2:
        reader.fail(path, "an Anycast-RP set needs at least two routers, such as [r2, r4]")
    if domains.has_several_domains(plan) or roots:
        reader.fail(path, "an Anycast-RP set cannot be used in a lab with several domains")
    has_frr = any(member.kind == "frr" for member in members)
    uses_msdp = written.protocol == "msdp" or (written.protocol is None and has_frr)
    # MSDP has no IPv6, so that family always uses Registers.
    by_registers = [family for family in plan.families if family is IPV6 or not uses_msdp]
    settings: dict[Node, Data] = {}
    for position, member in enumerate(members):
        if member.kind == "troglobit":
            reader.fail((*path, position), "troglobit's pimd has neither Anycast-RP nor MSDP")
        if member.kind == "frr" and by_registers:
            cause = (
                "FRR can be a member only with protocol: msdp, and so only in a lab without IPv6"
            )
            reader.fail((*path, position), cause)
        member.anycast_rp = True
        settings[member] = {}
        if by_registers:
            settings[member]["anycast"] = {"sets": [_set(members, f) for f in by_registers]}
        if uses_msdp:
            others = (format_address(other.address) for other in members if other is not member)
            peers = [{"address": address, "mesh_group": MESH_GROUP} for address in others]
            settings[member]["msdp"] = {"peers": peers}
    return [{"address": _shared_address(family)} for family in plan.families], settings


def in_families(static_rps: list[Data], families: tuple[Family, ...]) -> list[Data]:
    """Leave out the set's IPv6 address for a router that has only IPv4."""
    if families != (IPV4,):
        return static_rps
    return [rp for rp in static_rps if rp["address"] != _shared_address(IPV6)]


def _set(members: list[Node], family: Family) -> Data:
    own_addresses = [format_address(member.address_in(family)) for member in members]
    return {"address": _shared_address(family), "members": own_addresses}


def _shared_address(family: Family) -> str:
    return format_address(addresses.in_family(ANYCAST_RP, family))
