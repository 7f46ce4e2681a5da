"""Finds the groups that programs on this machine have joined, from /proc/net/igmp.

Before version 6.14, Linux sends no netlink notification for a join. So the file is read once a
second. It is also read whenever the kernel sends an IGMPv3 Report. The daemon notices such a Report
because the kernel loops a copy back to a raw socket.
"""

import socket
import struct
import sys
from collections import defaultdict
from contextlib import suppress
from pathlib import Path

from pimd.core.membership import Membership
from pimd.forwarding.sockopts import attach_filter
from pimd.wire.address import Address, is_routable_group

_PACKET_TYPE = 0xFFFFF004  # SKF_AD_OFF + SKF_AD_PKTTYPE, in a socket filter
_GROUPS_FILE, _SOURCES_FILE = Path("/proc/net/igmp"), Path("/proc/net/mcfilter")
_MCAST_JOIN_SOURCE_GROUP, _LOOPBACK_INDEX = 46, 1
_SOCKADDR_STORAGE = struct.Struct("=H2x4s120x")  # address family and IPv4 address
# The group and source that `_included_sources` joins briefly. The group is reserved for experiments
# (RFC 4727).
_TEMPORARY_JOIN = "224.0.0.254", "127.0.0.1"

Members = dict[Address, Membership]  # by group


class LocalMembers:
    """The memberships of local programs, by interface and group."""

    def __init__(self) -> None:
        kind = socket.SOCK_RAW | socket.SOCK_NONBLOCK
        self._reports = socket.socket(socket.AF_INET, kind, socket.IPPROTO_IGMP)
        # Receive only the IGMP that this machine itself has sent.
        attach_filter(self._reports, offset=_PACKET_TYPE, value=socket.PACKET_LOOPBACK)
        self._known: dict[int, Members] = {}
        # How many sockets have joined, by interface index and group.
        self._socket_counts: dict[tuple[int, Address], int] = {}

    def fileno(self) -> int:
        """Return a descriptor that becomes readable when the kernel has sent a Report."""
        return self._reports.fileno()

    def of(self, interface: int) -> Members:
        """Return the memberships on the interface with this index."""
        return self._known.get(interface, {})

    def read(self) -> list[int]:
        """Read the memberships again. Return the indexes of the interfaces where they changed."""
        reported = False
        with suppress(BlockingIOError):
            while self._reports.recv(1):
                reported = True
        before = self._known
        with suppress(OSError):  # without /proc, or without CONFIG_IP_MULTICAST
            socket_counts = _socket_counts()
            if reported or socket_counts != self._socket_counts:
                self._known, self._socket_counts = _members(socket_counts), socket_counts
        return [
            index for index in before | self._known if before.get(index) != self._known.get(index)
        ]

    def close(self) -> None:
        self._reports.close()


def _members(socket_counts: dict[tuple[int, Address], int]) -> dict[int, Members]:
    """Build each interface's memberships from the socket counts and the source filters."""
    sources = _included_sources() if socket_counts else {}
    found: defaultdict[int, Members] = defaultdict(dict)
    for (index, group), count in socket_counts.items():
        included = sources.get((index, group), {})
        # The kernel does not show each socket's filter mode. It shows how many sockets include each
        # source. If all sockets include the same source, all are in INCLUDE mode. Otherwise the
        # modes are unknown, and we assume that one socket wants all sources.
        any_source = count > max(included.values(), default=0)
        found[index][group] = Membership(any_source, frozenset(included))
    return dict(found)


def _socket_counts() -> dict[tuple[int, Address], int]:
    """Return how many sockets have joined each routable group, by interface index and group."""
    found, index = {}, 0
    for line in _GROUPS_FILE.read_bytes().splitlines()[1:]:
        fields = line.split()
        # A line without indentation names a device. The indented lines after it are its groups.
        if not line.startswith(b"\t"):
            index = int(fields[0])
            continue
        # The kernel prints the address's four bytes as one number in the machine's byte order.
        group = int.from_bytes(int(fields[0], 16).to_bytes(4, sys.byteorder))
        if is_routable_group(group):
            found[index, group] = int(fields[1])
    return found


def _included_sources() -> dict[tuple[int, Address], dict[Address, int]]:
    """Return how many sockets have joined each source, by interface index and group."""
    found: defaultdict[tuple[int, Address], dict[Address, int]] = defaultdict(dict)
    # The kernel starts /proc/net/mcfilter at the first device whose newest group has a source
    # filter, so it can leave out some or all entries. A brief source-specific membership on `lo`,
    # which is the first device, makes the list complete.
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as temporary:
        group, source = (
            _SOCKADDR_STORAGE.pack(socket.AF_INET, socket.inet_aton(a)) for a in _TEMPORARY_JOIN
        )
        # This is struct group_source_req. "0L" pads the interface index to the alignment of a long.
        request = struct.pack("@I0L", _LOOPBACK_INDEX) + group + source
        with suppress(OSError):
            temporary.setsockopt(socket.IPPROTO_IP, _MCAST_JOIN_SOURCE_GROUP, request)
        lines = _SOURCES_FILE.read_bytes().splitlines()[1:]
    for line in lines:
        index, _device, group, source, include_count, _exclude_count = line.split()
        if int(include_count):
            found[int(index), int(group, 16)][int(source, 16)] = int(include_count)
    return found
