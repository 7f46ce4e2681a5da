"""Reads the kernel's multicast routes from /proc, whichever daemon installed them."""

import socket
from collections.abc import Callable
from pathlib import Path

from netns.run.backend import Forwarding
from pimd.wire.address import IPV6, Address


def read() -> list[Forwarding]:
    """Return the forwarding entries of this thread's network namespace."""
    ipv4 = _entries("ip_mr", lambda text: socket.ntohl(int(text, 16)))
    ipv6 = _entries("ip6_mr", lambda text: IPV6.unpack(socket.inet_pton(socket.AF_INET6, text)))
    return ipv4 + ipv6


def _entries(prefix: str, parse: Callable[[str], Address]) -> list[Forwarding]:
    """Read one family's entries. The names of its files in /proc begin with `prefix`."""
    device_names = {vif: name for vif, name, *_ in _rows(f"{prefix}_vif")}
    entries = []
    for group, source, iif, packets, _bytes, _wrong_interface, *oifs in _rows(f"{prefix}_cache"):
        if iif == "-1":  # an unresolved entry, which still waits for the daemon
            continue
        vifs = (oif.partition(":")[0] for oif in oifs)  # each is written VIF:TTL
        entry = Forwarding(
            source=parse(source),
            group=parse(group),
            iif=device_names.get(iif),
            oifs=tuple(device_names[vif] for vif in vifs if vif in device_names),
            packets=int(packets),
        )
        # A (*,*) or (*,G) entry usually exists only to cause upcalls, like the (*,*) route of
        # pimd's ipmr plane. Of these, only a (*,G) entry that packets have used is returned.
        if entry.source or (entry.group and entry.packets):
            entries.append(entry)
    return entries


def _rows(table: str) -> list[list[str]]:
    try:
        text = Path("/proc/thread-self/net", table).read_text()
    except FileNotFoundError:
        return []
    return [line.split() for line in text.splitlines()[1:]]
