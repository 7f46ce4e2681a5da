"""RP relocation moves a group's RP to the candidate RP whose distribution tree costs least.

It follows Lin, Hsu and Hwang, "RPIM-SM: Extending PIM-SM for RP Relocation". Section and table
numbers in this package refer to that paper.

The hashed RP is the RP that the hash function of RFC 7761 gives. The current RP is the one in use.
The current RP selects the next RP, but only the hashed RP can confirm that choice. It grants the
next RP a lease, which is the right to be the RP for a limited time. Each new lease has a higher
sequence number, its epoch. If anything fails, the lease expires on all routers together, and the
group returns to the hashed RP.

The other routers learn the lease hop by hop. Each router accepts it only from its next hop toward
the new RP. So the new tree grows from its root, and every Join reaches a router that knows the new
RP.

- `current_rp` runs the paper's state machine (Table 3), which selects the next RP.
- `cost_query` answers COST_QUERY, with the paths from `tracing` and the functions in `cost`.
- `new_rp` runs at the next RP. It joins the sources, and then sends I_AM_RP.
- `hashed_rp` runs at the hashed RP. It answers I_AM_RP with a lease, which `lease` defines.
- `table_entry` is a router's relocation state for one group (Table 2), and `show` reports it.
- `rpt_return` moves routers back to the shared tree after a relocation.
- `extension` implements the core's hooks. `roles` holds the state of the parts above, by group.
- `messages` defines the message formats, and `dispatch` checks the received messages.
- `services` has what all these parts share, and `settings` has the configuration.
"""

from pimd.core.extension import Extension, Platform


def make(platform: Platform) -> Extension:
    # Imported here, because the package is also loaded for its settings while it is off.
    from pimd.extensions.relocation.extension import Relocation

    return Relocation()
