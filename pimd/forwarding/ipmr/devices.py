"""The network devices that the plane makes for its own use. None has an address."""

import ctypes
import fcntl
import socket
import struct
from contextlib import suppress

from pyroute2.netlink import rtnl

from pimd.forwarding import netlink, tc
from pimd.forwarding.netlink import Netlink, attribute

MTU = 0xFFFF

_NAME, _MTU, _QUEUE_LENGTH, _LINKINFO, _AF_SPEC, _GSO_MAX_SEGS = 3, 4, 13, 18, 26, 40
_KIND, _DATA, _PEER = 1, 2, 1
_UP, _NOARP = 0x1, 0x80
_ROOT = 0xFFFFFFFF
_SIOCETHTOOL, _SET_TX_CHECKSUM = 0x8946, 0x17


def add_veth(kernel: Netlink, name: str, peer: str) -> tuple[int, int]:
    """A pair without offload: the kernel segments what it sends, and completes the checksums."""
    remove(kernel, name)
    size = _number(_MTU, MTU)
    _add(kernel, name, "veth", size, attribute(_PEER, _described(peer) + size))
    indexes = _start(kernel, name), _start(kernel, peer)
    # The kernel would start the first end's queue only when it gets to noticing the carrier.
    qdisc = tc.message(indexes[0], _ROOT, attrs=[("TCA_KIND", "noqueue")])
    kernel.do([netlink.encoded(qdisc, rtnl.RTM_NEWQDISC, netlink.CREATE)])
    setting = ctypes.create_string_buffer(struct.pack("=II", _SET_TX_CHECKSUM, 0))
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as control:
        for end in name, peer:
            request = struct.pack("16sP16x", end.encode(), ctypes.addressof(setting))
            fcntl.ioctl(control, _SIOCETHTOOL, request)
    return indexes


def add_ifb(kernel: Netlink, name: str) -> int:
    """An ifb device that gives packets back to where they came from, in segments."""
    remove(kernel, name)
    _add(kernel, name, "ifb", _number(_QUEUE_LENGTH, 4096))
    return _start(kernel, name)


def set_largest_mtu(kernel: Netlink, interface: int) -> None:
    kernel.do([_change(interface, 0, _number(_MTU, MTU))])


def remove(kernel: Netlink, name: str) -> None:
    body = bytes(16) + attribute(_NAME, name.encode() + b"\0")
    kernel.do([netlink.request(rtnl.RTM_DELLINK, 0, body)])


def _add(kernel: Netlink, name: str, kind: str, more: bytes, data: bytes = b"") -> None:
    info = attribute(_KIND, kind.encode()) + (attribute(_DATA, data) if data else b"")
    body = _described(name) + more + attribute(_LINKINFO, info)
    kernel.do([netlink.request(rtnl.RTM_NEWLINK, netlink.NEW, body)])


def _described(name: str) -> bytes:
    return bytes(16) + attribute(_NAME, name.encode() + b"\0") + _number(_GSO_MAX_SEGS, 1)


def _start(kernel: Netlink, name: str) -> int:
    index = socket.if_nametoindex(name)
    no_address = attribute(_AF_SPEC, attribute(socket.AF_INET6, attribute(8, b"\1")))
    with suppress(OSError):  # the kernel may have no IPv6
        kernel.do([_change(index, 0, no_address)])
    kernel.do([_change(index, _UP | _NOARP)])
    return index


def _change(index: int, flags: int, more: bytes = b"") -> bytes:
    return netlink.request(rtnl.RTM_SETLINK, 0, struct.pack("=4xiII", index, flags, flags) + more)


def _number(kind: int, value: int) -> bytes:
    return attribute(kind, struct.pack("=I", value))
