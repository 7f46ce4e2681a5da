"""The I/O that Linkcast needs. A daemon without it never imports this."""

import asyncio
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from pimd.core.router import Router
from pimd.forwarding.linkcast.plane import LinkcastPlane
from pimd.wire.address import Address, format_address


class Linkcasting:
    def __init__(self, router: Router, routes: int) -> None:
        """Raises PlaneError."""
        self._router = router
        self.plane = LinkcastPlane(routes)
        self._loop = asyncio.get_running_loop()
        self._loop.add_reader(self.plane.fileno(), self._fragment)

    def count_drops(self) -> None:
        for reason, count in self.plane.dropped().items():
            self._router.context.drop(f"linkcast-{reason}", count=count)

    def rows(self, only: Address | None) -> Iterator[dict[str, Any]]:
        """For `show forwarding`, where `linkcast` stands for the tree's side."""
        name = self._router.interfaces.name
        entries = [(key, name(iif), ["linkcast"], n) for key, iif, n in self.plane.sources()]
        entries += [
            (key, "linkcast", list(map(name, oifs)), n) for key, oifs, n in self.plane.members()
        ]
        for (source, group), iif, oifs, packets in sorted(entries, key=lambda e: e[0][::-1]):
            if only in (None, group):
                ends = {"source": format_address(source), "group": format_address(group)}
                yield ends | {
                    "iif": iif,
                    "oifs": oifs,
                    "punt": False,
                    "old_iif": None,
                    "packets": packets,
                }

    def close(self) -> None:
        self._loop.remove_reader(self.plane.fileno())
        self.plane.close()

    def _fragment(self) -> None:
        with suppress(OSError):  # its device has gone
            self.plane.fragment()
