"""Adds and removes the tc filters that stay on an interface for as long as it is attached."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass

from pimd.forwarding.ipmr import filters
from pimd.forwarding.ipmr.gso import GsoSegmenter
from pimd.forwarding.ipmr.injector import Injector
from pimd.forwarding.ipmr.own_packets import OwnPackets
from pimd.forwarding.ipmr.pending_warnings import PendingWarnings
from pimd.forwarding.ipmr.unlooped import UnloopedSenders
from pimd.forwarding.links import Device
from pimd.forwarding.netlink import Netlink
from pimd.wire.address import Family

NO_FIREWALL = (
    "packets that the daemon forwards itself get past the firewall; "
    "load the modules veth, sch_ingress, cls_bpf and act_mirred, and restart"
)
NO_SEGMENTATION = (
    "a GSO or GRO packet can be lost or arrive as one datagram; "
    "load the modules ifb, sch_ingress, cls_bpf and act_mirred, and restart"
)
OWN_PACKETS_ROUTED = (
    "IPv6 packets that programs on this router send or receive can cause needless Asserts; "
    "this needs CONFIG_IPV6_MROUTE_MULTIPLE_TABLES, sch_ingress, cls_bpf and act_skbedit"
)


@dataclass
class InterfaceFilters:
    """The parts of the plane that keep filters on every attached interface.

    A part is None if the kernel cannot run it, or if the address family does not need it.
    """

    kernel: Netlink
    family: Family
    warnings: PendingWarnings
    segmenter: GsoSegmenter | None
    injector: Injector | None
    unlooped: UnloopedSenders | None
    own_packets: OwnPackets | None

    def add(self, interface: int, device: Device) -> None:
        with suppress(OSError):  # a qdisc of the kind `ingress` is enough
            self.kernel.do([filters.add_clsact(interface)])
        if self.segmenter:
            with self.warnings.on_error(f"{device.name}: {NO_SEGMENTATION}"):
                self.segmenter.attach(interface, device.mtu)
        if self.injector:
            with self.warnings.on_error(f"{device.name}: {NO_FIREWALL}"):
                self.injector.veth.attach(interface, device)
        if self.unlooped:
            self.unlooped.watch([interface])
        if self.own_packets:
            with self.warnings.on_error(f"{device.name}: {OWN_PACKETS_ROUTED}"):
                self.own_packets.attach(interface)

    def remove(self, interface: int) -> None:
        with suppress(OSError):  # the filters may have gone with the device
            if self.injector:
                self.injector.vxlan.detach(interface)
                self.injector.end_all()
                self.injector.veth.detach(interface)
            filters.remove_all(self.kernel, interface, [self.family])

    def restore(self, devices: Mapping[int, Device]) -> None:
        """Add all filters again, in case somebody has removed a device's qdisc."""
        for interface, device in devices.items():
            if self.injector:
                self.injector.veth.detach(interface)
            self.add(interface, device)
