"""Loads linkcast.c and maintains its maps.

The program works beside either forwarding plane. Like the `ebpf` plane, it stops forwarding if the
daemon has not called `tick` for `LEASE` seconds.
"""

import struct
import time
from collections.abc import Iterator
from pathlib import Path

from pimd.extensions.linkcast.forwarder import REASONS, Key, fragments
from pimd.extensions.linkcast.requests import Encapsulate, LinkcastChange, VirtualLinks
from pimd.forwarding.ebpf import layout, libbpf, offload
from pimd.forwarding.ebpf.filters import LINKCAST_PRIORITY, Filters
from pimd.forwarding.ebpf.plane import LEASE, load
from pimd.forwarding.links import Links, group_frame
from pimd.forwarding.plane import BATCH, PlaneError
from pimd.forwarding.too_big import PacketTooBig
from pimd.wire import ip
from pimd.wire.address import IPV4, IPV6, Family

OBJECTS = {
    IPV4: Path(__file__).with_name("linkcast.o"),
    IPV6: Path(__file__).with_name("linkcast6.o"),
}
# The daemon hands fragments back to the program with BPF_PROG_TEST_RUN, which accepts less than a
# page of memory. This is the largest fragment, in bytes.
LARGEST_REPLAY = 3000

# These are the keys and values of the maps, and must agree with the structures in linkcast.c.
_LINK = struct.Struct("=II6sBB")  # interface, MTU, our MAC address, local and remote station
_STATION = struct.Struct("=II")  # interface and remote station
_SOURCE = struct.Struct("=QIIII")  # packets, iif, room, key of the first code, number of codes
_CODE = struct.Struct("=I264s")  # link ID, and the header with its tree code
_MEMBERS = struct.Struct(f"=QI4x{layout.MAX_PORTS}s")  # packets, number of ports, their slots
_U32, _U64 = layout.INDEX, layout.STATE
_OWN_STATION = 256  # In `stations`, the key with this number holds our own station number.


