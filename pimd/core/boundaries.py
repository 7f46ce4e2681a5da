"""Administrative scope boundaries (RFC 2365) for unicast PIM messages.

A boundary is an interface that a range of groups may not cross. A message such as a Register is
about a group, but it follows the unicast routes. So the route to its destination decides whether
it would cross the group's boundary.
"""

from pimd.core.interfaces import Interface
from pimd.core.sm.tib import Tib
from pimd.wire.address import Address


def crossed_toward(tib: Tib, address: Address, group: Address) -> Interface | None:
    """Return the boundary interface that a unicast packet to `address` would leave by.

    The result is None if the route to `address` crosses no boundary of the group. `tib` is the
    router's Tree Information Base (RFC 7761 4.1).
    """
    boundaries = {each.index: each for each in tib.interfaces if not each.admits(group)}
    if not boundaries or tib.interfaces.owns(address):
        return None
    route = tib.rpf.route(address)
    hops = route.next_hops if route else ()
    return next((boundaries[hop.interface] for hop in hops if hop.interface in boundaries), None)
