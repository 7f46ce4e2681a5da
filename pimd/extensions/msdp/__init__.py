"""MSDP (RFC 3618) tells RPs of the IPv4 sources that have registered with other RPs.

Peers keep a TCP connection. An RP announces each of its active sources in a Source-Active (SA)
message, which the peers flood away from that RP. Every MSDP router caches the SAs. An RP whose
group has receivers joins the tree of each cached source. Section numbers are those of RFC 3618.

- `codec` is the wire format, and `decode` shows it in `pimd decode`.
- `peer` is the connection state machine (section 11).
- `flooding` has the peer-RPF rules, mesh groups and filters (sections 7 and 10).
- `cache` holds the SAs of other RPs (sections 4 and 5.3).
- `origin` announces this RP's own sources (sections 5.1, 5.2 and 8).
- `extension` connects these modules to PIM-SM (section 3).
- `report` describes the state for `pimd show` and `pimd explain`.
"""

from pimd.core.extension import Extension, Platform


def make(platform: Platform) -> Extension:
    # Imported here, because this package's settings are read even while it is off.
    from pimd.extensions.msdp.extension import Msdp

    return Msdp()
