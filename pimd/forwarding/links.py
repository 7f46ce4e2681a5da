"""The attached devices, and a way to put a data packet on them exactly as it is."""

import fcntl
import socket
import struct
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from pimd.core.io import Entry, Overlap, Reason, Upcall
from pimd.wire import ip

ETH_P_IP = 0x0800

_SIOCGIFMTU, _SIOCGIFHWADDR = 0x8921, 0x8927
_ARPHRD_ETHER, _ARPHRD_LOOPBACK = 1, 772


class Device(NamedTuple):
    name: str
    mtu: int
    mac: bytes | None  # None: its packets have no Ethernet header


def group_mac(packet: bytes) -> bytes:
    """RFC 1112 6.4: the Ethernet address of a packet's group."""
    return b"\x01\x00\x5e" + (ip.addresses(packet)[1] & 0x7FFFFF).to_bytes(3)


def has_rp_filter(name: str) -> bool:
    """Whether the kernel checks source addresses on a device, strictly or loosely."""
    with suppress(OSError):
        settings = (Path("/proc/sys/net/ipv4/conf", scope, "rp_filter") for scope in ("all", name))
        return any(int(setting.read_text()) for setting in settings)
    return True  # what the callers then do works with either setting


def side_of(entry: Entry, interface: int) -> Entry | Overlap:
    """The part of an entry that a packet on this interface meets."""
    return entry.old if entry.old and entry.old.iif == interface else entry


class Links:
    def __init__(self) -> None:
        self.devices: dict[int, Device] = {}
        self._socket = socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM, 0)  # receives nothing
        self._socket.setblocking(False)

    def learn(self, index: int, name: str) -> Device:
        request = struct.pack("16s24x", name.encode())
        (mtu,) = struct.unpack_from("i", fcntl.ioctl(self._socket, _SIOCGIFMTU, request), 16)
        kind, mac = struct.unpack_from(
            "H6s", fcntl.ioctl(self._socket, _SIOCGIFHWADDR, request), 16
        )
        ethernet = kind in (_ARPHRD_ETHER, _ARPHRD_LOOPBACK)
        self.devices[index] = Device(name, mtu, mac if ethernet else None)
        return self.devices[index]

    def send(self, packet: bytes, interfaces: Iterable[int]) -> None:
        """Like any router, this drops what a full or dead link does not take."""
        for index in interfaces:
            if device := self.devices.get(index):
                with suppress(OSError):
                    for piece in ip.fragment(packet, device.mtu):
                        self._socket.sendto(piece, (device.name, ETH_P_IP, 0, 0, group_mac(packet)))

    def forward(self, entry: Entry, interface: int, packet: bytes) -> tuple[bool, Upcall | None]:
        """Do with one packet what the kernel would. Gives whether it was accepted, and any word."""
        side, flow = side_of(entry, interface), ip.addresses(packet)
        if side.iif != interface:
            return False, Upcall(Reason.WRONG_INTERFACE, *flow, interface, packet)
        if onward := ip.forwarded(packet):
            self.send(onward, side.oifs)
        punt = entry.punt and side is entry
        return True, Upcall(Reason.PUNT, *flow, interface, packet) if punt else None

    def close(self) -> None:
        self._socket.close()
