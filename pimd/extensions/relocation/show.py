"""The relocation state, as `pimd show relocation` and `pimd explain` report it."""

from collections.abc import Iterator
from typing import Any

from pimd.extensions.relocation.current_rp import CurrentRp, State
from pimd.extensions.relocation.lease import Lease
from pimd.extensions.relocation.services import RelocationServices
from pimd.wire.address import Address, format_address


def row(
    services: RelocationServices, group: Address, lease: Lease | None, current_rp: CurrentRp | None
) -> dict[str, Any]:
    """Return one group's row of `pimd show relocation`. docs/relocation.md lists the fields.

    They follow Table 2 of the paper cited in `__init__.py`. `current_rp` is None unless this router
    is the group's RP.
    """
    now, hashed = services.context.now(), services.hashed(group)
    relocated = lease is not None and lease.relocated
    if lease and now < lease.overlap_until:
        state = State.TRANSITION
    elif current_rp:
        state = current_rp.state
    else:
        state = State.RELOCATION if relocated else State.HASHING
    return {
        "group": format_address(group),
        "state": state.value,
        "relocated": relocated,
        **_rp_fields(services, "", lease.rp if lease else hashed),
        **_rp_fields(services, "old_", lease.old if lease else None),
        "hashed_rp": hashed and format_address(hashed),
        "epoch": lease.epoch if lease else None,
        "expires": round(lease.expires - now, 1) if lease else None,
        "cost": current_rp.cost if current_rp else None,
    }


def _rp_fields(
    services: RelocationServices, prefix: str, rp: Address | None
) -> dict[str, str | None]:
    """The fields for an RP: its address, and the RPF interface and neighbour toward it."""
    peer = services.router.rpf.path(rp).peer if rp else None
    return {
        f"{prefix}rp": format_address(rp) if rp else None,
        f"{prefix}iif": peer.interface.name if peer else None,
        f"{prefix}neighbor": format_address(peer.address) if peer else None,
    }


def sentences(lease: Lease, now: float) -> Iterator[str]:
    """What `pimd explain` says about a group that has a lease."""
    group, hashed, rp = map(format_address, (lease.group, lease.hashed, lease.rp))
    if lease.relocated:
        yield (
            f"The RP of {group} was relocated from the hashed RP {hashed} to {rp}. "
            f"The group returns to {hashed} unless the lease is renewed within "
            f"{max(0, lease.expires - now):.0f} s."
        )
    if now < lease.overlap_until and lease.old and lease.old != lease.rp:
        yield f"The previous RP {format_address(lease.old)} still forwards while the tree moves."
