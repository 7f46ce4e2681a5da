"""RP relocation (the paper on RPIM-SM) moves a group's RP to the candidate with the cheapest tree.

The hashed RP is the one that the hash function of RFC 7761 gives. It alone decides which router is
the current RP, and grants that router a lease. If anything fails, the lease expires on all routers
together, and the group returns to the hashed RP. A router accepts a lease only from its next hop
toward the new RP. So the new tree grows from its root, and every Join reaches a router that already
knows the new RP.

- `current_rp` runs the paper's state machine (Table 3), which selects the next RP.
- `cost_query` answers COST_QUERY, with the paths from `tracing` and the functions in `cost`.
- `new_rp` joins the sources and then sends I_AM_RP. `hashed_rp` answers it with a `lease`.
- `table_entry` is a router's relocation state for one group (Table 2), and `show` reports it.
- `rpt_return` moves routers back to the shared tree after a relocation.
- `extension` has the core's hooks, `dispatch` checks received `messages`, and `roles` holds the
  state of all groups. `common` has what they share, and `settings` the configuration.
"""

from pimd.core.extension import Extension, Platform


def make(platform: Platform) -> Extension:
    # Imported here, because this package's settings are read even while it is off.
    from pimd.extensions.relocation.extension import Relocation

    return Relocation()
