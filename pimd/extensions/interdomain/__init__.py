"""Multicast between domains: BGMP (RFC 3913), on routes from BGP (RFC 4271).

Border routers and RPs are `speaker`s. With each peer they have a `session` of either protocol.
BGP fills the `rib`. BGMP's `trees` give a peer's Joins to the core as if it were a PIM neighbour,
and `announcing` tells the way to the root domain of each source. `crossing` carries reservations.

A forwarding entry has one incoming interface, so the bidirectional shared tree is laid out for
each source: it comes from the peer that has announced it, or else from the root's side. Inside a
domain, `steering` leads Joins to the border router where that is.
"""

from pimd.core.extension import Extension, Platform


def make(platform: Platform) -> Extension:
    # Imported here, because this package's settings are read even while it is off.
    from pimd.extensions.interdomain.extension import Interdomain

    return Interdomain()
