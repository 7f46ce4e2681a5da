"""Scope boundaries as they concern unicast messages, which name a group but follow the routes."""

from pimd.core.interfaces import Interface
from pimd.core.sm.tib import Tib
from pimd.wire.address import Address


def toward(tib: Tib, address: Address, group: Address) -> Interface | None:
    """The boundary of the group by which the route to an address leaves, if there is one."""
    edges = {each.index: each for each in tib.interfaces if not each.admits(group)}
    route = tib.rpf.route(address) if edges and not tib.interfaces.owns(address) else None
    hops = route.next_hops if route else ()
    return next((edges[hop.interface] for hop in hops if hop.interface in edges), None)
