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
from pimd.forwarding.links import ETH_P_IP, Links, group_mac
from pimd.forwarding.plane import BATCH, PlaneError
from pimd.wire import ip

OBJECT = Path(__file__).with_name("linkcast.o")
LARGEST_REPLAY = 3000  # The kernel accepts less than a page in a test run of a program.

# These are the keys and values of the maps, and must agree with the structures in linkcast.c.
_LINK = struct.Struct("=II6sBB")
_STATION = struct.Struct("=II")
_SOURCE = struct.Struct("=QIIII")
_CODE = struct.Struct("=I264s")
_MEMBERS = struct.Struct(f"=QI4x{layout.MAX_PORTS}s")
_NUMBER, _TOTAL = layout.INDEX, layout.STATE
_OWN_STATION = 256  # In `stations`, the key with this number holds our own station number.


class LinkcastPlane:
    """The loaded program and its maps, sized for `routes` flows."""

    def __init__(self, routes: int) -> None:
        # On average, a flow may have 8 headers: one for each branch, and the replaced ones.
        self._object = load(OBJECT, {"sources": routes, "codes": 8 * routes, "members": routes})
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
        self._filters = Filters(LINKCAST_PRIORITY)
        self._devices = Links()
        self._slots: dict[int, int] = {}  # by interface
        self._links = VirtualLinks(())
        self._written: dict[str, dict[bytes, bytes]] = {"links": {}, "stations": {}}
        self._codes: dict[Key, range] = {}
        # Replaced codes. They are deleted at the next tick, because a packet may still be using
        # them.
        self._retired: list[range] = []
        self._next_code = 0
        self._counted = dict.fromkeys(REASONS, 0)
        self.tick()

    def fileno(self) -> int:
        return self._upcalls.fd

    def attach(self, interface: int, name: str) -> None:
        """Attach the program to an interface. Call it again when the MAC address or MTU changes."""
        device = self._devices.learn(interface, name)
        free = set(range(layout.MAX_PORTS)).difference(self._slots.values())
        if device.mac is None or not (free or interface in self._slots):
            raise PlaneError(f"{name}: Linkcast runs on up to {layout.MAX_PORTS} Ethernet devices")
        slot = self._slots[interface] = (
            self._slots[interface] if interface in self._slots else min(free)
        )
        self._maps["ports"].set(
            _NUMBER.pack(slot), layout.PORT.pack(interface, device.mtu, device.mac)
        )
        self._filters.attach(interface, name, self._program)
        if any(link.interface == interface for link in self._links.links or ()):
            self.apply(self._links)

    def detach(self, interface: int) -> None:
        if (slot := self._slots.pop(interface, None)) is not None:
            self._filters.detach(interface)
            self._maps["ports"].set(_NUMBER.pack(slot), bytes(layout.PORT.size))

    def apply(self, change: LinkcastChange) -> None:
        """Write a request into the maps."""
        if isinstance(change, VirtualLinks):
            self._set_links(change)
            return
        key = change.source, change.group
        table = self._maps["sources" if isinstance(change, Encapsulate) else "members"]
        flow, value = layout.FLOW.pack(*key), None
        (packets,) = _TOTAL.unpack_from(table.get(flow) or bytes(8))
        if isinstance(change, Encapsulate):
            self._retired.append(self._codes.pop(key, range(0)))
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
        """Split the packets that the program has passed up, and run it again on the parts.

        These are GSO packets, and packets that would exceed the MTU with a Linkcast header.
        """
        for record in self._ring.read(BATCH):
            flow, _, interface, length, gso_size = layout.UPCALL.unpack_from(record)
            if not (entry := self._maps["sources"].get(flow)):
                continue
            room = min(_SOURCE.unpack(entry)[2], LARGEST_REPLAY)
            for packet in offload.datagrams(record[layout.UPCALL.size :][:length], gso_size):
                for fragment in fragments(ip.finished(packet), room):
                    frame = group_mac(fragment) + bytes(6) + ETH_P_IP.to_bytes(2) + fragment
                    self._program.run(frame, interface, layout.REPLAYED)

    def sources(self) -> Iterator[tuple[Key, int, int]]:
        """Read each encapsulated flow from the kernel, with its interface and packet count."""
        for flow, value in self._maps["sources"].items():
            packets, iif, *_ = _SOURCE.unpack(value)
            yield layout.FLOW.unpack(flow), iif, packets

    def members(self) -> Iterator[tuple[Key, list[int], int]]:
        """Read each decapsulated flow from the kernel, with its interfaces and packet count."""
        interfaces = {slot: interface for interface, slot in self._slots.items()}
        for flow, value in self._maps["members"].items():
            packets, count, ports = _MEMBERS.unpack(value)
            yield (
                layout.FLOW.unpack(flow),
                [interfaces[s] for s in ports[:count] if s in interfaces],
                packets,
            )

    def dropped(self) -> dict[str, int]:
        """The number of packets dropped since the last call, by reason."""
        before = self._counted
        values = (self._maps["faults"].get(_NUMBER.pack(n + 1)) for n in range(len(REASONS)))
        self._counted = {
            r: _TOTAL.unpack(v or bytes(8))[0] for r, v in zip(REASONS, values, strict=True)
        }
        return {r: count - before[r] for r, count in self._counted.items() if count != before[r]}

    def tick(self) -> None:
        """Renew the lease, delete replaced codes, and check that the tc filters are in place."""
        self._maps["state"].set(_NUMBER.pack(0), _TOTAL.pack(int((time.monotonic() + LEASE) * 1e9)))
        while self._retired:
            for number in self._retired.pop():
                self._maps["codes"].delete(_NUMBER.pack(number))
        self._filters.check()

    def close(self) -> None:
        for interface in list(self._slots):
            self.detach(interface)
        self._ring.close()
        self._object.close()
        self._devices.close()

    def _write_codes(self, entry: Encapsulate) -> range:
        """Store the codes under new keys, so that no packet sees a mix of two trees."""
        # The keys have 32 bits. They start again from 0 while one flow's codes still fit.
        first = self._next_code if self._next_code < 2**32 - 2**16 else 0
        self._next_code = first + len(entry.headers)
        for number, (link, header) in enumerate(entry.headers, first):
            self._maps["codes"].set(_NUMBER.pack(number), _CODE.pack(link, header.encode()))
        return range(first, self._next_code)

    def _set_links(self, change: VirtualLinks) -> None:
        self._links = change
        tables: dict[str, dict[bytes, bytes]] = {"links": {}, "stations": {}}
        for number, interface, local_station, remote_station, mtu in change.links or ():
            if interface in self._slots:
                mac = self._devices.devices[interface].mac
                tables["links"][_NUMBER.pack(number)] = _LINK.pack(
                    interface, mtu, mac, local_station, remote_station
                )
                tables["stations"][_STATION.pack(interface, remote_station)] = _NUMBER.pack(number)
                tables["stations"][_STATION.pack(interface, _OWN_STATION)] = _NUMBER.pack(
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
