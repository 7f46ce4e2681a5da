"""An RP that follows its group, after the paper on RPIM-SM.

The current RP holds an `office`, which runs the paper's state machine. Each candidate makes an
`appraisal` of its `cost`, from paths that `tracing` finds. The winner's `succession` joins the
sources first, and then takes over.

Only the hashed RP, as `anchor`, says who the RP is, and only for a while: it grants a lease, which
goes down hop by hop to every router's `binding`. Whatever fails, the leases end together and the
hash holds again. A router believes a lease only from its next hop toward the RP named, so a new
tree grows from its root, and no Join meets a router that has not heard.
"""

from pimd.core.extension import Extension, Platform


def make(platform: Platform) -> Extension:
    # Imported here, because this package's settings are read even while it is off.
    from pimd.extensions.relocation.extension import Relocation

    return Relocation()
