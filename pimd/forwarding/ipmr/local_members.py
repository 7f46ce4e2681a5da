"""Keeps local sockets from receiving a packet a second time when the daemon injects it.

When the daemon itself has to forward a packet, it injects it: it makes the packet arrive on its
incoming interface again, so that the kernel's firewall and routes apply (injector.py). If local
sockets have had the packet already, it gets the bit DELIVERED in its mark. An inbound policy of
xfrm, the IPsec framework of Linux, blocks packets with that bit, which stops local delivery but not
forwarding. The policy exists only while it is in use. The planes of all VRFs share one policy for
each family.
"""

import socket
import struct
from contextlib import closing, suppress
from typing import ClassVar

from pimd.forwarding import netlink
from pimd.wire.address import IPV4, IPV6, Address, Family

DELIVERED = 1 << 20  # in the packet mark

_NETLINK_XFRM, _DELETE_POLICY, _SET_POLICY, _MARK = 6, 0x14, 0x19, 21
# Each of these is a struct xfrm_selector that matches every multicast destination.
_SELECTORS = {
    family: struct.pack("=16s24xHB13x", family.pack(groups.address), domain, groups.length)
    for family, domain, groups in (
        (IPV4, socket.AF_INET, IPV4.multicast),
        (IPV6, socket.AF_INET6, IPV6.multicast),
    )
}
# The rest of a struct xfrm_userpolicy_info: the direction "in" (0) and the action "block" (1).
_BLOCK_INBOUND = struct.pack("=104xBB6x", 0, 1)
_MARKED = netlink.attribute(_MARK, struct.pack("=II", DELIVERED, DELIVERED))


class LocalMembers:
    """The groups that local sockets have joined, and the xfrm policy."""

    # The objects that need the policy at the moment.
    _blocking: ClassVar[dict[Family, set["LocalMembers"]]] = {IPV4: set(), IPV6: set()}

    def __init__(self, family: Family) -> None:
        self._family = family
        self.groups: dict[int, frozenset[Address]] = {}  # by interface index; plane.py fills it
        self._used = False

    def has(self, interface: int, group: Address) -> bool:
        return group in self.groups.get(interface, ())

    def block(self) -> None:
        """Install the policy, which then stays for at least a second. Raises OSError."""
        self._used = True
        if self not in self._blocking[self._family]:
            _do(_SET_POLICY, _SELECTORS[self._family] + _BLOCK_INBOUND)
            self._blocking[self._family].add(self)

    def tick(self) -> None:
        """Remove the policy if it has not been used since the last call, a second ago."""
        if not self._used:
            self.close()
        self._used = False

    def close(self) -> None:
        users = self._blocking[self._family]
        if users == {self}:
            with suppress(OSError):
                _do(_DELETE_POLICY, _SELECTORS[self._family] + bytes(8))
        users.discard(self)


def _do(kind: int, body: bytes) -> None:
    with closing(netlink.Netlink(_NETLINK_XFRM)) as kernel:
        kernel.do([netlink.request(kind, 0, body + _MARKED)])
