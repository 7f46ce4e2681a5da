"""Reads the properties of the devices that a plane uses, and sends packets directly on them."""

import fcntl
import socket
import struct
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from pimd.core.io import Entry, Overlap, Reason, Upcall
from pimd.wire import ip
from pimd.wire.address import IPV4, IPV6

ETH_P_IP, ETH_P_IPV6 = 0x0800, 0x86DD
ETHERTYPES = {IPV4: ETH_P_IP, IPV6: ETH_P_IPV6}

_SIOCGIFMTU, _SIOCGIFHWADDR = 0x8921, 0x8927
_ARPHRD_ETHER, _ARPHRD_LOOPBACK = 1, 772


class Device(NamedTuple):
    """The properties of a network device that forwarding needs."""

    name: str
    mtu: int
    mac: bytes | None  # None: its packets have no Ethernet header


def group_mac(packet: bytes) -> bytes:
    """Return the Ethernet address of a packet's group (RFC 1112 6.4, RFC 2464 7)."""
    _, group = ip.addresses(packet)
    if ip.family(packet) is IPV6:
        return b"\x33\x33" + (group & 0xFFFFFFFF).to_bytes(4)
    return b"\x01\x00\x5e" + (group & 0x7FFFFF).to_bytes(3)


def group_frame(packet: bytes) -> bytes:
    """Put a packet in an Ethernet frame to its group. The frame's source address is all zeros."""
    return group_mac(packet) + bytes(6) + ETHERTYPES[ip.family(packet)].to_bytes(2) + packet


def has_rp_filter(name: str) -> bool:
    """Whether the kernel checks source addresses on a device, strictly or loosely."""
    with suppress(OSError):
        settings = (Path("/proc/sys/net/ipv4/conf", scope, "rp_filter") for scope in ("all", name))
        return any(int(setting.read_text()) for setting in settings)
    return True  # the safe answer: what callers do when rp_filter is on also works when it is off


def side_of(entry: Entry, interface: int) -> Entry | Overlap:
    """Return the part of an entry that applies to packets which arrive on an interface.

    While a flow changes its path, its entry has an `Overlap` for the old incoming interface. On
    every other interface, the entry itself applies.
    """
    return entry.old if entry.old and entry.old.iif == interface else entry


class Links:
    """The devices attached to a plane, and a packet socket that sends on them.

    Packets from that socket bypass netfilter.
    """

    def __init__(self) -> None:
        self.devices: dict[int, Device] = {}
        self._socket = socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM, 0)  # receives nothing
        self._socket.setblocking(False)

    def learn(self, index: int, name: str) -> Device:
        """Read a device's MTU and MAC address from the kernel, and remember them."""
        # A struct ifreq has the name in its first 16 bytes. The kernel writes the answer after it.
        request = struct.pack("16s24x", name.encode())
        (mtu,) = struct.unpack_from("i", fcntl.ioctl(self._socket, _SIOCGIFMTU, request), 16)
        kind, mac = struct.unpack_from(
            "H6s", fcntl.ioctl(self._socket, _SIOCGIFHWADDR, request), 16
        )
        ethernet = kind in (_ARPHRD_ETHER, _ARPHRD_LOOPBACK)
        self.devices[index] = Device(name, mtu, mac if ethernet else None)
        return self.devices[index]

    def send(self, packet: bytes, interfaces: Iterable[int]) -> None:
        """Send a packet on these interfaces, in fragments where the MTU requires it.

        If a link is down or its queue is full, the packet is dropped there, as in any router.
        """
        ethertype, mac = ETHERTYPES[ip.family(packet)], group_mac(packet)
        for index in interfaces:
            if device := self.devices.get(index):
                with suppress(OSError):
                    for piece in ip.fragment(packet, device.mtu):
                        self._socket.sendto(piece, (device.name, ethertype, 0, 0, mac))

    def smallest_mtu(self, interfaces: Iterable[int]) -> int | None:
        """Return the smallest MTU of these interfaces, or None if none of them is attached."""
        return min((self.devices[i].mtu for i in interfaces if i in self.devices), default=None)

    def forward(self, entry: Entry, interface: int, packet: bytes) -> tuple[bool, Upcall | None]:
        """Forward one packet by an entry, as the kernel would.

        Returns whether the packet passed the RPF check, and the upcall that it causes, if any.
        """
        side, flow = side_of(entry, interface), ip.addresses(packet)
        if side.iif != interface:
            return False, Upcall(Reason.WRONG_INTERFACE, *flow, interface, packet)
        if onward := ip.forwarded(packet):  # with a lower TTL, if the TTL allows forwarding
            self.send(onward, side.oifs)
        punt = entry.punt and side is entry
        return True, Upcall(Reason.PUNT, *flow, interface, packet) if punt else None

    def close(self) -> None:
        self._socket.close()
