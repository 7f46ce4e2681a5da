"""Reads the kernel's multicast routes from /proc, whichever daemon installed them."""

import socket
from pathlib import Path

from netns.run.backend import Forwarding


def read() -> list[Forwarding]:
    """Return the resolved entries of this thread's network namespace."""
    devices = {row[0]: row[1] for row in _rows("ip_mr_vif")}
    return [
        Forwarding(
            source=socket.ntohl(int(source, 16)),
            group=socket.ntohl(int(group, 16)),
            iif=devices.get(iif),
            oifs=tuple(devices[vif] for oif in oifs if (vif := oif.partition(":")[0]) in devices),
            packets=int(packets),
        )
        for group, source, iif, packets, _, _, *oifs in _rows("ip_mr_cache")
        # A wildcard-source entry usually exists only to cause upcalls, so skip an unused one.
        # An iif of -1 marks an unresolved entry.
        if iif != "-1" and (int(source, 16) or (int(group, 16) and int(packets)))
    ]


def _rows(table: str) -> list[list[str]]:
    try:
        text = Path("/proc/thread-self/net", table).read_text()
    except FileNotFoundError:
        return []
    return [line.split() for line in text.splitlines()[1:]]
