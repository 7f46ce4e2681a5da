"""Adds and removes the tc filters that stay on an interface for as long as it is attached."""

import socket
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass

from pimd.forwarding.ipmr import filters
from pimd.forwarding.ipmr.gso import GsoSegmenter
from pimd.forwarding.ipmr.injector import Injector
from pimd.forwarding.ipmr.pending_warnings import PendingWarnings
from pimd.forwarding.ipmr.unlooped import UnloopedSenders
from pimd.forwarding.links import Device
from pimd.forwarding.netlink import Netlink

NO_FIREWALL = (
    "packets that the daemon forwards itself get past the firewall; "
    "load the modules veth, sch_ingress, cls_bpf and act_mirred, and restart"
)
NO_SEGMENTATION = (
    "a GSO or GRO packet can be lost or arrive as one datagram; "
    "load the modules ifb, sch_ingress, cls_bpf and act_mirred, and restart"
)


@dataclass
class InterfaceFilters:
    """The parts of the plane that have such filters. A part is None if the kernel cannot run it."""

    kernel: Netlink
    warnings: PendingWarnings
    segmenter: GsoSegmenter | None
    injector: Injector | None
    unlooped: UnloopedSenders | None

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

    def remove(self, interface: int) -> None:
        with suppress(OSError):  # the filters may have gone with the device
            if self.injector:
                self.injector.vxlan.detach(interface)
                self.injector.end_all()
                self.injector.veth.detach(interface)
            filters.remove_all(self.kernel, interface)

    def restore(self, devices: Mapping[int, Device]) -> None:
        """Add all filters again, in case somebody has removed a device's qdisc."""
        for interface, device in devices.items():
            if self.injector:
                self.injector.veth.detach(interface)
            self.add(interface, device)


def remove_everywhere(kernel: Netlink) -> None:
    """Remove the plane's filters from every device, also those that a killed daemon has left."""
    for interface, _ in socket.if_nameindex():
        with suppress(OSError):
            filters.remove_all(kernel, interface)
