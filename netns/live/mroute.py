"""Reads the kernel's multicast routes from /proc, whichever daemon installed them."""

import socket
from pathlib import Path

from netns.run.backend import Forwarding


def read() -> list[Forwarding]:
    """Return the forwarding entries of this thread's network namespace."""
    device_names = {vif: name for vif, name, *_ in _rows("ip_mr_vif")}
    entries = []
    for group, source, iif, packets, _bytes, _wrong_interface, *oifs in _rows("ip_mr_cache"):
        if iif == "-1":  # an unresolved entry, which still waits for the daemon
            continue
        vifs = (oif.partition(":")[0] for oif in oifs)  # each is written VIF:TTL
        entry = Forwarding(
            source=socket.ntohl(int(source, 16)),
            group=socket.ntohl(int(group, 16)),
            iif=device_names.get(iif),
            oifs=tuple(device_names[vif] for vif in vifs if vif in device_names),
            packets=int(packets),
        )
        # An entry without a source usually exists only to cause upcalls. It counts only if it is
        # for one group and packets have used it.
        if entry.source or (entry.group and entry.packets):
            entries.append(entry)
    return entries


def _rows(table: str) -> list[list[str]]:
    try:
        text = Path("/proc/thread-self/net", table).read_text()
    except FileNotFoundError:
        return []
    return [line.split() for line in text.splitlines()[1:]]
