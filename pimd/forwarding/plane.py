"""The one interface to a kernel's multicast forwarding."""

from collections.abc import Sequence
from typing import Protocol

from pimd.core.extension import Platform
from pimd.core.io import Entry, FlowCount, Forward, Inject, Upcall
from pimd.wire.address import Address

BATCH = 256  # upcalls at a time


class PlaneError(Exception):
    """The plane cannot do it; the message is one sentence that says what to do."""


class Plane(Protocol):
    name: str
    pending: list[Upcall]  # for `upcalls` to give, though `fileno` may not be readable
    platform: Platform  # what it can do beyond plain forwarding

    def fileno(self) -> int:
        """Readable when `upcalls` has something."""

    def upcalls(self) -> list[Upcall]:
        """A bounded batch of what is waiting, oldest first. Never blocks."""

    def attach(self, interface: int, name: str) -> None:
        """Forward through an interface. Called again when its MAC address or MTU changes."""

    def detach(self, interface: int) -> None:
        """Leave an interface as it was found, if it still exists."""

    def set_local_addresses(self, addresses: frozenset[Address]) -> None:
        """Give all the IP addresses of this machine.

        A packet that a local program sends from one of them is routed as if it had arrived on the
        interface that it leaves by. A packet that comes from a link with such a source is ignored.
        """

    def set_local_groups(self, interface: int, groups: frozenset[Address]) -> None:
        """Give the groups that local sockets have joined on an attached interface.

        Those sockets get one copy of each packet that is forwarded or injected onto the interface.
        """

    def apply(self, changes: Sequence[Forward]) -> None:
        """Set and remove entries, in order. Packets held for a missed flow meet its entry."""

    def inject(self, packet: Inject) -> None:
        """Put a data packet on links, fragmented where it must be and may be."""

    def count(self, source: Address, group: Address) -> FlowCount | None:
        """An entry's counters, read from the kernel."""

    def entries(self) -> dict[tuple[Address, Address], Entry]:
        """The table by (source, group), read from the kernel."""

    def dropped(self) -> dict[str, int]:
        """How many datagrams were not forwarded since the last call, by reason."""

    def tick(self) -> None:
        """Called every second: shows the kernel that the daemon lives."""

    def close(self) -> None:
        """Remove everything that this plane put in the kernel."""
