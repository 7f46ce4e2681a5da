"""The interface between the daemon and a forwarding plane."""

from collections.abc import Sequence
from typing import Protocol

from msgspec import Struct

from pimd.core.extension import Platform
from pimd.core.io import Entry, FlowCount, Forward, Inject, Upcall
from pimd.wire.address import Address

BATCH = 256  # the most upcalls that are read at a time


class PlaneError(Exception):
    """The plane cannot do what was asked. The message gives the cause and the remedy."""


class Vrf(Struct, frozen=True):
    """A Linux VRF device. The interfaces that are enslaved to it use its routing table."""

    name: str
    index: int
    table: int


class Kept(Struct, frozen=True):
    """What a later daemon needs in order to adopt a plane's entries. See pimd/host/keeper.py."""

    plane: str  # the plane's name
    layout: str  # the entries' storage format; it must equal the new daemon's `choose.layout_of`
    descriptors: tuple[int, ...]  # the file descriptors through which the entries are reached
    interfaces: dict[int, int]  # by interface index, its VIF (ipmr) or its slot in `ports` (ebpf)


class Plane(Protocol):
    """A way to make the kernel forward multicast. Interfaces are named by their index.

    One plane object serves one address family in one VRF.
    """

    name: str
    # Upcalls that the plane already has in memory, and that `upcalls` will return. They do not make
    # `fileno` readable, so the caller must check this list too.
    pending: list[Upcall]
    platform: Platform  # what the plane can do beyond plain forwarding
    # If this plane has adopted an earlier daemon's entries, these are that daemon's interfaces.
    # Otherwise it is None. Each one forwards as before until `attach` or `detach` is called for it.
    adopted_interfaces: frozenset[int] | None

    def fileno(self) -> int:
        """Return a descriptor that is readable when the kernel has upcalls to be read."""

    def upcalls(self) -> list[Upcall]:
        """Return a limited batch of waiting upcalls, oldest first. This never blocks."""

    def attach(self, interface: int, name: str) -> None:
        """Start forwarding on an interface. Call it again when the MAC address or MTU changes."""

    def detach(self, interface: int) -> None:
        """Stop forwarding on an interface, and remove what the plane has added to it."""

    def set_local_addresses(self, addresses: frozenset[Address]) -> None:
        """Set all the IP addresses of this machine.

        A packet that a local program sends from one of them is routed as if it had arrived on the
        interface that it leaves by. A packet that comes from a link with such a source is ignored.
        """

    def set_local_groups(self, interface: int, groups: frozenset[Address]) -> None:
        """Set the groups that local sockets have joined on an attached interface.

        Those sockets get one copy of each packet that is forwarded or injected onto the interface.
        """

    def apply(self, changes: Sequence[Forward]) -> None:
        """Set and remove entries, in order.

        The plane holds (queues) the packets that arrive while their flow has no entry. A new entry
        also applies to those packets.
        """

    def inject(self, packet: Inject) -> None:
        """Send a data packet on links. It is fragmented where the MTU requires it and DF allows."""

    def count(self, source: Address, group: Address) -> FlowCount | None:
        """Read an entry's counters from the kernel."""

    def entries(self) -> dict[tuple[Address, Address], Entry]:
        """Read all entries from the kernel, by source and group."""

    def dropped(self) -> dict[str, int]:
        """Return how many datagrams were not forwarded since the last call, by reason."""

    def tick(self) -> None:
        """Do the periodic work, once a second. Warnings for the log are raised as a PlaneError."""

    def keep(self, hold_time: float) -> Kept:
        """Let the entries go on forwarding for `hold_time` seconds after the daemon has ended.

        A time of 0 cancels this. Another process must hold the returned descriptors open for that
        time, and the caller must arrange that.
        """

    def leave(self) -> None:
        """Prepare the entries to forward without a daemon. Call this in place of `close`."""

    def close(self) -> None:
        """Remove everything that this plane put in the kernel."""
