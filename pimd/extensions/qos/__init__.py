"""Source trees with reserved bandwidth.

After Kato, Ueno, Mukaiyama and Suzuki, "Making QoS Aware Multicast Scalable in Terms of Link State
Advertisement". A last-hop router's `request` finds a path in the link state. A QoS Join goes up it,
and each hop books its link in the `ledger` before passing it on, so no link is ever overbooked,
however stale the link state. A Confirm or a Join-NACK comes back. Only a Confirm turns a router's
reverse path, so a failed try disturbs no traffic; ordinary Joins then follow the reserved links.

`reservation` is one flow's state in one router, and `claim` what that asks of a neighbour.
"""

from pimd.core.extension import Extension, Platform


def make(platform: Platform) -> Extension:
    # Imported here, because this package's settings are read even while it is off.
    from pimd.extensions.qos.extension import Qos

    return Qos()
