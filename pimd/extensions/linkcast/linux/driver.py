"""Connects Linkcast's eBPF plane to the daemon. The plane is loaded while the extension is on."""

import asyncio
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from pimd.extensions.driver import Driver, Host
from pimd.extensions.linkcast.linux.plane import LinkcastPlane
from pimd.extensions.linkcast.requests import LinkcastChange, VirtualLinks
from pimd.forwarding.plane import PlaneError
from pimd.wire.address import Address, format_address


class LinkcastDriver(Driver):
    """Loads the eBPF program, passes requests to it, and reports its drops."""

    def __init__(self, host: Host) -> None:
        self._host = host
        self._loop = asyncio.get_running_loop()
        self._plane: LinkcastPlane | None = None
        self._attached = False  # whether `_attach_all` has run for this plane

    def prepare(self, limit: int) -> None:
        """Load the plane, unless it is loaded. `limit` is the setting `limits.routes`."""
        if self._plane is None:
            self._plane, self._attached = LinkcastPlane(limit, self._host.family), False
            self._loop.add_reader(self._plane.fileno(), self._split_packets)

    def carry_out(self, request: LinkcastChange) -> None:
        if request == VirtualLinks(None):  # the extension has stopped
            self.close()
        elif self._plane:
            self._attach_all()
            self._plane.apply(request)

    def attach(self, interface: int, name: str) -> None:
        if self._plane:
            self._plane.attach(interface, name)

    def detach(self, interface: int) -> None:
        if self._plane:
            self._plane.detach(interface)

    def tick(self) -> None:
        if self._plane:
            for reason, count in self._plane.dropped().items():
                self._host.router.context.drop(f"linkcast-{reason}", count=count)
            self._plane.tick()

    def forwarding_rows(self, group: Address | None) -> Iterator[dict[str, Any]]:
        """In these rows, the interface `linkcast` stands for the Linkcast tree."""
        plane, name = self._plane, self._host.router.interfaces.name
        if plane is None:
            return
        # Each entry has (source, group), the incoming and outgoing interfaces, and a packet count.
        entries = [(key, name(iif), ["linkcast"], n) for key, iif, n in plane.sources()]
        entries += [(key, "linkcast", list(map(name, oifs)), n) for key, oifs, n in plane.members()]
        entries.sort(key=lambda entry: entry[0][::-1])  # by group, and then by source
        for key, iif, oifs, packets in entries:
            if group in (None, key[1]):
                yield {
                    "source": format_address(key[0]),
                    "group": format_address(key[1]),
                    "iif": iif,
                    "oifs": oifs,
                    "punt": False,
                    "old_iif": None,
                    "packets": packets,
                }

    def close(self) -> None:
        if self._plane:
            self._loop.remove_reader(self._plane.fileno())
            self._plane.close()
            self._plane = None

    def _attach_all(self) -> None:
        """Attach the program, once, to the interfaces that were running before it was loaded."""
        router = self._host.router
        if self._attached:
            return
        for interface in router.interfaces:
            try:
                self.attach(interface.index, interface.name)
            except (PlaneError, OSError) as error:
                router.context.drop("kernel-refused", why=str(error))
        self._attached = True

    def _split_packets(self) -> None:
        """Split the GSO packets and oversized packets that the program has passed to the daemon."""
        with suppress(OSError):  # the packet's device has gone
            if self._plane:
                self._plane.fragment()


make_driver = LinkcastDriver
