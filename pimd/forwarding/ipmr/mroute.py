"""A multicast routing socket: it owns one table's virtual interfaces, and gets its upcalls.

All that it added, routes included, goes when it is closed, also by the death of the process.
"""

import errno
import fcntl
import socket
import struct
from contextlib import suppress
from typing import NamedTuple

from pimd.core.io import FlowCount
from pimd.forwarding.sockopts import IP_PKTINFO, attach_filter, widen
from pimd.wire.address import Address

MAX_VIFS = 32
REGISTER_VIF = 0
LAST_VIF = MAX_VIFS - 1  # rtnetlink refuses a route that goes out by it
DEFAULT_TABLE = 253
WHOLEPKT, WRVIFWHOLE = 3, 4

_INIT, _ADD_VIF, _DEL_VIF, _ADD_MFC, _PIM, _TABLE = 200, 202, 203, 204, 208, 209
_REGISTER, _USE_IFINDEX = 4, 8
_SIOCGETSGCNT = 0x89E1
_NOTES = socket.CMSG_SPACE(12)

_VIF = struct.Struct("@HBBIi4x")
_ROUTE = struct.Struct("=8sH32s18x")
_COUNT = struct.Struct("@8sLLL")
_MESSAGE = struct.Struct("!8xB3xII")


class Message(NamedTuple):
    kind: int
    flow: tuple[Address, Address]
    interface: int  # where the packet arrived; the message's own VIF field does not always say
    packet: bytes


class MrouteSocket:
    def __init__(self, table: int = DEFAULT_TABLE) -> None:
        self._socket = socket.socket(socket.AF_INET, socket.SOCK_RAW, socket.IPPROTO_IGMP)
        try:
            if table != DEFAULT_TABLE:
                self._set(_TABLE, table)
            self._set(_INIT, 1)
        except OSError:
            self._socket.close()
            raise
        self._socket.setblocking(False)
        # It is an IGMP socket too. Upcalls have 0 where an IP header has its protocol.
        attach_filter(self._socket, offset=9, value=0)

    def fileno(self) -> int:
        return self._socket.fileno()

    def serve_pim(self) -> None:
        """Report packets on the wrong interface, whole, and have a VIF for punts."""
        self._set(_PIM, WRVIFWHOLE)
        self._set(_ADD_VIF, _VIF.pack(REGISTER_VIF, _REGISTER, 1, 0, 0))
        self._set(IP_PKTINFO, 1)
        widen(self._socket)

    def add_vif(self, vif: int, interface: int) -> None:
        self._set(_ADD_VIF, _VIF.pack(vif, _USE_IFINDEX, 1, 0, interface))

    def remove_vif(self, vif: int) -> None:
        with suppress(OSError):  # it went with its device
            self._set(_DEL_VIF, _VIF.pack(vif, 0, 0, 0, 0))

    def add_route(self, flow: tuple[Address, Address], parent: int, vifs: frozenset[int]) -> None:
        thresholds = bytes(vif in vifs for vif in range(MAX_VIFS))
        self._set(_ADD_MFC, _ROUTE.pack(struct.pack("!II", *flow), parent, thresholds))

    def read(self) -> Message | None:
        try:
            data, notes, _, _ = self._socket.recvmsg(0xFFFF + _MESSAGE.size, _NOTES)
        except BlockingIOError:
            return None
        kind, source, group = _MESSAGE.unpack_from(data)
        interface = struct.unpack_from("=i", notes[0][2])[0] if notes else 0
        return Message(kind, (source, group), interface, data[_MESSAGE.size :])

    def count(self, source: Address, group: Address) -> FlowCount | None:
        request = _COUNT.pack(struct.pack("!II", source, group), 0, 0, 0)
        try:
            answer = fcntl.ioctl(self._socket, _SIOCGETSGCNT, request)
        except OSError as error:
            if error.errno == errno.EADDRNOTAVAIL:
                return None
            raise
        _, packets, octets, wrong = _COUNT.unpack(answer)
        # The kernel's totals include what came by the wrong interface.
        accepted = packets - wrong
        return FlowCount(accepted, octets * accepted // packets if packets else 0, wrong)

    def close(self) -> None:
        self._socket.close()

    def _set(self, option: int, value: int | bytes) -> None:
        self._socket.setsockopt(socket.IPPROTO_IP, option, value)
