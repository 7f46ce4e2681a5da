"""The Bootstrap Router mechanism (RFC 5059)."""

from typing import Any

from pimd.core.context import Context
from pimd.core.interfaces import Interface, Interfaces
from pimd.core.neighbors import Neighbor
from pimd.core.rp.mapping import RpSet
from pimd.core.rpf import Rpf
from pimd.wire import ip, pim


class Bsr:
    def __init__(self, context: Context, interfaces: Interfaces, rpf: Rpf, rp_set: RpSet) -> None:
        self._context = context

    def receive(self, interface: Interface | None, packet: ip.Packet, message: pim.Message) -> None:
        self._context.drop("unknown-type", sender=packet.source, why=message.name)

    def neighbor_up(self, neighbor: Neighbor) -> None: ...
    def reconfigure(self) -> None: ...
    def stop(self) -> None: ...

    def show(self) -> list[dict[str, Any]]:
        return []
