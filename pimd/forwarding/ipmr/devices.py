"""Creates the network devices that the plane uses itself. None of them has an IP address."""

import ctypes
import fcntl
import re
import socket
import struct
from contextlib import suppress

from pyroute2.netlink import rtnl

from pimd.forwarding import netlink, tc
from pimd.forwarding.netlink import Netlink, attribute
from pimd.forwarding.plane import Vrf
from pimd.wire.address import IPV4, IPV6, Family

MTU = 0xFFFF

# These are netlink attribute types (IFLA_*), device flags and ioctl numbers of Linux.
_NAME, _MTU, _MASTER, _QUEUE_LENGTH, _LINKINFO, _AF_SPEC, _GSO_MAX_SEGS = 3, 4, 10, 13, 18, 26, 40
_KIND, _DATA, _PEER = 1, 2, 1
_UP, _NOARP = 0x1, 0x80
_ROOT = 0xFFFFFFFF  # TC_H_ROOT, the parent of a device's root qdisc
_SIOCETHTOOL, _SET_TX_CHECKSUM = 0x8946, 0x17


def name_for(role: str, family: Family, vrf: Vrf | None) -> str:
    """Return the name of a plane's device, such as `pimd-in`, `pimd6-in` or `pimd6-in12`.

    `role` is "in" or "out" for the ends of the veth pair (veth.py), or "gso" for the ifb device
    (gso.py). The number at the end is the index of the VRF device.
    """
    return f"{'pimd' if family is IPV4 else 'pimd6'}-{role}{vrf.index if vrf else ''}"


def owner(name: str) -> Family | None:
    """Return the family for which `name_for` can return this name, if there is one."""
    if match := re.fullmatch(r"pimd(6?)-(in|out|gso)\d*", name):
        return IPV6 if match[1] else IPV4
    return None


def add_veth(kernel: Netlink, name: str, peer: str) -> tuple[int, int]:
    """Create a veth pair, and return its two indexes.

    Offload is off, so the kernel segments what it sends through the pair and completes the
    checksums.
    """
    remove(kernel, name)
    size = _u32_attribute(_MTU, MTU)
    _add(kernel, name, "veth", size, attribute(_PEER, _link_message(peer) + size))
    indexes = _bring_up(kernel, name), _bring_up(kernel, peer)
    # Use no queue: the kernel starts one only when it notices the carrier, which can take a second.
    qdisc = tc.message(indexes[0], _ROOT, attrs=[("TCA_KIND", "noqueue")])
    kernel.do([netlink.encoded(qdisc, rtnl.RTM_NEWQDISC, netlink.CREATE)])
    setting = ctypes.create_string_buffer(struct.pack("=II", _SET_TX_CHECKSUM, 0))
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as control:
        for end in name, peer:
            request = struct.pack("16sP16x", end.encode(), ctypes.addressof(setting))
            fcntl.ioctl(control, _SIOCETHTOOL, request)
    return indexes


def add_ifb(kernel: Netlink, name: str) -> int:
    """Create an ifb device, which segments packets and returns them to where they came from."""
    remove(kernel, name)
    _add(kernel, name, "ifb", _u32_attribute(_QUEUE_LENGTH, 4096))
    return _bring_up(kernel, name)


def set_largest_mtu(kernel: Netlink, interface: int) -> None:
    kernel.do([_change(interface, 0, _u32_attribute(_MTU, MTU))])


def enslave(kernel: Netlink, interface: int, vrf: Vrf) -> None:
    kernel.do([_change(interface, 0, _u32_attribute(_MASTER, vrf.index))])


def remove(kernel: Netlink, name: str) -> None:
    """Delete a device, if it exists."""
    body = bytes(16) + attribute(_NAME, name.encode() + b"\0")
    kernel.do([netlink.request(rtnl.RTM_DELLINK, 0, body)])


def _add(kernel: Netlink, name: str, kind: str, more: bytes, data: bytes = b"") -> None:
    info = attribute(_KIND, kind.encode()) + (attribute(_DATA, data) if data else b"")
    body = _link_message(name) + more + attribute(_LINKINFO, info)
    kernel.do([netlink.request(rtnl.RTM_NEWLINK, netlink.NEW, body)])


def _link_message(name: str) -> bytes:
    """Return the start of a link message: its header, the name, and a limit of one GSO segment."""
    return bytes(16) + attribute(_NAME, name.encode() + b"\0") + _u32_attribute(_GSO_MAX_SEGS, 1)


def _bring_up(kernel: Netlink, name: str) -> int:
    """Bring a device up without ARP or an IPv6 address, and return its index."""
    index = socket.if_nametoindex(name)
    # Attribute 8 is IFLA_INET6_ADDR_GEN_MODE, and its value 1 means "none".
    no_address = attribute(_AF_SPEC, attribute(socket.AF_INET6, attribute(8, b"\1")))
    with suppress(OSError):  # the kernel may have no IPv6
        kernel.do([_change(index, 0, no_address)])
    kernel.do([_change(index, _UP | _NOARP)])
    return index


def _change(index: int, flags: int, more: bytes = b"") -> bytes:
    """Return the request that sets these flags and attributes on a device."""
    return netlink.request(rtnl.RTM_SETLINK, 0, struct.pack("=4xiII", index, flags, flags) + more)


def _u32_attribute(kind: int, value: int) -> bytes:
    return attribute(kind, struct.pack("=I", value))
