"""The interface between a lab and its backend: Linux namespaces, or the simulator.

A backend builds the network of a plan, makes single changes to it and reports what it observes.
The code above this interface serves both backends: it runs the steps, waits until the network is
ready, and measures the results. Every call is synchronous: the change is complete when the call
returns. An error that the user can correct raises `LabError`.

`netns.sim.backend.start` and `netns.live.backend.start` implement `Start`. A live lab can outlive
the process that started it, so `netns.live.backend` also implements `Registry`.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple, Protocol, TypeAlias

from msgspec import Struct

from netns.run.traffic import Arrival, Departure, Stream, Subscription
from netns.topology.plan import Link, Node, Plan
from netns.topology.routing import Routing
from pimd.core.io import Event
from pimd.extensions.switching.settings import Requirement
from pimd.wire.address import Address

Row: TypeAlias = dict[str, Any]  # one row of a table of `pimd show`

# The name of a pseudo-interface in Linkcast forwarding entries. It is the outgoing interface in the
# router that encapsulates packets, and the incoming interface in a router that decapsulates them.
LINKCAST = "linkcast"


class Options(Struct, frozen=True, kw_only=True):
    """The options with which a backend is started."""

    seed: int = 0  # seeds everything in the simulator, and loss and jitter in a live lab
    capture: Path | None = None  # a pcapng file for all links; it starts before the daemons do
    # Keep the routers' events (changes of state; debug level too) for `events` and `save`.
    record: bool = False
    # For live labs only. A persistent lab keeps running after `detach`. It is registered under the
    # plan's name, which must be unused. A lab that is not persistent needs no unique name, and ends
    # with the process that started it.
    persistent: bool = False


class Forwarding(NamedTuple):
    """An entry read from a router's forwarding table. Interfaces are given by device name."""

    source: Address
    group: Address
    # The incoming interface. A name that is not a port's, such as pimreg, is the Register tunnel.
    iif: str | None
    oifs: tuple[str, ...]
    packets: int

    @property
    def is_linkcast(self) -> bool:
        return LINKCAST in (self.iif, *self.oifs)


class Backend(Protocol):
    """A running network that can be changed and observed."""

    plan: Plan

    def now(self) -> float:
        """Return the time in seconds, on the clock of every Departure, Arrival and Event.

        The clock's origin is arbitrary.
        """

    def advance(self, until: float) -> None:
        """Run the network until `now() >= until`. Raise LabError if a daemon exits unexpectedly."""

    def update_link(self, link: Link) -> None:
        """Apply the `running` and `impairment` values of the link's ports.

        Static routes through a port that stops running are removed. Other routes do not change.
        """

    def set_routes(self, routing: Routing) -> None:
        """Replace every node's static routes. With OSPF in a live lab, only hosts have any."""

    def stop_router(self, router: Node, *, kill: bool) -> None:
        """Stop the PIM daemon with SIGTERM or SIGKILL. Links and unicast forwarding stay up."""

    def start_router(self, router: Node) -> None:
        """Start a PIM daemon. It answers `show` when this returns.

        The old daemon must have been stopped, unless it keeps its forwarding entries through a
        restart (docs/nonstop.md). Such a daemon is replaced by the new one.
        """

    def reconfigure(self, router: Node) -> None:
        """Apply `router.config` to a running daemon now, or to a stopped one when it starts."""

    def reserve(self, router: Node, source: Address | None, group: Address, rate: float) -> None:
        """Send `pimd qos request` to a running pimd. A rate of 0 sends `pimd qos release`.

        `rate` is in bits a second.
        """

    def require(self, router: Node, requirement: Requirement) -> None:
        """Send `pimd require` to a running pimd, to set a flow's bounds on delay, rate and loss."""

    def join(self, subscription: Subscription) -> None:
        """Open a socket on a host, and join its group."""

    def leave(self, subscription: Subscription) -> None:
        """Record the packets that are queued on the subscription's socket, and close it."""

    def send(self, stream: Stream) -> None:
        """Start a stream and return at once. Its packet 0 is due immediately."""

    def stop_stream(self, stream: Stream) -> None:
        """End a stream, if it still runs."""

    def collect(self) -> tuple[list[Departure], list[Arrival]]:
        """Return the packets sent and received since the last call.

        They are in order for each stream and socket. A lab calls this every few milliseconds while
        it waits for packets in flight.
        """

    def is_running(self, router: Node) -> bool:
        """Return whether the router's PIM daemon is running."""

    def show(
        self, router: Node, topic: str, group: Address | None = None
    ) -> list[Row] | Row | None:
        """Return the output of `pimd show TOPIC --json`. Raise LabError for an unknown topic.

        The result is None if the daemon is not running, or if this kind of daemon lacks the topic.
        From a third-party daemon, such as FRR, the lab reads only `neighbors` (interface, address),
        `rp` (groups, address) and `counters` (sent).
        """

    def explain(self, router: Node, group: Address, source: Address | None) -> list[str] | None:
        """Return the sentences of `pimd explain`, or None if the router's pimd is not running."""

    def forwarding(self, router: Node) -> list[Forwarding]:
        """Return the entries of the forwarding plane, whether or not a daemon runs.

        Entries that the kernel lists as unresolved, because they wait for the daemon, are left out.
        """

    def next_hop(self, node: Node, destination: Address) -> Address | None:
        """Return the unicast next hop: a gateway, or a directly connected destination."""

    def events(self, router: Node) -> list[Event]:
        """Return the router's events, across restarts. There are none without `Options.record`."""

    def capture(self, links: Sequence[Link], file: BinaryIO) -> None:
        """Write the links' frames to an open file as pcapng, until `close` or `detach`."""

    def command(self, node: Node, argv: Sequence[str]) -> list[str]:
        """Return a command line that runs `argv` in a node.

        In a router, `pimd show` then reaches that router's daemon. The simulator raises LabError.
        """

    def save(self, directory: Path) -> None:
        """Write each router's log and configuration below an existing directory.

        They go into `logs` and `configs`, and their file names begin with the router's `slug`,
        a form of its name that is safe in a path.
        """

    def detach(self) -> None:
        """Leave a persistent lab running, but end this client's streams, sockets and captures."""

    def close(self) -> None:
        """Complete the captures and take the network down. It may be called twice."""


class Start(Protocol):
    """The function that creates a backend."""

    def __call__(self, plan: Plan, options: Options, /) -> Backend:
        """Build the network with the routes of `Routing(plan)`, and start its daemons.

        On return, each daemon answers `show` and unicast routing has converged. After any
        exception, including KeyboardInterrupt, nothing is left behind.
        """


class Listing(Struct, frozen=True, kw_only=True):
    """One row of `pimlab list`: a live lab that this user started on this machine."""

    name: str  # the argument for `attach` and `down`
    state: str  # "up", "starting" or "broken"; a broken lab can only be taken down
    routers: int
    hosts: int
    started: float  # seconds since the epoch


class Registry(Protocol):
    """Finds and removes this user's live labs by name."""

    def attach(self, name: str, /) -> Backend:
        """Connect to a running lab, and get its current plan. Several clients may attach."""

    def down(self, name: str, /) -> None:
        """Remove everything that a lab created, using the state that it recorded on disk."""

    def labs(self) -> list[Listing]: ...
