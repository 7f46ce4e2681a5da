"""Protected flows: Multicast-only Fast Reroute (MoFRR, RFC 7431).

A router joins a source's tree through two neighbours. The primary is the next hop of the unicast
route. The secondary is another next hop of equal cost (section 3.1), or a loop-free alternate from
the link state (section 3.2). The forwarding plane forwards the first copy of each packet, from
whichever neighbour it comes (section 5, second option), so a failure needs no detection. A plane
that cannot do that accepts one neighbour at a time, and changes to the other when packets stop
arriving (third option). The Joins are ordinary PIM Joins. Section numbers are those of RFC 7431.

- `alternates` chooses the secondary, and `shortest_paths` searches the link state for it.
- `protection` is one flow's state: its two neighbours, and how one of them is replaced.
- `secondary_join` sends the Joins to the neighbour that the core does not join.
- `silence` detects from packet counters that a neighbour has stopped delivering (third option).
- `extension` connects these to the core, and `report` describes them to the operator.
"""

from pimd.core.extension import Extension, Platform


def make(platform: Platform) -> Extension:
    # Imported here, because this package's settings are read even while it is off.
    from pimd.extensions.protect.extension import Protect

    return Protect(platform)
