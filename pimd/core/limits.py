"""The part of `pimd explain` that names the configured limits that a router has reached."""

from collections.abc import Iterator

from pimd.core.router import Router
from pimd.wire.address import format_address


def limits_reached(router: Router) -> Iterator[str]:
    """Yield a sentence for each limit that makes the router refuse new state."""
    tib, limits = router.tib, router.context.config.limits
    if tib.route_count >= limits.routes:
        yield "The router is at limits.routes, and refuses new state."
    else:
        for cause in tib.quotas.describe_exhausted():
            yield f"New routes are refused: {cause}."
    for interface in router.interfaces:
        name, igmp = interface.name, interface.members.igmp
        if not tib.has_room_for_join(interface):
            yield f"New Joins and Prunes on {name} are refused: raise limits.joins."
        for cause in igmp.limits_reached() if igmp else ():
            protocol = router.family.membership_protocol
            yield f"New {protocol} memberships on {name} are refused: {cause}."
        if len(interface.neighbors) >= limits.neighbors:
            yield f"New neighbours on {name} are refused: raise limits.neighbors."
        for neighbor in interface.neighbors:
            if neighbor.addresses_refused:
                yield (
                    f"{neighbor.addresses_refused} addresses of {format_address(neighbor.address)} "
                    f"on {name} are ignored: raise limits.secondary_addresses."
                )
