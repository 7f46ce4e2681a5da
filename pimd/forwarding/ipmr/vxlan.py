"""The outer packets of this machine's VXLAN devices, which ipmr never sees.

ipmr routes only the looped copy of a local packet, and a tunnel's socket asks for none. So a filter
gives the daemon a copy, and the daemon loops it.
"""

import struct
import sys

from pyroute2.netlink import rtnl

from pimd.forwarding import netlink
from pimd.forwarding.ipmr import filters
from pimd.forwarding.ipmr.ingress import INJECTED, Ingress
from pimd.wire.address import Address

_PRIORITY = filters.FIRST[5]
_ATTRIBUTES_AT, _LINKINFO, _KIND, _DATA = 32, 18, 1, 2
_GROUP, _LINK, _PORT = 2, 3, 15


class VxlanFloods:
    def __init__(self, kernel: netlink.Netlink, ingress: Ingress) -> None:
        self._kernel, self._ingress = kernel, ingress
        self._watched: dict[int, set[tuple[Address, int]]] = {}  # groups and ports, by interface

    def watch(self, interface: int, groups: frozenset[Address]) -> None:
        """A VXLAN device joins its group on the interface that it sends by."""
        wanted = (
            {each for each in self._floods(interface) if each[0] in groups} if groups else set()
        )
        place = filters.Place(interface, filters.EGRESS, _PRIORITY)
        if wanted == self._watched.get(interface, set()):
            return
        requests = [place.remove()] if self._watched.pop(interface, None) else []
        if wanted:
            self._ingress.prepare_egress(interface)
        unlooped = [filters.LOOPED.negated(), filters.marked(INJECTED).negated()]
        for handle, (group, port) in enumerate(wanted, 1):
            tests = [*filters.ROUTABLE, filters.group(group), filters.port(port), *unlooped]
            copy = filters.copy_to_egress(self._ingress.out)
            requests.append(place.add([*tests, *filters.WHOLE_UDP], copy, handle))
        self._kernel.do(requests)
        self._watched[interface] = wanted

    def detach(self, interface: int) -> None:
        self._watched.pop(interface, None)

    def interface(self, group: Address) -> int | None:
        """The interface by which a VXLAN device floods to this group."""
        found = (i for i, floods in self._watched.items() if any(g == group for g, _ in floods))
        return next(found, None)

    def _floods(self, interface: int) -> set[tuple[Address, int]]:
        only_vxlan = netlink.attribute(_LINKINFO, netlink.attribute(_KIND, b"vxlan"))
        question = netlink.request(rtnl.RTM_GETLINK, netlink.DUMP, bytes(16) + only_vxlan)
        found = set()
        for answer in self._kernel.dump(question):
            info = netlink.attributes(answer, _ATTRIBUTES_AT).get(_LINKINFO, b"")
            parts = netlink.attributes(info, 0)
            if parts.get(_KIND) != b"vxlan\0":
                continue
            data = netlink.attributes(parts.get(_DATA, b""), 0)
            if _GROUP in data and int.from_bytes(data.get(_LINK, b""), sys.byteorder) == interface:
                found.add(struct.unpack("!IH", data[_GROUP] + data[_PORT]))
        return found
