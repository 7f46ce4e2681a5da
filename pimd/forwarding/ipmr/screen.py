"""The firewall's say on what a DR puts into Registers.

The kernel hands those packets to the daemon without asking netfilter. So the daemon tries one out:
it forwards the packet toward the RP, and takes it back before it leaves. The verdict then holds for
the packets with the same addresses, protocol and ports until the next tick.
"""

import socket

from pimd.forwarding.held import Key
from pimd.forwarding.ipmr.injector import Injector
from pimd.forwarding.ipmr.mroute import MAX_VIFS, MrouteSocket
from pimd.forwarding.ipmr.table import Table
from pimd.forwarding.links import Links
from pimd.forwarding.plane import PlaneError
from pimd.wire import ip
from pimd.wire.address import Address

MOST_VERDICTS = 65536


class Screen:
    def __init__(self, control: MrouteSocket, table: Table, injector: Injector) -> None:
        self._socket, self._table, self._injector = control, table, injector
        self._links = Links()
        self._verdicts: dict[tuple[Key, int, int, bytes], Address | None] = {}
        self._fragments: dict[Key, Address | None] = {}  # the verdict on the last first fragment

    def source_after(self, packet: bytes, iif: int, oif: int) -> Address | None:
        """The packet's source once it is forwarded this way, or None if the firewall drops it."""
        head, key = ip.header(packet), ip.addresses(packet)
        if head.offset:
            return self._fragments.get(key, head.source)  # of no use without the first fragment
        kind = key, oif, head.protocol, packet[head.size :][:4]
        if kind not in self._verdicts:
            if len(self._verdicts) >= MOST_VERDICTS:
                self._verdicts.clear()
            self._verdicts[kind] = self._try_out(packet, iif, oif)
        if head.more_fragments:
            self._fragments[key] = self._verdicts[kind]
        return self._verdicts[kind]

    def tick(self) -> None:
        self._verdicts.clear()
        self._fragments = {k: v for k, v in self._fragments.items() if k in self._table.entries}

    def close(self) -> None:
        self._links.close()

    def _try_out(self, packet: bytes, iif: int, oif: int) -> Address | None:
        name = socket.if_indextoname(oif)
        packet = ip.shortened(packet, self._links.learn(oif, name).mtu)
        if oif in self._table.vifs:
            left = self._injector.try_out(packet, iif, oif, self._table.vifs[oif])
        elif free := set(range(1, MAX_VIFS)).difference(self._table.vifs.values()):
            self._socket.add_vif(min(free), oif)
            try:
                left = self._injector.try_out(packet, iif, oif, min(free))
            finally:
                self._socket.remove_vif(min(free))
                self._injector.ingress.detach(oif)
        else:
            raise PlaneError(f"{name} leads to the RP, and ipmr has no VIF left for it")
        return ip.addresses(left)[0] if left else None
