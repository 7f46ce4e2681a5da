"""The multicast routing socket of Linux (MRT_INIT, MRT6_INIT and the related options).

The socket owns the virtual interfaces (VIFs) of one table, and receives that table's upcalls. The
kernel removes its VIFs and routes when its last descriptor is closed, as at the process's death.

ipmr (IPv4) and ip6mr (IPv6) number their options and upcalls alike, but their structures differ.
ip6mr calls a VIF a MIF.
"""

import errno
import fcntl
import os
import re
import socket
import struct
from abc import ABC, abstractmethod
from contextlib import suppress
from typing import ClassVar, NamedTuple

from pimd.core.io import FlowCount
from pimd.forwarding.held import Key
from pimd.forwarding.plane import PlaneError, Vrf
from pimd.forwarding.sockopts import IP_PKTINFO, attach_filter, widen
from pimd.wire import ip
from pimd.wire.address import IPV4, IPV6, Address, Family
from pimd.wire.errors import DecodeError

MAX_VIFS = 32
REGISTER_VIF = 0
LAST_VIF = MAX_VIFS - 1  # rtnetlink refuses a route that goes out by it
DEFAULT_TABLES = {IPV4: 253, IPV6: 254}
# The kinds of upcall that carry a whole packet: one that is routed to the register VIF, and one
# that has arrived on the wrong interface (IGMPMSG_* and MRT6MSG_* in Linux).
WHOLEPKT, WRVIFWHOLE = 3, 4

_INIT, _ADD_VIF, _DEL_VIF, _ADD_MFC, _DEL_MFC, _PIM, _TABLE = 200, 202, 203, 204, 205, 208, 209
_SIOCGETSGCNT = 0x89E1
# An older ip6mr accepts the request for WRVIFWHOLE, but never sends that upcall.
_OLDEST_FOR_IPV6 = 5, 18
_COUNTERS = struct.Struct("@LLL")  # packets, bytes, and packets on a wrong interface
_ICMPV6_FILTER, _BLOCK_ALL_TYPES, _RECVFRAGSIZE = 1, b"\xff" * 32, 77


class Message(NamedTuple):
    """An upcall from the kernel (struct igmpmsg or mrt6msg), with the packet that caused it."""

    kind: int
    flow: Key
    interface: int  # where the packet arrived; the VIF in the message is not always that one
    packet: bytes
    # If connection tracking has reassembled an IPv6 packet, the size of its largest fragment.
    fragment_size: int = 0

    def is_damaged(self) -> bool:
        """Whether an IPv6 packet ends inside its headers. The kernel checks only a few headers."""
        if not ip.is_ipv6(self.packet):
            return False
        try:
            ip.validate(self.packet)
        except DecodeError:
            return True
        return False

    def as_arrived(self) -> list[bytes]:
        """Return the packet, or new fragments of it if it has arrived in fragments.

        The daemon must fragment a reassembled IPv6 packet here, because no later router may do so.
        """
        if not self.fragment_size:
            return [self.packet]
        size, identification = max(self.fragment_size, IPV6.min_mtu), ip.identity(self.packet)
        return ip.fragment_at_source(self.packet, size, identification % 2**32)


