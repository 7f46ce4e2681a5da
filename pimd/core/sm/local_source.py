"""The RPF interface of a source that is a program on this machine.

A local program can send packets out of any interface, with any source address. For example, a VXLAN
device sends packets out of the uplink interface, with the loopback's address as their source. The
RPF interface of such a flow is the interface that its packets are sent out of. The forwarding plane
reports the packets as if they had arrived there.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

from pimd.core.interfaces import Interface
from pimd.core.rpf import Path

if TYPE_CHECKING:
    from pimd.core.sm.flow import Flow


class LocalSource:
    """The interface out of which a local program sends one flow."""

    def __init__(self) -> None:
        self.interface: Interface | None = None
        # The forwarding entry's packet count when the program last used another interface. The
        # entry counts only packets on the RPF interface, so a higher count means that the program
        # still uses the RPF interface.
        self.last_packet_count = 0

    def path(self, by_address: Path) -> Path:
        """Return the flow's path. `by_address` is the result of the RPF lookup for the source."""
        if self.interface and self.interface.running:
            return Path(self.interface, connected=True, local=True)
        return by_address


def packet_sent(flow: Flow, interface: Interface) -> bool:
    """Handle a packet that a local program has sent out of this interface.

    Return whether the flow's RPF interface has changed. If a program sends out of several
    interfaces, the RPF interface stays the same for as long as packets still leave through it.
    """
    if interface is flow.path.interface:
        return False
    source = flow.local_source = flow.local_source or LocalSource()
    count = flow.tib.meter(flow.source, flow.group)
    packets = count.packets if count else 0
    rpf_interface_in_use = packets != source.last_packet_count
    source.last_packet_count = packets
    if flow.path.interface and rpf_interface_in_use:
        return False
    source.interface = interface
    flow.path_changed()
    return True