class LinkcastPlane:
    """The loaded program and its maps for one address family, sized for `routes` flows."""

    def __init__(self, routes: int, family: Family = IPV4) -> None:
        # The map `codes` has room for an average of 8 headers per flow. A flow needs one for each
        # branch, and its replaced headers also stay there until the next tick.
        self._object = load(
            OBJECTS[family], {"sources": routes, "codes": 8 * routes, "members": routes}
        )
        self._maps = {
            name: self._object.map(name)
            for name in (
                "links",
                "stations",
                "sources",
                "codes",
                "members",
                "ports",
                "state",
                "faults",
            )
        }
        self._program = self._object.program("pimd_linkcast")
        self._upcalls = self._object.map("upcalls")
        self._ring = libbpf.Ring(self._upcalls)
        self._filters = Filters(LINKCAST_PRIORITY, family)
        self._flows = layout.Flows(family)
        self._packet_too_big = PacketTooBig() if family is IPV6 else None
        self._too_big_count = 0  # the total of datagrams that the daemon has dropped as too big
        self._devices = Links()
        self._slots: dict[int, int] = {}  # each interface's index in the map `ports`
        self._links = VirtualLinks(())
        self._written: dict[str, dict[bytes, bytes]] = {"links": {}, "stations": {}}
        self._codes: dict[Key, range] = {}  # each flow's keys in the map `codes`
        # Replaced codes. They are deleted at the next tick, because a packet may still be using
        # them.
        self._replaced_codes: list[range] = []
        self._next_code = 0
        self._drop_totals = dict.fromkeys(REASONS, 0)
        self.tick()

    def fileno(self) -> int:
        return self._upcalls.fd

    def attach(self, interface: int, name: str) -> None:
        """Attach the program to an interface. Call it again when the MAC address or MTU changes."""
        device = self._devices.learn(interface, name)
        free = set(range(layout.MAX_PORTS)).difference(self._slots.values())
        if device.mac is None or not (free or interface in self._slots):
            raise PlaneError(f"{name}: Linkcast runs on up to {layout.MAX_PORTS} Ethernet devices")
        if interface not in self._slots:
            self._slots[interface] = min(free)
        slot = self._slots[interface]
        self._maps["ports"].set(
            _U32.pack(slot), layout.PORT.pack(interface, device.mtu, device.mac)
        )
        self._filters.attach(interface, name, self._program)
        if any(link.interface == interface for link in self._links.links or ()):
            self.apply(self._links)

    def detach(self, interface: int) -> None:
        if (slot := self._slots.pop(interface, None)) is not None:
            self._filters.detach(interface)
            self._maps["ports"].set(_U32.pack(slot), bytes(layout.PORT.size))

    def apply(self, change: LinkcastChange) -> None:
        """Write a request into the maps."""
        if isinstance(change, VirtualLinks):
            self._set_links(change)
            return
        key = change.source, change.group
        table = self._maps["sources" if isinstance(change, Encapsulate) else "members"]
        flow, value = self._flows.pack(*key), None
        (packets,) = _U64.unpack_from(table.get(flow) or bytes(8))  # keep the flow's packet count
        if isinstance(change, Encapsulate):
            self._replaced_codes.append(self._codes.pop(key, range(0)))
            if change.iif:
                numbers = self._codes[key] = self._write_codes(change)
                value = _SOURCE.pack(packets, change.iif, change.room, numbers.start, len(numbers))
        elif ports := bytes(
            self._slots[index] for index in sorted(change.oifs) if index in self._slots
        ):
            value = _MEMBERS.pack(packets, len(ports), ports)
        if value:
            table.set(flow, value)
        else:
            table.delete(flow)

    def fragment(self) -> None:
        """Split the packets that the program has passed to the daemon, and run it on the parts.

        The program passes up GSO packets, and packets that would exceed the MTU with a Linkcast
        header. An IPv6 packet is not fragmented. Its source gets a Packet Too Big instead.
        """
        for record in self._ring.read(BATCH):
            flow, mtu, interface, whole, gso_size = self._flows.upcall(record)
            if mtu and self._packet_too_big:  # the program has dropped and counted the packet
                self._packet_too_big.send(whole, mtu)
                continue
            if not (entry := self._maps["sources"].get(flow)):
                continue
            _, _, room, _, _ = _SOURCE.unpack(entry)
            room = min(room, LARGEST_REPLAY)
            for packet in offload.datagrams(whole, gso_size):
                if self._packet_too_big and len(packet) > room:
                    self._too_big_count += 1
                    self._packet_too_big.send(packet, room)
                for fragment in fragments(ip.finished(packet), room):
                    self._program.run(group_frame(fragment), interface, layout.REPLAYED)

    def sources(self) -> Iterator[tuple[Key, int, int]]:
        """Read each encapsulated flow from the kernel, with its interface and packet count."""
        for flow, value in self._maps["sources"].items():
            packets, iif, *_ = _SOURCE.unpack(value)
            yield self._flows.unpack(flow), iif, packets

    def members(self) -> Iterator[tuple[Key, list[int], int]]:
        """Read each decapsulated flow from the kernel, with its interfaces and packet count."""
        interfaces = {slot: interface for interface, slot in self._slots.items()}
        for flow, value in self._maps["members"].items():
            packets, count, ports = _MEMBERS.unpack(value)
            yield (
                self._flows.unpack(flow),
                [interfaces[s] for s in ports[:count] if s in interfaces],
                packets,
            )

    def dropped(self) -> dict[str, int]:
        """The number of packets dropped since the last call, by reason."""
        before = self._drop_totals
        totals: dict[str, int] = {}
        for fault, reason in enumerate(REASONS, start=1):
            (totals[reason],) = _U64.unpack(self._maps["faults"].get(_U32.pack(fault)) or bytes(8))
        totals["too-big"] += self._too_big_count
        self._drop_totals = totals
        return {reason: n - before[reason] for reason, n in totals.items() if n != before[reason]}

    def tick(self) -> None:
        """Allow `LEASE` more seconds of forwarding, delete replaced codes, and check tc filters."""
        alive_until_ns = int((time.monotonic() + LEASE) * 1e9)
        self._maps["state"].set(_U32.pack(0), _U64.pack(alive_until_ns))
        while self._replaced_codes:
            for number in self._replaced_codes.pop():
                self._maps["codes"].delete(_U32.pack(number))
        self._filters.check()

    def close(self) -> None:
        for interface in list(self._slots):
            self.detach(interface)
        self._ring.close()
        self._object.close()
        self._devices.close()
        if self._packet_too_big:
            self._packet_too_big.close()

    def _write_codes(self, entry: Encapsulate) -> range:
        """Store the codes under new keys, so that no packet sees a mix of two trees."""
        # The keys have 32 bits. Start again from 0 early, so that one flow's keys never wrap.
        first = self._next_code if self._next_code < 2**32 - 2**16 else 0
        self._next_code = first + len(entry.headers)
        for number, (link, header) in enumerate(entry.headers, first):
            self._maps["codes"].set(_U32.pack(number), _CODE.pack(link, header.encode()))
        return range(first, self._next_code)

    def _set_links(self, change: VirtualLinks) -> None:
        self._links = change
        tables: dict[str, dict[bytes, bytes]] = {"links": {}, "stations": {}}
        for number, interface, local_station, remote_station, mtu in change.links or ():
            if interface in self._slots:
                mac = self._devices.devices[interface].mac
                tables["links"][_U32.pack(number)] = _LINK.pack(
                    interface, mtu, mac, local_station, remote_station
                )
                tables["stations"][_STATION.pack(interface, remote_station)] = _U32.pack(number)
                tables["stations"][_STATION.pack(interface, _OWN_STATION)] = _U32.pack(
                    local_station
                )
        for key in self._written["links"].keys() - tables["links"].keys():
            self._maps["links"].set(key, bytes(_LINK.size))
        for key in self._written["stations"].keys() - tables["stations"].keys():
            self._maps["stations"].delete(key)
        for name, table in tables.items():
            for key, value in table.items() - self._written[name].items():
                self._maps[name].set(key, value)
        self._written = tables
