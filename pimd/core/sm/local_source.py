"""Sources on this machine.

A local program can send by any interface, whatever its source address: a VXLAN device sends from
the loopback's address by its uplink. The RPF interface of such a flow is the one that its packets
leave by, and the forwarding plane reports them as if they had arrived there.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

from pimd.core.interfaces import Interface
from pimd.core.rpf import Path

if TYPE_CHECKING:
    from pimd.core.sm.flow import Flow


class LocalSource:
    def __init__(self) -> None:
        self.interface: Interface | None = None
        self.accepted = 0  # the entry's packet count when another interface was last reported

    def path(self, by_address: Path) -> Path:
        if self.interface and self.interface.running:
            return Path(self.interface, connected=True, local=True)
        return by_address


def packet_sent(flow: Flow, interface: Interface) -> bool:
    """A local program has sent by this interface. Returns whether it became the RPF interface.

    A program that sends by several interfaces keeps the one that it has, while that is in use.
    """
    if interface is flow.path.interface:
        return False
    source = flow.local_source = flow.local_source or LocalSource()
    count = flow.tib.meter(flow.source, flow.group)
    before, source.accepted = source.accepted, count.packets if count else 0
    if flow.path.interface and source.accepted != before:
        return False
    source.interface = interface
    flow.path_changed()
    return True