class MrouteSocket(ABC):
    """The multicast routing socket of one table."""

    family: ClassVar[Family]
    kernel_options: ClassVar[tuple[str, str]]  # for multicast routing, and for PIM
    _DOMAIN: ClassVar[int]
    _PROTOCOL: ClassVar[int]
    _LEVEL: ClassVar[int]
    _REGISTER_DEVICE: ClassVar[str]
    _VIF: ClassVar[struct.Struct]  # it has five fields, and the first is the VIF

    def __init__(self, table: int, inherited: int | None = None) -> None:
        """`inherited` is the descriptor of an earlier daemon's socket, which is then used."""
        self.table = table
        is_default = table == DEFAULT_TABLES[self.family]
        # The kernel creates this device for the register VIF.
        self.register_device = self._REGISTER_DEVICE + ("" if is_default else str(table))
        if inherited is not None:
            self._socket = socket.socket(fileno=os.dup(inherited))
            self._socket.setblocking(False)
            return
        self._socket = socket.socket(self._DOMAIN, socket.SOCK_RAW, self._PROTOCOL)
        try:
            if not is_default:
                self._set(_TABLE, table)
            self._set(_INIT, 1)
        except OSError:
            self._socket.close()
            raise
        self._socket.setblocking(False)
        self._receive_only_upcalls()

    def fileno(self) -> int:
        return self._socket.fileno()

    @abstractmethod
    def serve_pim(self) -> None:
        """Ask for whole packets in wrong-interface upcalls, and add the register VIF for punts."""

    @abstractmethod
    def add_vif(self, vif: int, interface: int) -> None: ...

    def remove_vif(self, vif: int) -> None:
        with suppress(OSError):  # the kernel removes a VIF with its device
            self._set(_DEL_VIF, self._VIF.pack(vif, 0, 0, 0, 0))

    def add_route(self, flow: Key, parent: int, vifs: frozenset[int]) -> None:
        """Add or replace a route with MRT_ADD_MFC.

        `parent` is the incoming VIF, and `vifs` are the outgoing VIFs.
        """
        self._set(_ADD_MFC, self._route(flow, parent, vifs))

    def remove_route(self, flow: Key) -> None:
        """Remove a route, if it exists."""
        with suppress(FileNotFoundError):
            self._set(_DEL_MFC, self._route(flow, 0, frozenset()))

    def read(self) -> Message | None:
        """Return the next upcall, or None if none is waiting."""
        try:
            return self._read()
        except BlockingIOError:
            return None

    def count(self, source: Address, group: Address) -> FlowCount | None:
        """Return a route's counters, or None if there is no such route."""
        flow = self._flow((source, group))
        try:
            answer = fcntl.ioctl(self._socket, _SIOCGETSGCNT, flow + bytes(_COUNTERS.size))
        except OSError as error:
            if error.errno == errno.EADDRNOTAVAIL:
                return None
            raise
        packets, octets, wrong = _COUNTERS.unpack_from(answer, len(flow))
        # The kernel's totals include the packets that arrived on the wrong interface.
        accepted = packets - wrong
        return FlowCount(accepted, octets * accepted // packets if packets else 0, wrong)

    def close(self) -> None:
        self._socket.close()

    def _set(self, option: int, value: int | bytes) -> None:
        self._socket.setsockopt(self._LEVEL, option, value)

    @abstractmethod
    def _receive_only_upcalls(self) -> None: ...

    @abstractmethod
    def _read(self) -> Message: ...

    @abstractmethod
    def _flow(self, flow: Key) -> bytes:
        """Encode a source and a group, with which the structures for routes and counters begin."""

    @abstractmethod
    def _route(self, flow: Key, parent: int, vifs: frozenset[int]) -> bytes: ...


class _IpmrSocket(MrouteSocket):
    family, kernel_options = IPV4, ("CONFIG_IP_MROUTE", "CONFIG_IP_PIMSM_V2")
    _DOMAIN, _PROTOCOL, _LEVEL = socket.AF_INET, socket.IPPROTO_IGMP, socket.IPPROTO_IP
    _REGISTER_DEVICE = "pimreg"
    _REGISTER, _USE_IFINDEX = 4, 8  # the flags of a VIF
    _VIF = struct.Struct("@HBBIi4x")  # struct vifctl
    _ROUTE = struct.Struct("=8sH32s18x")  # struct mfcctl
    _MESSAGE = struct.Struct("!8xB3xII")
    _ANCILLARY_SIZE = socket.CMSG_SPACE(12)

    def serve_pim(self) -> None:
        self._set(_PIM, WRVIFWHOLE)
        self._set(_ADD_VIF, self._VIF.pack(REGISTER_VIF, self._REGISTER, 1, 0, 0))
        self._set(IP_PKTINFO, 1)
        widen(self._socket)

    def add_vif(self, vif: int, interface: int) -> None:
        self._set(_ADD_VIF, self._VIF.pack(vif, self._USE_IFINDEX, 1, 0, interface))

    def _receive_only_upcalls(self) -> None:
        # The socket would also receive IGMP. Upcalls have 0 in the place of the IP protocol.
        attach_filter(self._socket, offset=9, value=0)

    def _read(self) -> Message:
        size = self._MESSAGE.size
        data, ancillary, _, _ = self._socket.recvmsg(0xFFFF + size, self._ANCILLARY_SIZE)
        kind, source, group = self._MESSAGE.unpack_from(data)
        interface = struct.unpack_from("=i", ancillary[0][2])[0] if ancillary else 0
        return Message(kind, (source, group), interface, data[size:])

    def _flow(self, flow: Key) -> bytes:
        return struct.pack("!II", *flow)

    def _route(self, flow: Key, parent: int, vifs: frozenset[int]) -> bytes:
        thresholds = bytes(vif in vifs for vif in range(MAX_VIFS))
        return self._ROUTE.pack(self._flow(flow), parent, thresholds)


class _Ip6mrSocket(MrouteSocket):
    family, kernel_options = IPV6, ("CONFIG_IPV6_MROUTE", "CONFIG_IPV6_PIMSM_V2")
    _DOMAIN, _PROTOCOL, _LEVEL = socket.AF_INET6, socket.IPPROTO_ICMPV6, socket.IPPROTO_IPV6
    _REGISTER_DEVICE = "pim6reg"
    _REGISTER = 1  # the flag of a MIF
    _MAX_INTERFACE = 0xFFFF
    _VIF = struct.Struct("@HBBHI")  # struct mif6ctl
    _ADDRESS = struct.Struct("=H6x16s4x")  # struct sockaddr_in6
    _ROUTE = struct.Struct("=56sH2xI28x")  # struct mf6cctl, with a bit for each outgoing MIF
    _MESSAGE = struct.Struct("=xB6x16s16s")
    _PKTINFO, _FRAGMENT_SIZE = struct.Struct("=16xi"), struct.Struct("=i")
    _ANCILLARY_SIZE = socket.CMSG_SPACE(_PKTINFO.size) + socket.CMSG_SPACE(_FRAGMENT_SIZE.size)

    def serve_pim(self) -> None:
        # The table keeps the value of MRT6_PIM that an earlier daemon has set. It accepts a new
        # value only after the option has been set to 0.
        self._set(_PIM, 0)
        self._set(_PIM, WRVIFWHOLE)
        self._set(_ADD_VIF, self._VIF.pack(REGISTER_VIF, self._REGISTER, 1, 0, 0))
        self._set(socket.IPV6_RECVPKTINFO, 1)
        self._set(_RECVFRAGSIZE, 1)
        widen(self._socket)

    def add_vif(self, vif: int, interface: int) -> None:
        if interface > self._MAX_INTERFACE:
            why = f"ip6mr takes no interface index above {self._MAX_INTERFACE}"
            raise OSError(errno.ERANGE, why)
        self._set(_ADD_VIF, self._VIF.pack(vif, 0, 1, interface, 0))

    def _receive_only_upcalls(self) -> None:
        # The socket would also receive ICMPv6. This filter does not apply to upcalls.
        self._socket.setsockopt(socket.IPPROTO_ICMPV6, _ICMPV6_FILTER, _BLOCK_ALL_TYPES)
        # The upcalls that the plane uses begin with a byte that is 0.
        attach_filter(self._socket, offset=0, value=0)
        with suppress(BlockingIOError):
            while True:
                self._socket.recv(1)  # ICMPv6 that has arrived before the filters were set

    def _read(self) -> Message:
        size = self._MESSAGE.size
        most = size + IPV6.header_size + 0xFFFF
        data, ancillary, _, _ = self._socket.recvmsg(most, self._ANCILLARY_SIZE)
        kind, source, group = self._MESSAGE.unpack_from(data)
        interface = fragment_size = 0
        for _, option, value in ancillary:
            if option == socket.IPV6_PKTINFO:
                (interface,) = self._PKTINFO.unpack(value)
            elif option == _RECVFRAGSIZE:
                (fragment_size,) = self._FRAGMENT_SIZE.unpack(value)
        flow = IPV6.unpack(source), IPV6.unpack(group)
        return Message(kind, flow, interface, data[size:], fragment_size)

    def _flow(self, flow: Key) -> bytes:
        return b"".join(self._ADDRESS.pack(socket.AF_INET6, IPV6.pack(each)) for each in flow)

    def _route(self, flow: Key, parent: int, vifs: frozenset[int]) -> bytes:
        return self._ROUTE.pack(self._flow(flow), parent, sum(1 << vif for vif in vifs))


SOCKETS: dict[Family, type[_IpmrSocket | _Ip6mrSocket]] = {IPV4: _IpmrSocket, IPV6: _Ip6mrSocket}


class MissingFeatureError(PlaneError):
    """The kernel's multicast routing cannot serve a family or a VRF."""

    def __init__(self, why: str) -> None:
        super().__init__(f'{why}: use forwarding = "ebpf"')
        self.why = why


def open_socket(family: Family, vrf: Vrf | None, inherited: int | None = None) -> MrouteSocket:
    """Open the multicast routing socket, or raise PlaneError with the cause and the remedy."""
    if inherited is not None:
        return SOCKETS[family](DEFAULT_TABLES[family], inherited)
    routing, pim = SOCKETS[family].kernel_options
    for_ipv6 = " for IPv6" if family is IPV6 else ""
    try:
        control = SOCKETS[family](vrf.table if vrf else DEFAULT_TABLES[family])
    except PermissionError:
        raise PlaneError(
            "routing needs root (or CAP_NET_ADMIN and CAP_NET_RAW): use sudo"
        ) from None
    except OSError as error:
        if error.errno == errno.EADDRINUSE:
            raise PlaneError(
                f"the multicast routing table {vrf.table} of the VRF {vrf.name} is in use: stop "
                "the other multicast router, or give the VRF another table"
                if vrf
                else f"another multicast router{for_ipv6} runs in this network namespace: "
                "stop it first"
            ) from None
        if not vrf:
            why = f"this kernel has no multicast routing{for_ipv6} ({routing})"
        elif error.errno == errno.EINVAL:
            why = f"the VRF {vrf.name} has table {vrf.table}, and ipmr needs one below 100000000"
        else:
            why = f"on ipmr, VRFs need a kernel with {routing}_MULTIPLE_TABLES"
        raise MissingFeatureError(why) from None
    if family is IPV6 and _kernel_version() < _OLDEST_FOR_IPV6:
        control.close()
        raise MissingFeatureError("on ipmr, IPv6 needs Linux {}.{}".format(*_OLDEST_FOR_IPV6))
    try:
        control.serve_pim()
    except OSError:
        control.close()
        raise MissingFeatureError(f"this kernel has no PIM support{for_ipv6} ({pim})") from None
    return control


def _kernel_version() -> tuple[int, ...]:
    return tuple(map(int, re.findall(r"\d+", os.uname().release)[:2]))
