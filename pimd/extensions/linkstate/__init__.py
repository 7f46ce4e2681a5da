"""The link-state database: every link of one domain, with its bandwidth and delay.

Bandwidth reservation searches it for paths (Kato et al., section 3.1; `qos` cites the paper), and
coordinated switching reads a path's delay from it. Protected flows find their second path in it.
Each router originates one advertisement for each of its interfaces. The protocol that distributes
them is called the carrier. It is either the built-in flooding between PIM neighbours, or OSPF.

The files are:
- `service` originates this router's advertisements, and `probe` measures the delay for them.
- `extension` runs that service while the extension `qos`, which otherwise runs it, is off.
- `flooding` is the built-in carrier. `opaque` puts the advertisements into OSPF's opaque LSAs.
- `requests` and `linux` connect `opaque` to FRR's ospfd.
- `database` stores the advertisements, and `paths` searches them.
- `messages` and `settings` define the wire formats and the configuration.
"""

from pimd.core.extension import Extension, Platform


def make(platform: Platform) -> Extension:
    # Imported here, because this package's settings are read even while it is off.
    from pimd.extensions.linkstate.extension import LinkStateAlone

    return LinkStateAlone()
