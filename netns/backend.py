"""What a lab needs from the world that it runs in: namespaces, or the simulator.

A backend builds a plan, carries out single changes and reports what it sees. It knows nothing of
steps, readiness or results, which `netns.lab` does once for both worlds. Every call is synchronous:
when it returns, the change is made. A failure that a person can act on is a `LabError`.

`netns.sim.backend.start` and `netns.live.backend.start` are `Start` functions. Live labs can
outlive their process, so `netns.live.backend` is also a `Registry`.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple, Protocol, TypeAlias

from msgspec import Struct

from netns.topology.plan import Link, Node, Plan
from netns.topology.routing import Routing
from netns.traffic import Arrival, Departure, Stream, Subscription
from pimd.config.model import Requirement
from pimd.core.io import Event
from pimd.wire.address import Address

Row: TypeAlias = dict[str, Any]

LINKCAST = "linkcast"  # in place of an interface


class Options(Struct, frozen=True, kw_only=True):
    seed: int = 0  # for all that is random: everything in the simulator, loss and jitter live
    capture: Path | None = None  # a pcapng of every link, from before the first daemon starts
    record: bool = False  # keep the routers' events (debug level too) for `events` and `save`
    # Live only. True: the lab is known by the plan's name, which must be free, and can `detach`.
    # False: any number of labs of this name may run at once, and each ends with its process.
    persistent: bool = False


class Forwarding(NamedTuple):
    """An entry of a router's real forwarding table. Interfaces go by their device names."""

    source: Address
    group: Address
    iif: str | None  # a name that no port has, such as pimreg, is the Register tunnel
    oifs: tuple[str, ...]
    packets: int

    @property
    def is_linkcast(self) -> bool:
        return LINKCAST in (self.iif, *self.oifs)


class Backend(Protocol):
    plan: Plan

    def now(self) -> float:
        """Seconds from any origin, on the clock of every Departure, Arrival and Event."""

    def advance(self, until: float) -> None:
        """Let the network run until `now() >= until`. A daemon that died unasked is a LabError."""

    def update_link(self, link: Link) -> None:
        """Make the link match its ports' `running` and `impairment`.

        Static routes are left alone, except that those through a port that stops running vanish.
        """

    def set_routes(self, routing: Routing) -> None:
        """Replace every node's static routes. A live lab whose IGP is OSPF changes only hosts'."""

    def stop_router(self, router: Node, *, kill: bool) -> None:
        """End the PIM daemon, by SIGTERM or SIGKILL. Links and unicast forwarding go on."""

    def start_router(self, router: Node) -> None:
        """Start a PIM daemon that is not running. It answers `show` when this returns."""

    def reconfigure(self, router: Node) -> None:
        """Make `router.config` the daemon's settings: now, or when it next starts."""

    def reserve(self, router: Node, source: Address | None, group: Address, rate: float) -> None:
        """As `pimd qos request` to a running daemon of ours, or with a rate of 0 as `release`."""

    def require(self, router: Node, requirement: Requirement) -> None:
        """As `pimd require` to a running daemon of ours."""

    def join(self, subscription: Subscription) -> None:
        """Open a socket on a host, and join its group."""

    def leave(self, subscription: Subscription) -> None:
        """Close that socket, after recording what it still held."""

    def send(self, stream: Stream) -> None:
        """Start a stream, whose packet 0 is due now, and return without waiting for the rest."""

    def stop_stream(self, stream: Stream) -> None:
        """End a stream, if it still runs."""

    def collect(self) -> tuple[list[Departure], list[Arrival]]:
        """The packets sent and received since the last call, in order for each stream and socket.

        It is called every few milliseconds while a lab waits for packets in flight.
        """

    def is_running(self, router: Node) -> bool:
        """Whether its PIM daemon is."""

    def show(
        self, router: Node, topic: str, group: Address | None = None
    ) -> list[Row] | Row | None:
        """What `pimd show TOPIC --json` says; a LabError if there is no such topic.

        None if the daemon is not running, or is of a kind that cannot tell. For other kinds the lab
        reads only: `neighbors` (interface, address), `rp` (groups, address), `counters` (sent).
        """

    def forwarding(self, router: Node) -> list[Forwarding]:
        """The resolved entries that the plane would forward by now, with or without a daemon."""

    def next_hop(self, node: Node, destination: Address) -> Address | None:
        """Where a unicast packet goes next: a gateway, or the destination if that is on a link."""

    def events(self, router: Node) -> list[Event]:
        """All that its daemons have told, through restarts. Empty without `Options.record`."""

    def capture(self, links: Sequence[Link], file: BinaryIO) -> None:
        """Write these links' frames to an open file as pcapng, from now until the lab is let go."""

    def command(self, node: Node, argv: Sequence[str]) -> list[str]:
        """A command line that runs `argv` in a node, where `pimd show` finds that node's daemon.

        The simulator raises LabError.
        """

    def save(self, directory: Path) -> None:
        """Write logs/SLUG*.log and configs/SLUG*.* for each router, in a directory that exists."""

    def detach(self) -> None:
        """Let go of a persistent lab: end our streams, sockets and captures, and leave the rest."""

    def close(self) -> None:
        """Complete the captures and take the network down. It may be called twice."""


class Start(Protocol):
    def __call__(self, plan: Plan, options: Options, /) -> Backend:
        """Build the network with `Routing(plan)`, and start its daemons.

        On return each daemon answers `show`, and unicast routing has converged. On any exception,
        KeyboardInterrupt included, nothing is left behind.
        """


class Listing(Struct, frozen=True, kw_only=True):
    """A live lab of this user's on this machine."""

    name: str  # what `attach` and `down` take
    state: str  # "up", "starting", or "broken" if only `down` is of any use
    routers: int
    hosts: int
    started: float  # seconds since the epoch


class Registry(Protocol):
    def attach(self, name: str, /) -> Backend:
        """A lab that is up, with its plan as it was last changed. Many may attach at once."""

    def down(self, name: str, /) -> None:
        """Remove all that a lab made, from its recorded state."""

    def labs(self) -> list[Listing]: ...
