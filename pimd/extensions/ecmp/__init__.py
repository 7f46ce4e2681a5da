"""Equal-cost multipath (ECMP) spreads trees over the next hops of a unicast route.

Without it, every tree joins the next hop with the highest address. Here each next hop gets a weight
for each tree, which is a hash of the next hop and the tree, and the highest weight wins. This is
rendezvous hashing (unrelated to the RP), also called highest random weight. When a next hop is
removed, only its own trees move. When a next hop is added, trees move only to it. The hash has no
secret and no local input, so the routers on a LAN choose the same next hop.

- `extension` makes the choice.
- `settings` turns it on, and refuses the mechanisms that it cannot be combined with.
"""

from pimd.core.extension import Extension, Platform


def make(platform: Platform) -> Extension:
    # Imported here, because this package's settings are read even while the extension is off.
    from pimd.extensions.ecmp.extension import Ecmp

    return Ecmp()
