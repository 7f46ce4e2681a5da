"""Splits GSO and GRO packets into their datagrams before ipmr sees them.

With segmentation offload (GSO) or receive offload (GRO), one packet in the kernel holds several
datagrams. ipmr treats such a packet as one large datagram. It hands the packet to the daemon
without the segment size, and drops it if it has DF set and is longer than the outgoing MTU. A
filter therefore redirects it through an ifb device without offload. From there the datagrams
continue as if they had arrived one by one.
"""

from pimd.forwarding.ipmr import conditions, devices, filters
from pimd.forwarding.netlink import Netlink
from pimd.forwarding.plane import Vrf
from pimd.wire.address import Family


class GsoSegmenter:
    """The ifb device, and the filters that redirect packets to it."""

    def __init__(self, kernel: Netlink, family: Family, vrf: Vrf | None) -> None:
        """Raises OSError if the kernel has no ifb."""
        self._kernel, self._family = kernel, family
        self._name = devices.name_for("gso", family, vrf)
        self._device = devices.add_ifb(kernel, self._name)

    def attach(self, interface: int, mtu: int) -> None:
        """Add the filters to an interface.

        A classic BPF filter cannot see the segment size, so it matches every packet that may hold
        several datagrams.
        """
        family = self._family
        position = filters.Position(interface, filters.INGRESS, filters.SEGMENTATION, family)
        udp = *conditions.routable(family), *conditions.whole_udp(family)
        action = filters.to_egress(self._device)
        # A packet may hold several datagrams if its checksum is offloaded, or if it is longer than
        # the MTU. Each of these two conditions gets its own filter.
        signs = conditions.offloaded(family), conditions.longer(mtu, family)
        self._kernel.do(
            [
                position.add([*udp, sign], action, handle=handle)
                for handle, sign in enumerate(signs, 1)
            ]
        )

    def close(self) -> None:
        devices.remove(self._kernel, self._name)
