"""Finds the groups that programs on this machine have joined, from /proc/net/igmp and igmp6.

Before version 6.14, Linux sends no netlink notification for a join. So the file is read once a
second. It is also read whenever the kernel sends an IGMPv3 or MLDv2 Report. The daemon notices such
a Report because the kernel loops a copy back to a raw socket.
"""

import socket
import struct
import sys
from collections import defaultdict
from contextlib import suppress
from pathlib import Path

from pimd.core.membership import Membership
from pimd.forwarding.plane import Vrf
from pimd.forwarding.sockopts import attach_filter, attach_program
from pimd.host.rtnetlink import SOCKET_FAMILIES
from pimd.host.sockets import BATCH, bind_to_device
from pimd.wire.address import IPV4, IPV6, Address, Family, is_routable_group, parse_address

_PACKET_TYPE = 0xFFFFF004  # SKF_AD_OFF + SKF_AD_PKTTYPE, in a socket filter
_MLDV2_REPORT = 143  # an ICMPv6 type
_SOURCES_FILES = {IPV4: Path("/proc/net/mcfilter"), IPV6: Path("/proc/net/mcfilter6")}
_MCAST_JOIN_SOURCE_GROUP, _LOOPBACK_INDEX = 46, 1
# A struct sockaddr_storage with its address family and its address.
_SOCKADDR_STORAGE = {IPV4: struct.Struct("=H2x4s120x"), IPV6: struct.Struct("=H6x16s104x")}
# The group and source that `_included_sources` joins briefly. The groups are reserved for
# experiments (RFC 4727).
_TEMPORARY_JOINS = {IPV4: ("224.0.0.254", "127.0.0.1"), IPV6: ("ff01::114", "::1")}
# The kernel itself joins this routable group on every interface that forwards IPv6. That membership
# is not counted.
_SITE_LOCAL_ALL_ROUTERS = parse_address("ff05::2")

Members = dict[Address, Membership]  # by group
SocketCounts = dict[tuple[int, Address], int]  # how many have joined, by interface index and group


class OwnReports:
    """A socket that becomes readable when the kernel has sent a Report in a VRF."""

    def __init__(self, family: Family, vrf: Vrf | None) -> None:
        protocol = socket.IPPROTO_IGMP if family is IPV4 else socket.IPPROTO_ICMPV6
        kind = socket.SOCK_RAW | socket.SOCK_NONBLOCK
        self._socket = socket.socket(SOCKET_FAMILIES[family], kind, protocol)
        if family is IPV4:
            attach_filter(self._socket, offset=_PACKET_TYPE, value=socket.PACKET_LOOPBACK)
        else:
            # In a VRF, the kernel changes the packet type of a looped IPv6 packet.
            looped = socket.PACKET_HOST if vrf else socket.PACKET_LOOPBACK
            steps = [
                (0x30, 0, 0, _PACKET_TYPE),
                (0x15, 0, 3, looped),  # drop a packet that this machine has not sent
                (0x30, 0, 0, 0),
                (0x15, 0, 1, _MLDV2_REPORT),  # drop other ICMPv6
                (0x06, 0, 0, 1),  # accept
                (0x06, 0, 0, 0),  # drop
            ]
            attach_program(self._socket, steps)
        if vrf:
            with suppress(OSError):  # the VRF is gone, and netlink will soon report that
                bind_to_device(self._socket, vrf.name)

    def fileno(self) -> int:
        return self._socket.fileno()

    def discard(self) -> None:
        with suppress(BlockingIOError):
            for _ in range(16 * BATCH):
                self._socket.recv(1)

    def close(self) -> None:
        self._socket.close()


class LocalMembers:
    """The memberships of local programs in one address family, by interface and group."""

    def __init__(self, family: Family) -> None:
        self._family = family
        self._known: dict[int, Members] = {}
        self._socket_counts: SocketCounts = {}

    def of(self, interface: int) -> Members:
        """Return the memberships on the interface with this index."""
        return self._known.get(interface, {})

    def read(self, reported: bool) -> list[int]:
        """Read the memberships again. Return the indexes of the interfaces where they changed.

        `reported` says that the kernel has sent a Report, so a source filter may have changed.
        """
        before = self._known
        with suppress(OSError):  # without /proc, or without CONFIG_IP_MULTICAST
            counts = _igmp_socket_counts() if self._family is IPV4 else _mld_socket_counts()
            if reported or counts != self._socket_counts:
                self._known, self._socket_counts = _members(counts, self._family), counts
        return [
            index for index in before | self._known if before.get(index) != self._known.get(index)
        ]


def _members(socket_counts: SocketCounts, family: Family) -> dict[int, Members]:
    """Build each interface's memberships from the socket counts and the source filters."""
    sources = _included_sources(family) if socket_counts else {}
    found: defaultdict[int, Members] = defaultdict(dict)
    for (index, group), count in socket_counts.items():
        included = sources.get((index, group), {})
        # The kernel does not show each socket's filter mode. It shows how many sockets include each
        # source. If all sockets include the same source, all are in INCLUDE mode. Otherwise the
        # modes are unknown, and we assume that one socket wants all sources.
        any_source = count > max(included.values(), default=0)
        found[index][group] = Membership(any_source, frozenset(included))
    return dict(found)


def _igmp_socket_counts() -> SocketCounts:
    """Return how many sockets have joined each routable IPv4 group."""
    found, index = {}, 0
    for line in Path("/proc/net/igmp").read_bytes().splitlines()[1:]:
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


def _mld_socket_counts() -> SocketCounts:
    """Return how many sockets have joined each routable IPv6 group."""
    found = {}
    for line in Path("/proc/net/igmp6").read_bytes().splitlines():
        index, *_, hexadecimal, users, _flags, _timer = line.split()
        group = _address(hexadecimal, IPV6)
        count = int(users) - (group == _SITE_LOCAL_ALL_ROUTERS)
        if count and is_routable_group(group):
            found[int(index), group] = count
    return found


def _included_sources(family: Family) -> dict[tuple[int, Address], dict[Address, int]]:
    """Return how many sockets have joined each source, by interface index and group."""
    found: defaultdict[tuple[int, Address], dict[Address, int]] = defaultdict(dict)
    # The kernel starts /proc/net/mcfilter at the first device whose newest group has a source
    # filter, so it can leave out some or all entries. A brief source-specific membership on `lo`,
    # which is the first device, makes the list complete.
    domain = SOCKET_FAMILIES[family]
    with socket.socket(domain, socket.SOCK_DGRAM) as temporary:
        group, source = (
            _SOCKADDR_STORAGE[family].pack(domain, socket.inet_pton(domain, address))
            for address in _TEMPORARY_JOINS[family]
        )
        # This is struct group_source_req. "0L" pads the interface index to the alignment of a long.
        request = struct.pack("@I0L", _LOOPBACK_INDEX) + group + source
        level = socket.IPPROTO_IP if family is IPV4 else socket.IPPROTO_IPV6
        with suppress(OSError):
            temporary.setsockopt(level, _MCAST_JOIN_SOURCE_GROUP, request)
        lines = _SOURCES_FILES[family].read_bytes().splitlines()[1:]
    for line in lines:
        index, _device, group, source, include_count, _exclude_count = line.split()
        if int(include_count):
            sources = found[int(index), _address(group, family)]
            sources[_address(source, family)] = int(include_count)
    return found


def _address(hexadecimal: bytes, family: Family) -> Address:
    return family.unpack(int(hexadecimal, 16).to_bytes(family.size))
