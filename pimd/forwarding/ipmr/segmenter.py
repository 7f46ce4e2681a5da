"""GSO and GRO packets, turned into their datagrams before ipmr sees them.

ipmr takes such a packet for one large datagram: it hands it to the daemon without its segment size,
and drops it if it has DF set and is longer than the outgoing MTU. So a filter sends it through an
ifb device without offload, from where the datagrams go on as if they had arrived one by one.
"""

from pimd.forwarding.ipmr import devices, filters
from pimd.forwarding.netlink import Netlink

DEVICE = "pimd-gso"


class Segmenter:
    def __init__(self, kernel: Netlink) -> None:
        """Raises OSError if the kernel has no ifb."""
        self._kernel = kernel
        self._device = devices.add_ifb(kernel, DEVICE)

    def attach(self, interface: int, mtu: int) -> None:
        """A filter cannot see the segment size, so it takes every packet that may have one."""
        place = filters.Place(interface, filters.INGRESS, filters.SEGMENTATION)
        action = filters.to_egress(self._device)
        signs = filters.OFFLOADED, filters.longer(mtu)
        self._kernel.do(
            [
                place.add([*filters.ROUTABLE, *filters.WHOLE_UDP, sign], action, handle=handle)
                for handle, sign in enumerate(signs, 1)
            ]
        )

    def close(self) -> None:
        devices.remove(self._kernel, DEVICE)
