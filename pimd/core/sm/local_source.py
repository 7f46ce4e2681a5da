"""The RPF interface of a source that is a program on this machine.

A local program can send by any interface, whatever its source address is. For example, a VXLAN
device sends from the loopback's address by its uplink. The RPF interface of such a flow is the one
that its packets leave by, and the forwarding plane reports them as if they had arrived there.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

from pimd.core.interfaces import Interface
from pimd.core.rpf import Path

if TYPE_CHECKING:
    from pimd.core.sm.flow import Flow


class LocalSource:
    """The interface by which a local program sends one flow."""

    def __init__(self) -> None:
        self.interface: Interface | None = None
        self.accepted = 0  # the entry's packet count when another interface was last reported

    def path(self, by_address: Path) -> Path:
        """The flow's path. `by_address` is the one that the source address alone would give."""
        if self.interface and self.interface.running:
            return Path(self.interface, connected=True, local=True)
        return by_address


def packet_sent(flow: Flow, interface: Interface) -> bool:
    """Note that a local program has sent by this interface. Return whether the RPF interface
    changed.

    If a program sends by several interfaces, the RPF interface stays the same for as long as
    packets still leave by it.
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
