"""Tree recovery that makes before it breaks.

After Čičić, Gjessing and Kure, "An Improved PIM-SM Tree Recovery Algorithm". When a flow's incoming
interface changes, for whatever reason, the old one stays accepted for a while and the Prune toward
it waits. `move` decides for how long, and `extension` fits that to the core's seams.
"""

from pimd.core.extension import Extension, Platform


def make(platform: Platform) -> Extension:
    # Imported here, because this package's settings are read even while it is off.
    from pimd.extensions.recovery.extension import Recovery

    return Recovery(platform)
