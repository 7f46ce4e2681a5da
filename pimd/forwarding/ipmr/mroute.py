"""The multicast routing socket of Linux (MRT_INIT and the related options).

The socket owns the virtual interfaces (VIFs) of one table, and receives that table's upcalls. The
kernel removes its VIFs and routes when it is closed, which includes the death of the process.
"""

import errno
import fcntl
import socket
import struct
from contextlib import suppress
from typing import NamedTuple

from pimd.core.io import FlowCount
from pimd.forwarding.plane import PlaneError
from pimd.forwarding.sockopts import IP_PKTINFO, attach_filter, widen
from pimd.wire.address import Address

MAX_VIFS = 32
REGISTER_VIF = 0
LAST_VIF = MAX_VIFS - 1  # rtnetlink refuses a route that goes out by it
DEFAULT_TABLE = 253
# The kinds of upcall that carry a whole packet: one that is routed to the register VIF, and one
# that has arrived on the wrong interface (IGMPMSG_* in Linux).
WHOLEPKT, WRVIFWHOLE = 3, 4

_INIT, _ADD_VIF, _DEL_VIF, _ADD_MFC, _PIM, _TABLE = 200, 202, 203, 204, 208, 209
_REGISTER, _USE_IFINDEX = 4, 8
_SIOCGETSGCNT = 0x89E1
_ANCILLARY_SIZE = socket.CMSG_SPACE(12)

_VIF = struct.Struct("@HBBIi4x")
_ROUTE = struct.Struct("=8sH32s18x")
_COUNT = struct.Struct("@8sLLL")
_MESSAGE = struct.Struct("!8xB3xII")


class Message(NamedTuple):
    """An upcall from the kernel (struct igmpmsg), with the packet that caused it."""

    kind: int
    flow: tuple[Address, Address]
    interface: int  # where the packet arrived; the VIF in the message is not always that one
    packet: bytes


class MrouteSocket:
    """The multicast routing socket of one table."""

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
        # The socket would also receive IGMP. Upcalls have 0 in the place of the IP protocol.
        attach_filter(self._socket, offset=9, value=0)

    def fileno(self) -> int:
        return self._socket.fileno()

    def serve_pim(self) -> None:
        """Ask for whole packets in wrong-interface upcalls, and add the register VIF for punts."""
        self._set(_PIM, WRVIFWHOLE)
        self._set(_ADD_VIF, _VIF.pack(REGISTER_VIF, _REGISTER, 1, 0, 0))
        self._set(IP_PKTINFO, 1)
        widen(self._socket)

    def add_vif(self, vif: int, interface: int) -> None:
        self._set(_ADD_VIF, _VIF.pack(vif, _USE_IFINDEX, 1, 0, interface))

    def remove_vif(self, vif: int) -> None:
        with suppress(OSError):  # the kernel removes a VIF with its device
            self._set(_DEL_VIF, _VIF.pack(vif, 0, 0, 0, 0))

    def add_route(self, flow: tuple[Address, Address], parent: int, vifs: frozenset[int]) -> None:
        """Add a route with MRT_ADD_MFC. Unlike rtnetlink, this accepts the last VIF."""
        thresholds = bytes(vif in vifs for vif in range(MAX_VIFS))
        self._set(_ADD_MFC, _ROUTE.pack(struct.pack("!II", *flow), parent, thresholds))

    def read(self) -> Message | None:
        """Return the next upcall, or None if none is waiting."""
        try:
            data, ancillary, _, _ = self._socket.recvmsg(0xFFFF + _MESSAGE.size, _ANCILLARY_SIZE)
        except BlockingIOError:
            return None
        kind, source, group = _MESSAGE.unpack_from(data)
        interface = struct.unpack_from("=i", ancillary[0][2])[0] if ancillary else 0
        return Message(kind, (source, group), interface, data[_MESSAGE.size :])

    def count(self, source: Address, group: Address) -> FlowCount | None:
        """Return a route's counters, or None if there is no such route."""
        request = _COUNT.pack(struct.pack("!II", source, group), 0, 0, 0)
        try:
            answer = fcntl.ioctl(self._socket, _SIOCGETSGCNT, request)
        except OSError as error:
            if error.errno == errno.EADDRNOTAVAIL:
                return None
            raise
        _, packets, octets, wrong = _COUNT.unpack(answer)
        # The kernel's totals include the packets that arrived on the wrong interface.
        accepted = packets - wrong
        return FlowCount(accepted, octets * accepted // packets if packets else 0, wrong)

    def close(self) -> None:
        self._socket.close()

    def _set(self, option: int, value: int | bytes) -> None:
        self._socket.setsockopt(socket.IPPROTO_IP, option, value)


def open_socket() -> MrouteSocket:
    """Open the multicast routing socket, or raise PlaneError with the cause and the remedy."""
    try:
        control = MrouteSocket()
    except PermissionError:
        raise PlaneError(
            "routing needs root (or CAP_NET_ADMIN and CAP_NET_RAW): use sudo"
        ) from None
    except OSError as error:
        if error.errno == errno.EADDRINUSE:
            cause = "another multicast router runs in this network namespace: stop it first"
        else:
            cause = (
                'this kernel has no multicast routing (CONFIG_IP_MROUTE): use forwarding = "ebpf"'
            )
        raise PlaneError(cause) from None
    try:
        control.serve_pim()
    except OSError:
        control.close()
        raise PlaneError(
            'this kernel has no PIM support (CONFIG_IP_PIMSM_V2): use forwarding = "ebpf"'
        ) from None
    return control
