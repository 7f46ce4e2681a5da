"""Keeps local sockets from receiving a packet a second time when the daemon injects it.

Such a packet has the bit DELIVERED in its mark. An inbound policy of xfrm, the IPsec framework of
Linux, blocks packets with that bit, which stops local delivery but not forwarding. The policy
exists only while it is in use.
"""

import socket
import struct
from contextlib import closing, suppress

from pimd.forwarding import netlink
from pimd.wire.address import Address

DELIVERED = 1 << 20  # in the packet mark

_NETLINK_XFRM, _DELETE_POLICY, _SET_POLICY, _MARK = 6, 0x14, 0x19, 21
# This struct xfrm_selector matches every destination in 224.0.0.0/4.
_SELECTOR = struct.pack("=4s36xHB13x", bytes([224, 0, 0, 0]), socket.AF_INET, 4)
_BLOCK_INBOUND = struct.pack("=104xBB6x", 0, 1)
_MARKED = netlink.attribute(_MARK, struct.pack("=II", DELIVERED, DELIVERED))


class LocalMembers:
    """The groups that local sockets have joined, and the xfrm policy."""

    def __init__(self) -> None:
        self.groups: dict[int, frozenset[Address]] = {}  # by interface
        self._blocking = self._used = False

    def has(self, interface: int, group: Address) -> bool:
        return group in self.groups.get(interface, ())

    def block(self) -> None:
        """Install the policy, which then stays for at least a second. Raises OSError."""
        self._used = True
        if not self._blocking:
            _do(_SET_POLICY, _SELECTOR + _BLOCK_INBOUND)
            self._blocking = True

    def tick(self) -> None:
        """Remove the policy if it has not been used since the last call."""
        if not self._used:
            self.close()
        self._used = False

    def close(self) -> None:
        if self._blocking:
            self._blocking = False
            with suppress(OSError):
                _do(_DELETE_POLICY, _SELECTOR + bytes(8))


def _do(kind: int, body: bytes) -> None:
    with closing(netlink.Netlink(_NETLINK_XFRM)) as kernel:
        kernel.do([netlink.request(kind, 0, body + _MARKED)])
