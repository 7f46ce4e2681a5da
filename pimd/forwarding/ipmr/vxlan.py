"""Routes the outer packets that this machine's VXLAN devices flood to a group.

ipmr routes a packet that this machine sends only through the copy that the kernel loops back, and
the kernel makes no such copy for a tunnel. An egress filter therefore mirrors these packets to the
daemon, which makes them arrive on the interface, so that ipmr routes them (injector.py).
"""

import sys
from typing import NamedTuple

from pyroute2.netlink import rtnl

from pimd.forwarding import netlink
from pimd.forwarding.ipmr import conditions, filters
from pimd.forwarding.ipmr.veth import VethPair
from pimd.wire.address import IPV4, IPV6, Address

_PRIORITY = filters.FIRST[5]
# The offset of a link message's attributes, then IFLA_LINKINFO, IFLA_INFO_KIND and IFLA_INFO_DATA.
_ATTRIBUTES_AT, _LINKINFO, _KIND, _DATA = 32, 18, 1, 2
# The rest are IFLA_VXLAN_* attribute types.
_LINK, _PORT = 3, 15
_LOCAL_AND_GROUP = {IPV4: (4, 2), IPV6: (17, 16)}


class Flood(NamedTuple):
    """The outer addresses and port with which a VXLAN device floods."""

    source: Address  # ANY if the device lets the kernel choose the address
    group: Address
    port: int


class VxlanFloods:
    """The egress filters for the VXLAN devices on each interface."""

    def __init__(self, kernel: netlink.Netlink, veth: VethPair) -> None:
        self._kernel, self._veth, self._family = kernel, veth, veth.family
        self._watched: dict[int, set[Flood]] = {}  # by interface

    def watch(self, interface: int, groups: frozenset[Address]) -> None:
        """Update an interface's filters after a change of `groups`, which this machine has joined.

        A VXLAN device joins its group on the interface by which it sends, so a new device changes
        `groups`.
        """
        floods = self._floods(interface) if groups else set()
        wanted = {flood for flood in floods if flood.group in groups}
        position = filters.Position(interface, filters.EGRESS, _PRIORITY, self._family)
        if wanted == self._watched.get(interface, set()):
            return
        requests = [position.remove()] if self._watched.pop(interface, None) else []
        if wanted:
            self._veth.prepare_egress(interface)
        copy = filters.copy_to_egress(self._veth.out)
        for handle, flood in enumerate(wanted, 1):
            outer = [*conditions.routable(self._family), conditions.group(flood.group)]
            outer += [conditions.UNICAST_FRAME]
            outer += [conditions.source(flood.source)] if flood.source else []
            outer += [
                *conditions.whole_udp(self._family),
                conditions.port(flood.port, self._family),
            ]
            requests.append(position.add(outer, copy, handle=handle))
        self._kernel.do(requests)
        self._watched[interface] = wanted

    def detach(self, interface: int) -> None:
        self._watched.pop(interface, None)

    def interface(self, group: Address) -> int | None:
        """Return the interface by which a VXLAN device floods to this group, if one does."""
        for interface, floods in self._watched.items():
            if any(flood.group == group for flood in floods):
                return interface
        return None

    def _floods(self, interface: int) -> set[Flood]:
        """Read from the kernel the VXLAN devices that send by this interface."""
        only_vxlan = netlink.attribute(_LINKINFO, netlink.attribute(_KIND, b"vxlan"))
        request = netlink.request(rtnl.RTM_GETLINK, netlink.DUMP, bytes(16) + only_vxlan)
        found = set()
        for answer in self._kernel.dump(request):
            info = netlink.attributes(answer, _ATTRIBUTES_AT).get(_LINKINFO, b"")
            parts = netlink.attributes(info, 0)
            if parts.get(_KIND) != b"vxlan\0":
                continue
            data = netlink.attributes(parts.get(_DATA, b""), 0)
            if int.from_bytes(data.get(_LINK, b""), sys.byteorder) == interface:
                kinds = _LOCAL_AND_GROUP[self._family]
                source, group = (self._family.unpack(data.get(kind, b"")) for kind in kinds)
                found.add(Flood(source, group, int.from_bytes(data.get(_PORT, b""))))
        return found
