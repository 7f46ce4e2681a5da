"""Nonstop forwarding: the kernel goes on forwarding while the daemon is killed or restarted.

The daemon leaves its forwarding entries in the kernel for `nonstop.hold_time`, and the next daemon
adopts them (pimd/host/keeper.py). Other routers need no setting, and there is no new message. A
Hello with a new Generation ID makes the neighbours send their Joins and the RP-Set again (RFC 7761
4.3.1, RFC 5059 3.5), and a General Query makes the hosts report. Until neighbours and hosts have
had time to answer, each adopted entry keeps its outgoing interfaces. An interface on which nobody
has asked for the flow is then pruned.

- `extension` has the hooks, and reports the state.
- `relearning` runs that waiting time, with its timers, Queries and final Prunes.
- `adopted_flow` rebuilds the state of one flow from its forwarding entry.
"""

from pimd.core.extension import Extension, Platform


def make(platform: Platform) -> Extension:
    # Imported here, because this package's settings are read even while it is off.
    from pimd.extensions.nonstop.extension import Nonstop

    return Nonstop()
