"""Bidirectional Forwarding Detection (RFC 5880 and RFC 5881) finds a dead PIM neighbour quickly.

Each PIM neighbour on an interface with BFD gets a single-hop session in Asynchronous mode. When a
session that was Up fails, the neighbour is removed at once, as if its holdtime had expired. There
is no Echo function and no authentication.

- `packet` is the format of a Control packet, and `decode` shows it in `pimd decode`.
- `session` is the state machine of one session.
- `link` keeps the sessions of one interface in step with its PIM neighbours.
- `extension` creates and stops each interface's `link`, and passes it the UDP driver's reports.

The UDP driver does the socket I/O; see pimd/extensions/udp.py. It repeats each session's packet by
itself, so a busy daemon still sends on time. Before a session is declared failed, the driver reads
every packet that has arrived.
"""

from pimd.core.extension import Extension, Platform


def make(platform: Platform) -> Extension:
    # Imported here, because this package's settings are read even while the extension is off.
    from pimd.extensions.bfd.extension import Bfd

    return Bfd()
