"""Runs BFD on the interfaces whose settings ask for it."""

from collections.abc import Iterator
from typing import Any

from pimd.core.extension import Extension
from pimd.core.interfaces import Interface
from pimd.core.neighbors import Neighbor
from pimd.core.router import Router
from pimd.extensions import udp
from pimd.extensions.bfd.link import Link
from pimd.extensions.bfd.packet import PORT
from pimd.extensions.bfd.settings import BfdLimits, on_interface
from pimd.wire.address import IPV4, IPV6, Address


class Bfd(Extension):
    """Keeps a `Link` for each running interface that has BFD."""

    families = IPV4, IPV6
    topics = ("bfd",)

    def start(self, router: Router) -> None:
        # After a reload, the core calls `interface_changed` for each running interface.
        self._links: dict[int, Link] = {}  # by interface index

    def stop(self) -> None:
        while self._links:
            self._links.popitem()[1].close()

    def interface_changed(self, interface: Interface) -> None:
        settings = on_interface(self.router.context.config, interface.config)
        link = self._links.get(interface.index)
        if not (settings.enabled and interface.running):
            if link:
                self._links.pop(interface.index).close()
        elif link:
            link.configure(settings)
        else:
            link = Link(self.router, interface, settings, self._has_room, self._retry_refused)
            self._links[interface.index] = link
        self._retry_refused()

    def neighbor_changed(self, neighbor: Neighbor, fresh: bool) -> None:
        if link := self._links.get(neighbor.interface.index):
            if fresh and neighbor.address in link.sessions:
                link.resynchronize()  # the neighbour has returned or restarted
            link.update_sessions()
            self._retry_refused()

    def command(self, command: object) -> bool:
        if not isinstance(command, udp.Datagram | udp.Listening | udp.Drain):
            return False
        link = self._links.get(command.interface)
        if command.port != PORT or link is None:
            return False
        match command:
            case udp.Datagram():
                link.receive(command)
            case udp.Listening():
                link.port_opened(command.problem)
            case udp.Drain():
                for session in list(link.sessions.values()):
                    session.drained()
        return True

    def show(self, topic: str) -> Iterator[dict[str, Any]]:
        for link in self._sorted_links():
            yield from link.rows()

    def explain(self, group: Address, source: Address | None) -> Iterator[str]:
        for link in self._sorted_links():
            yield from link.explain()

    def _sorted_links(self) -> list[Link]:
        return sorted(self._links.values(), key=lambda link: link.interface.name)

    def _has_room(self) -> bool:
        count = sum(len(link.sessions) for link in self._links.values())
        return count < BfdLimits.of(self.router.context.config).bfd_sessions

    def _retry_refused(self) -> None:
        """If `limits.bfd_sessions` has room again, create the sessions that it has refused."""
        for link in self._links.values():
            if link.refused and self._has_room():
                link.update_sessions()
