"""Takes over the VIFs and routes of a multicast routing socket that an earlier daemon has left."""

import errno
from collections.abc import Mapping

from pimd.core.io import Entry
from pimd.forwarding.ipmr import routes
from pimd.forwarding.ipmr.mroute import MAX_VIFS, MrouteSocket
from pimd.forwarding.ipmr.table import Table
from pimd.forwarding.netlink import Netlink
from pimd.wire.address import ANY


def adopt(
    control: MrouteSocket, kernel: Netlink, table: Table, vifs: Mapping[int, int], register: int
) -> None:
    """Fill `table` with the VIFs and routes that the kernel still has. Raises OSError.

    `vifs` has the earlier daemon's VIF numbers by interface, and `register` is the index of the
    register device. Devices may have gone since, and the daemon may have died amid a change.
    """
    for vif in set(range(1, MAX_VIFS)).difference(vifs.values()):
        control.remove_vif(vif)
    for interface, vif in vifs.items():
        try:
            control.add_vif(vif, interface)
        except OSError as error:
            if error.errno != errno.EADDRINUSE:  # this is the usual answer: the VIF still exists
                continue
        table.vifs[interface] = vif
    found = routes.read_all(kernel, control.family, without_iif=True)
    ours = [route for route in found if route.table == control.table and route.group != ANY]
    for route in ours:
        if route.iif in table.vifs:
            entry = Entry(route.iif, route.oifs - {register}, punt=register in route.oifs)
            table.entries[route.source, route.group] = entry
    # Write all routes again. Otherwise a route would keep the number of a VIF that has gone, and
    # another interface may get that number.
    table.write((route.source, route.group) for route in ours)
    while control.read():
        pass  # these upcalls are from the time without a daemon
