"""The outer packets of this machine's VXLAN devices, which ipmr never sees.

ipmr routes only the looped copy of a local packet, and the kernel makes none for a tunnel. So a
filter gives the daemon a copy, and the daemon loops it.
"""

import sys
from typing import NamedTuple

from pyroute2.netlink import rtnl

from pimd.forwarding import netlink
from pimd.forwarding.ipmr import filters
from pimd.forwarding.ipmr.ingress import Ingress
from pimd.wire.address import Address

_PRIORITY = filters.FIRST[5]
_ATTRIBUTES_AT, _LINKINFO, _KIND, _DATA = 32, 18, 1, 2
_GROUP, _LINK, _LOCAL, _PORT = 2, 3, 4, 15


class Flood(NamedTuple):
    source: Address  # ANY if the device leaves it to the kernel
    group: Address
    port: int


class VxlanFloods:
    def __init__(self, kernel: netlink.Netlink, ingress: Ingress) -> None:
        self._kernel, self._ingress = kernel, ingress
        self._watched: dict[int, set[Flood]] = {}  # by interface

    def watch(self, interface: int, groups: frozenset[Address]) -> None:
        """A VXLAN device joins its group on the interface that it sends by."""
        floods = self._floods(interface) if groups else set()
        wanted = {flood for flood in floods if flood.group in groups}
        place = filters.Place(interface, filters.EGRESS, _PRIORITY)
        if wanted == self._watched.get(interface, set()):
            return
        requests = [place.remove()] if self._watched.pop(interface, None) else []
        if wanted:
            self._ingress.prepare_egress(interface)
        copy = filters.copy_to_egress(self._ingress.out)
        for handle, flood in enumerate(wanted, 1):
            tests = [*filters.ROUTABLE, filters.group(flood.group), filters.UNICAST_FRAME]
            tests += [filters.source(flood.source)] if flood.source else []
            tests += [*filters.WHOLE_UDP, filters.port(flood.port)]
            requests.append(place.add(tests, copy, handle=handle))
        self._kernel.do(requests)
        self._watched[interface] = wanted

    def detach(self, interface: int) -> None:
        self._watched.pop(interface, None)

    def interface(self, group: Address) -> int | None:
        """The interface by which a VXLAN device floods to this group."""
        for interface, floods in self._watched.items():
            if any(flood.group == group for flood in floods):
                return interface
        return None

    def _floods(self, interface: int) -> set[Flood]:
        only_vxlan = netlink.attribute(_LINKINFO, netlink.attribute(_KIND, b"vxlan"))
        question = netlink.request(rtnl.RTM_GETLINK, netlink.DUMP, bytes(16) + only_vxlan)
        found = set()
        for answer in self._kernel.dump(question):
            info = netlink.attributes(answer, _ATTRIBUTES_AT).get(_LINKINFO, b"")
            parts = netlink.attributes(info, 0)
            if parts.get(_KIND) != b"vxlan\0":
                continue
            data = netlink.attributes(parts.get(_DATA, b""), 0)
            if int.from_bytes(data.get(_LINK, b""), sys.byteorder) == interface:
                fields = (int.from_bytes(data.get(each, b"")) for each in (_LOCAL, _GROUP, _PORT))
                found.add(Flood(*fields))
        return found
