"""Anycast-RP (RFC 4610) lets several routers be one RP, so that any of them may fail.

The members of an Anycast-RP set all have the RP's address. Joins and Registers follow the unicast
routes to the nearest member. That member copies each Register to the others, at their own
addresses, so every member knows every source.

In the RFC, a member may stop the DR while another member still needs the Registers, which loses
packets (section 4). Here it delays its Register-Stop until the others have sent theirs.

- `extension` copies the Registers, and accepts the copies of other members.
- `source` is a member's state for one source that it tells the others about.
- `settings` lists the sets, and refuses the mechanisms that cannot share an RP's address.
"""

from pimd.core.extension import Extension, Platform


def make(platform: Platform) -> Extension:
    # Imported here, because this package's settings are read even while it is off.
    from pimd.extensions.anycast.extension import AnycastRp

    return AnycastRp()
