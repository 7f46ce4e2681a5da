"""Moving between the shared tree and a source's only where that helps, and harms nobody.

After Filali and Dabbous, "A QoS-Aware Switching Mechanism Between The Two Modes of PIM-SM". A
`receiver` whose `monitor` shows a lasting violation sends a Request up to its switching point, the
first router whose two trees part. That router's `session` estimates the other tree, and holds a
`poll` of all who would be moved; each judges by `eligibility`. An Ack lets the requester join.

`watch` and `survey` carry the probes that measurements rest on; `load` lets the RP start a switch.
"""

from pimd.core.extension import Extension, Platform


def make(platform: Platform) -> Extension:
    # Imported here, because this package's settings are read even while it is off.
    from pimd.extensions.switching.extension import Switching

    return Switching()
