"""Tree recovery changes a flow's incoming interface without losing the packets in transit.

It follows Čičić, Gjessing and Kure, "An Improved PIM-SM Tree Recovery Algorithm". When the incoming
interface changes, for any reason, the router accepts packets on the old one for a limited time, and
delays the Prune toward it. The paper's section III has three schemes for that time.

The scheme `first-on-new` ends that time at the first packet on the new interface. `timer` ends it
after a fixed delay. `complete` waits until the old path has delivered its packets, and drops the
second copy of each packet meanwhile.

The package has these modules:

- `move` is the state machine of one flow's change of interface, for all three schemes.
- `extension` detects such changes, adds the old interface to the forwarding entry, and delays
  the Prunes.
- `settings` chooses a scheme that the forwarding plane can run.
"""

from pimd.core.extension import Extension, Platform


def make(platform: Platform) -> Extension:
    # This package is imported for its settings even when tree recovery is off. Importing here
    # loads the rest of its code only when tree recovery is on.
    from pimd.extensions.recovery.extension import Recovery

    return Recovery(platform)
