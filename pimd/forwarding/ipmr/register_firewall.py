"""Asks the firewall whether a DR may put a packet into a Register.

The kernel hands such packets to the daemon without passing them through netfilter's forward chain.
The daemon therefore sends a probe: it forwards the data packet toward the RP, and intercepts it
before it leaves. Until the next `tick` (once a second), the verdict holds for all packets with the
same addresses, protocol and ports.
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

MAX_VERDICTS = 65536


class RegisterFirewall:
    """Sends the probes, and caches their verdicts."""

    def __init__(self, control: MrouteSocket, table: Table, injector: Injector) -> None:
        self._socket, self._table, self._injector = control, table, injector
        self._links = Links()
        # The results of `_verdict`, by flow, outgoing interface, IP protocol and ports.
        self._verdicts: dict[tuple[Key, int, int, bytes], Address | None] = {}
        self._fragments: dict[Key, Address | None] = {}  # the verdict on the last first fragment

    def source_toward(self, packet: bytes, oif: int) -> Address | None:
        """Return the source address that a packet would have on `oif`, or None if it is dropped.

        `oif` is the interface toward the RP. If source NAT would change the address, `oif` is left
        out of the flow's route, so that the flow reaches the RP in Registers only and arrives once.
        """
        table, veth, key = self._table, self._injector.veth, ip.addresses(packet)
        entry, original = table.entries.get(key), key[0]
        if not (entry and veth.serves(entry.iif)):
            return original
        if oif == entry.iif and original in veth.addresses:
            return original  # a local program has sent it on `oif` already
        source = self._verdict(ip.before_forwarding(packet), entry.iif, oif)
        source_nat_oif = None if source == original else oif
        if source is not None and table.source_nat_oif.get(key) != source_nat_oif:
            table.source_nat_oif.pop(key, None)
            if source_nat_oif:
                table.source_nat_oif[key] = source_nat_oif
            table.write([key])
        return source

    def _verdict(self, packet: bytes, iif: int, oif: int) -> Address | None:
        """Return the packet's source after forwarding and NAT, or None if it is dropped."""
        header, key = ip.header(packet), ip.addresses(packet)
        if header.offset:
            # A later fragment has no ports, and is useless without the first one.
            return self._fragments.get(key, header.source)
        selector = key, oif, header.protocol, packet[header.size :][:4]
        if selector not in self._verdicts:
            if len(self._verdicts) >= MAX_VERDICTS:
                self._verdicts.clear()
            self._verdicts[selector] = self._probe(packet, iif, oif)
        if header.more_fragments:
            self._fragments[key] = self._verdicts[selector]
        return self._verdicts[selector]

    def tick(self) -> None:
        """Forget the verdicts, so that changed rules take effect."""
        self._verdicts.clear()
        self._fragments = {k: v for k, v in self._fragments.items() if k in self._table.entries}

    def close(self) -> None:
        self._links.close()

    def _probe(self, packet: bytes, iif: int, oif: int) -> Address | None:
        """Send one probe. If `oif` does not run PIM, it gets a VIF during the probe."""
        name = socket.if_indextoname(oif)
        packet = ip.shortened(packet, self._links.learn(oif, name).mtu)
        if oif in self._table.vifs:
            outgoing = self._injector.probe(packet, iif, oif, self._table.vifs[oif])
        elif free := set(range(1, MAX_VIFS)).difference(self._table.vifs.values()):
            self._socket.add_vif(min(free), oif)
            try:
                outgoing = self._injector.probe(packet, iif, oif, min(free))
            finally:
                self._socket.remove_vif(min(free))
                self._injector.veth.detach(oif)
        else:
            raise PlaneError(f"{name} leads to the RP, and ipmr has no VIF left for it")
        return ip.addresses(outgoing)[0] if outgoing else None
