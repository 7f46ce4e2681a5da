"""Anycast-RP (RFC 4610) lets several routers be one RP, so that any of them may fail.

The members of an Anycast-RP set all have the RP's address. Joins and Registers follow the unicast
routes to the nearest member. That member copies each Register to the other members, at their
individual addresses, so every member knows every source.

In the RFC, a member may send the DR a Register-Stop while another member still needs the Registers,
which loses packets (section 4). Here a member delays its Register-Stop until the others have sent
theirs.

- `extension` copies the Registers, and accepts the copies of other members.
- `source` is a member's state for one source that it tells the others about.
- `settings` lists the sets, and refuses the mechanisms that do not work with a shared RP address.
"""

from pimd.core.extension import Extension, Platform


def make(platform: Platform) -> Extension:
    # Imported here, because this package's settings are read even while the extension is off.
    from pimd.extensions.anycast.extension import AnycastRp

    return AnycastRp()
