"""The services that extensions offer to one another, as Python `Protocol` classes.

An extension offers a service by inheriting from its class. Another extension finds it with
`providers`, so neither needs to import the other, and either may be off. The core is not involved.
"""

from collections.abc import Callable, Iterable, Sequence
from enum import IntEnum
from typing import NamedTuple, Protocol, TypeVar, cast

from pimd.core.context import Context
from pimd.core.interfaces import Interface, Peer
from pimd.core.rpf import Path
from pimd.core.sm.flow import Flow
from pimd.extensions.advert import Advert
from pimd.wire import pim
from pimd.wire.address import Address

T = TypeVar("T")


def providers(context: Context, service: Callable[..., T]) -> list[T]:
    """The running extensions that offer a service. `service` is one of the classes below."""
    return [cast(T, each) for each in context.hooks.all if cast(type, service) in type(each).mro()]


class ExternalPeer(NamedTuple):
    """A BGMP peer in another domain. It is not a PIM neighbour, but `send` can reach it."""

    address: Address
    domain: int  # its AS number
    send: Callable[[pim.Message], None]


class Exit(NamedTuple):
    """A way out of the domain, toward a source."""

    router: Address  # the ID of the border router, if that is another router
    peer: Peer | None  # the external peer, if this router is the border router
    domains: tuple[int, ...]  # the AS path
    available: int  # bits a second that can still be reserved on the links between those domains


class Borders(Protocol):
    """A service that knows the domain's border routers and their external peers."""

    def external_peer(self, interface: Interface) -> ExternalPeer | None:
        """The external peer on this interface, if its session is established."""

    def exits(self, source: Address) -> Sequence[Exit]:
        """The exits toward a source. There is none for a source in our own domain."""

    def available_changed(self, interface: Interface, available: int) -> None:
        """Called when `available`, the bit/s that can still be reserved on `interface`, changes."""


class BorderListener(Protocol):
    """An extension that is told about external peers and their messages."""

    def external_peer_changed(self, peer: Peer) -> None:
        """Called when the session with this peer has been established or has ended."""

    def receive_external(self, peer: Peer, message: pim.Message) -> None:
        """Called with a message that the peer has sent with `ExternalPeer.send`."""


class Reservations(Protocol):
    """A service that knows which flows have reserved bandwidth."""

    def is_reserved(self, flow: Flow) -> bool:
        """Whether the flow arrives by a reserved path. No other extension may move it then."""


class LinkStateDatabase(Protocol):
    """A service that has the link advertisements of the domain."""

    def advert(self, address: Address) -> Advert | None:
        """The advertisement of the interface, anywhere in the domain, that has this ID."""


class Topology(Protocol):
    """A service that can list all links of the domain."""

    def adverts(self) -> Iterable[Advert]:
        """The advertisement of each interface in the domain."""


class TopologyListener(Protocol):
    """An extension that is told when the result of `Topology.adverts` changes."""

    def topology_changed(self) -> None:
        """Called after each change of an advertisement."""


def external_peer(context: Context, interface: Interface) -> ExternalPeer | None:
    found = (borders.external_peer(interface) for borders in providers(context, Borders))
    return next(filter(None, found), None)


def is_reserved(flow: Flow) -> bool:
    return any(each.is_reserved(flow) for each in providers(flow.tib.context, Reservations))


class PathKind(IntEnum):
    """The kinds of path that extensions choose in place of the unicast route.

    On the way upstream, a path can continue as a kind with a lower number, but not with a higher
    one. For example, a router on a BRANCH path may get the flow from a router on a RESERVED path,
    but not the other way round. A unicast route can continue as any kind.
    """

    RESERVED = 0  # a path with reserved bandwidth
    BRANCH = 1  # toward a border router, and from there straight to the source
    SHARED = 2  # toward a border router on the shared tree of domains


def with_assert_metric(path: Path, kind: PathKind, distance: int) -> Path:
    """Return the path with the metric for its Asserts.

    A router must never lose an Assert to a router that gets the flow from it, or each would wait
    for the other. So the metric must decrease upstream along every path, even where the kind of
    path changes. The kind is therefore in the metric's top byte, and `distance` is below it.
    """
    return path._replace(preference=0, metric=kind << 24 | min(distance, 2**24 - 1))
