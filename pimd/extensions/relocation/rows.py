"""Table 2, for `pimd show relocation`."""

from typing import Any

from pimd.extensions.relocation.domain import Domain
from pimd.extensions.relocation.lease import Lease
from pimd.extensions.relocation.office import Office, State
from pimd.wire.address import Address, format_address


def row(
    domain: Domain, group: Address, lease: Lease | None, office: Office | None
) -> dict[str, Any]:
    now, hashed = domain.context.now(), domain.hashed(group)
    relocated = lease is not None and lease.relocated
    state = office.state if office else State.RELOCATION if relocated else State.HASHING
    if lease and now < lease.overlap_until:
        state = State.TRANSITION
    return {
        "group": format_address(group),
        "state": state.value,
        "relocated": relocated,
        **_toward(domain, "", lease.rp if lease else hashed),
        **_toward(domain, "old_", lease.old if lease else None),
        "hashed_rp": hashed and format_address(hashed),
        "epoch": lease.epoch if lease else None,
        "expires": round(lease.expires - now, 1) if lease else None,
        "cost": office.cost if office else None,
    }


def _toward(domain: Domain, prefix: str, rp: Address | None) -> dict[str, str | None]:
    peer = domain.router.rpf.path(rp).peer if rp else None
    return {
        f"{prefix}rp": format_address(rp) if rp else None,
        f"{prefix}iif": peer.interface.name if peer else None,
        f"{prefix}neighbor": format_address(peer.address) if peer else None,
    }
