"""What extensions ask of one another. The core takes no part in it.

An extension offers one of these services by also inheriting from its class. Another finds it with
`providers`, so neither needs to import the other, and either may be off.
"""

from collections.abc import Callable, Sequence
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
    """A router of another domain. It is no PIM neighbour; `send` carries some messages to it."""

    address: Address
    domain: int
    send: Callable[[pim.Message], None]


class Exit(NamedTuple):
    """A way out of the domain, toward a source."""

    router: Address  # the ID of the border router, if `peer` is None
    peer: Peer | None  # the external peer, if this router is the border router
    domains: tuple[int, ...]  # the AS path
    available: int  # bits a second that can still be reserved on the links between those domains


class Borders(Protocol):
    """Knows the domain's border routers and their external peers."""

    def external_peer(self, interface: Interface) -> ExternalPeer | None:
        """The external peer on this interface, if its session is established."""

    def exits(self, source: Address) -> Sequence[Exit]:
        """The ways toward a source. There is none for a source of our own domain."""

    def available_changed(self, interface: Interface, available: int) -> None:
        """This many bits a second can still be reserved on the interface."""


class BorderListener(Protocol):
    """Wants to know of external peers, and of their messages."""

    def external_peer_changed(self, peer: Peer) -> None:
        """The session with this peer has been established or has ended."""

    def receive_external(self, peer: Peer, message: pim.Message) -> None:
        """The peer has given this message to its own `ExternalPeer.send`."""


class Reservations(Protocol):
    def is_reserved(self, flow: Flow) -> bool:
        """Whether the flow arrives by a reserved path. No other extension may move it then."""


class LinkStateDatabase(Protocol):
    def advert(self, address: Address) -> Advert | None:
        """The advertisement of the interface, anywhere in the domain, that has this address."""


def external_peer(context: Context, interface: Interface) -> ExternalPeer | None:
    found = (borders.external_peer(interface) for borders in providers(context, Borders))
    return next(filter(None, found), None)


def is_reserved(flow: Flow) -> bool:
    return any(each.is_reserved(flow) for each in providers(flow.tib.context, Reservations))


class PathKind(IntEnum):
    """Paths that extensions choose in place of the unicast route.

    A path may lead into a kind that is listed before its own. A unicast route may lead into any.
    """

    RESERVED = 0
    BRANCH = 1  # toward a border router, and from there straight to the source
    SHARED = 2  # toward a border router on the shared tree of domains


def with_assert_metric(path: Path, kind: PathKind, distance: int) -> Path:
    """The path, with the metric that Asserts are to use on it.

    A router must never lose an Assert to a router that it supplies, or the two would wait for each
    other. So the metric has to fall along every path, also where one kind leads into another.
    """
    return path._replace(preference=0, metric=kind << 24 | min(distance, 2**24 - 1))
